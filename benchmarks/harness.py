"""Time contenders in turns, check that their answers agree, and report ratios."""

import contextlib
import copy
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import worker
from benchmarks.worker import Worker

OURS = "hstc_jax"
_ROUNDS = 7
_SECONDS_EACH = 1.5


@dataclass
class Contender:
    """`timed(with_answer)` runs it once. Without `warms_up`, a long first run is its time."""

    timed: Callable[[bool], tuple[float, Any]]
    facts: dict[str, float] = field(default_factory=dict)
    warms_up: bool = True


def peer(function: Callable[..., Any], *arguments: Any, warms_up: bool = False) -> Contender:
    def timed(_: bool) -> tuple[float, Any]:
        began = time.perf_counter()
        answer = function(*arguments)
        return time.perf_counter() - began, answer

    return Contender(timed, warms_up=warms_up)


numba = functools.partial(peer, warms_up=True)


class Bench(contextlib.ExitStack):
    """The library as contenders: one for each of the `trees` that hold a version of it."""

    def __init__(self, trees: Mapping[str, Path], cores: int, scale: float) -> None:
        super().__init__()
        self.trees, self.cores, self.scale = trees, cores, scale
        self._names = map(str, itertools.count())
        self.worker = functools.cache(self._start)

    def _start(self, tree: Path, cpu_devices: int) -> Worker:
        started = Worker(tree, cpu_devices)
        self.callback(started.close)
        return started

    def only(self, label: str) -> "Bench":
        """This bench, with the same workers, for one of its trees."""
        narrowed = copy.copy(self)
        narrowed.trees = {label: self.trees[label]}
        return narrowed

    def size(self, full: int) -> int:
        """So many draws at this scale, in equal shares for the cores."""
        return self.cores * max(1, int(full * self.scale) // self.cores)

    def _each(self, prepare: Any, devices: int, *arguments: Any) -> dict[str, Contender]:
        contenders = {}
        for label, tree in self.trees.items():
            own, name = self.worker(tree, devices), next(self._names)
            facts = own.call(prepare, name, *arguments)
            contenders[label] = Contender(
                functools.partial(own.call, worker.timed, name), facts, not facts
            )
        return contenders

    def compiled(self, function: Any, batch: Any, *shared: Any) -> dict[str, Contender]:
        """An array function under `jit`, with a CPU device for each core to share the `batch`."""
        return self._each(worker.compile_split, self.cores, function, batch, *shared)

    def called(self, function: Any, *arguments: Any, devices: int = 1) -> dict[str, Contender]:
        """A plain call, by default in JAX's own configuration."""
        return self._each(worker.keep, devices, function, *arguments)

    def in_new_processes(self) -> Iterator[tuple[str, Worker]]:
        for label, tree in self.trees.items():
            with contextlib.closing(Worker(tree)) as new:
                yield label, new


def renamed(contenders: Mapping[str, Contender], ending: str) -> dict[str, Contender]:
    return {f"{name}, {ending}": contender for name, contender in contenders.items()}


def close(tolerance: float, exceptions: float = 0.0) -> Callable[[Any, Any], bool]:
    """Answers agree if at most a share `exceptions` of their entries differ by over `tolerance`."""

    def agree(found: Any, expected: Any) -> bool:
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
        return all(np.mean(~np.isclose(a, b, tolerance, 0)) <= exceptions for a, b in pairs)

    return agree


def within_noise(trials: int) -> Callable[[Any, Any], bool]:
    """Shares of events in so many trials agree to four standard errors of their difference."""
    return lambda a, b: bool(np.all(np.abs(a - b) <= 4 * np.sqrt((a + b) / trials)))


def race(
    task: str,
    contenders: Mapping[str, Contender],
    agree: Callable[[Any, Any], bool] | None,
    seconds: float = _SECONDS_EACH,
) -> list[dict[str, Any]]:
    """Each contender's best time in about so many `seconds`. Turns share out the noise."""
    first = {name: contender.timed(True) for name, contender in contenders.items()}
    expected = next(iter(first.values()))[1]
    for name, (_, answer) in first.items():
        if agree is not None and not agree(answer, expected):
            raise AssertionError(f"{task}: the answers of {name} differ")
    times = {name: [] if x.warms_up else [first[name][0]] for name, x in contenders.items()}
    for _ in range(_ROUNDS):
        for name, contender in contenders.items():
            if sum(times[name]) < seconds:
                times[name].append(contender.timed(False)[0])
    found = {name: {"ms": 1000 * min(times[name])} | x.facts for name, x in contenders.items()}
    for name, contender in contenders.items():
        if contender.warms_up:
            found[name]["compile_s"] = max(first[name][0] - min(times[name]), 0)
    return table(task, found)


def table(task: str, found: Mapping[str, Mapping[str, float]]) -> list[dict[str, Any]]:
    unit = next(iter(found.values()))["ms"]
    return [
        {"task": task, "contender": name, "ratio": row["ms"] / unit, **row}
        for name, row in found.items()
    ]
