"""Time contenders in turns, check that their answers agree, and report ratios."""

import contextlib
import functools
import time
import tracemalloc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

OURS = "hstc_jax"
_ROUNDS = 7
_SECONDS_EACH = 3.0


@dataclass
class Contender:
    """`bytes` is XLA's own count of working and output memory; peers' is traced as they run."""

    run: Callable[[], Any]
    compile_seconds: float | None = None
    bytes: int | None = None


def on_one_device(function: Callable[..., Any], *arguments: Any) -> Contender:
    return _compiled(function, jax.device_put(arguments))


def on_all_devices(function: Callable[..., Any], batch: Any, *shared: Any) -> Contender:
    """Split `batch` over the devices, as a sweep does. On a CPU each core is a device."""
    mesh, split, whole = (
        Mesh(np.array(jax.devices()), ("draws",)),
        PartitionSpec("draws"),
        PartitionSpec(),
    )
    specs = (split, *[whole] * len(shared))
    sharded = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    placed = jax.device_put((batch, *shared), tuple(NamedSharding(mesh, spec) for spec in specs))
    return _compiled(sharded, placed, mesh.size)


def _compiled(function: Callable[..., Any], arguments: Any, copies: int = 1) -> Contender:
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    seconds, memory = time.perf_counter() - began, compiled.memory_analysis()
    size = copies * (memory.temp_size_in_bytes + memory.output_size_in_bytes)
    return Contender(functools.partial(compiled, *arguments), seconds, size)


def peer(function: Callable[..., Any], *arguments: Any) -> Contender:
    return Contender(functools.partial(function, *arguments))


def seconds_of(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - began, answer


def _traced_peak(run: Callable[[], Any]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_resident_mb(process: int) -> float:
    """From Linux's /proc, or else NaN. `ru_maxrss` would count the parent's memory too."""
    with contextlib.suppress(OSError, IndexError):
        return int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0]) / 1000
    return np.nan


def close(tolerance: float, exceptions: float = 0.0) -> Callable[[Any, Any], bool]:
    """Answers agree if at most a share `exceptions` of their entries differ by over `tolerance`."""

    def agree(found: Any, expected: Any) -> bool:
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
        return all(np.mean(~np.isclose(a, b, tolerance, 0)) <= exceptions for a, b in pairs)

    return agree


def race(
    task: str, contenders: Mapping[str, Contender], agree: Callable[[Any, Any], bool] | None
) -> list[dict[str, Any]]:
    """Best times, with the first contender as the unit. Turns share out the machine's noise."""
    first = {name: seconds_of(contender.run) for name, contender in contenders.items()}
    expected = next(iter(first.values()))[1]
    for name, (_, answer) in first.items():
        if agree is not None and not agree(answer, expected):
            raise AssertionError(f"{task}: the answers of {name} differ")
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(_ROUNDS):
        for name, contender in contenders.items():
            if sum(times[name]) < _SECONDS_EACH:
                times[name].append(seconds_of(contender.run)[0])
    rows, unit = [], min(next(iter(times.values())))
    for name, contender in contenders.items():
        best, warm_up = min(times[name]), max(first[name][0] - max(times[name]), 0)
        traceable = contender.bytes is None and best < _SECONDS_EACH / 3
        size = _traced_peak(contender.run) if traceable else contender.bytes
        rows.append(
            {
                "task": task,
                "contender": name,
                "ms": 1000 * best,
                "ratio": best / unit,
                "compile_s": contender.compile_seconds or warm_up,
                "peak_mb": size / 1e6 if size else np.nan,
            }
        )
    return rows
