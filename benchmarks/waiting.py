"""What a user waits for in a new process, most of which is compiling."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import worker
from benchmarks.harness import OURS, Bench, peer, race, table
from hstc_jax import cdi, channel, sweep

_SCENARIO = """schedulers = ["gius"]
trials = {trials}
[parameters]
num_users = 20
rate = {{ start = 0.5, stop = 3, count = 16 }}
mean_snr = 20
"""
_SCRIPT = "from hstc_jax import sweep; sweep.run('s.toml', out='results', overwrite=True)"


def select() -> Any:
    return cdi.select(np.random.default_rng(0).uniform(0.01, 200, 40), 0.02, 10).outage


def example_sweep(study: str) -> None:
    sweep.run(str(resources.files("hstc_jax.sweep") / "examples" / f"{study}.toml"))


def link_fit() -> Any:
    rng = np.random.default_rng(0)
    field = rng.gamma(2, 0.35, 4000) ** 0.5 + rng.normal(0, 0.17, (4000, 2)) @ [1, 1j]
    return channel.fit_shadowed_rician(np.abs(field) ** 2).log_likelihood


def _load() -> None:
    """Imports are not timed."""
    assert callable(sweep.run)
    worker.describe()


def first_in(process: worker.Worker, call: Any) -> dict[str, float]:
    process.call(_load)
    process.call(worker.keep, "", call)
    seconds = process.call(worker.timed, "", False)[0]
    return {"ms": 1000 * seconds, "memory_mb": process.call(worker.peak_resident_mb)}


def first_calls(bench: Bench) -> Iterator[Any]:
    calls = {
        "select, M = 40, K = 10": select,
        "outage sweep": partial(example_sweep, "outage"),
        "sum-rate sweep": partial(example_sweep, "sum_rate"),
        "link fit": link_fit,
    }
    for task, call in calls.items():
        found = {label: first_in(process, call) for label, process in bench.in_new_processes()}
        yield table(f"The first {task}", found)


def cold_start(bench: Bench) -> Iterator[Any]:
    """The whole command on each example, from an empty cache."""

    def once(tree: Path, scenario: Any) -> None:
        with tempfile.TemporaryDirectory() as folder:
            worker.run_command(tree, Path(folder), "sweep", scenario, "--out", Path(folder, "out"))

    for tree in bench.trees.values():  # as installing does
        compileall.compile_dir(tree / "hstc_jax", quiet=1)
    for study in ("sum_rate", "outage"):
        scenario = resources.files("hstc_jax.sweep") / "examples" / f"{study}.toml"
        contenders = {label: peer(once, tree, scenario) for label, tree in bench.trees.items()}
        yield race(f"hstc sweep on the {study} example", contenders, None, seconds=50 * bench.scale)


def first_sweep(users: int, trials: int) -> None:
    parameters = {"num_users": users, "rate": 0.9, "mean_snr": 20}
    sweep.run(sweep.Scenario(trials=trials, schedulers=["gius"], parameters=parameters))


def first_sweeps(bench: Bench) -> Iterator[Any]:
    """Of the checkout alone, since an earlier commit may take minutes to compile."""
    for trials in (1000, 1_000_000):
        found = {}
        for users in (10, 32, 40, 64, 100):
            for _, process in bench.only(OURS).in_new_processes():
                found[f"{users} users"] = first_in(process, partial(first_sweep, users, trials))
        yield table(f"The first GIUS sweep, {trials:,} trials", found)


def command(bench: Bench) -> Iterator[Any]:
    """Whole processes that share compiled code, as the command does by itself."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.toml").write_text(_SCENARIO.format(trials=bench.size(2_000_000)))
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0,
        }
        options = {"cwd": folder, "env": worker.environment(worker.ROOT, **cache), "check": True}
        run = partial(subprocess.run, capture_output=True, **options)
        hstc = [sys.executable, "-m", "hstc_jax", "sweep", "s.toml", "--overwrite"]
        contenders = {
            "the command": peer(run, hstc, warms_up=True),
            "sweep.run": peer(run, [sys.executable, "-c", _SCRIPT]),
        }
        yield race("A sweep in a new process", contenders, None)
