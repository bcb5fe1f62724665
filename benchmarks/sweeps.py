"""Whole sweeps, with their sampling."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import worker
from benchmarks.harness import Bench, numba, peer, race, renamed, table
from benchmarks.peers import numba_csi, numpy_csi
from hstc_jax import sweep

RATES = np.linspace(0.5, 3, 16)
SIZES = (20, 40)


def mean_rates(name: str, rates: np.ndarray, trials: int, sizes: Any = SIZES) -> np.ndarray:
    parameters = {"num_users": sizes, "rate": rates, "mean_snr": 20}
    scenario = sweep.Scenario(trials=trials, schedulers=[name], parameters=parameters)
    return sweep.run(scenario)["sum_rate"].values[..., 0]


def _race(bench: Bench, name: str, rates: np.ndarray, plain: Any = None) -> list[dict[str, Any]]:
    trials, sinrs = bench.size(200_000), np.float32([numpy_csi.target_sinr(x) for x in rates])
    contenders = bench.called(mean_rates, name, rates, trials)
    if len(bench.trees) > 1 and bench.cores > 1:  # an earlier commit may need this to use the cores
        spread = bench.called(mean_rates, name, rates, trials, devices=bench.cores)
        contenders |= renamed(spread, "a device a core")
    contenders["Numba"] = numba(
        lambda: np.array([numba_csi.sweep(name, n, sinrs, trials)[:, 0] for n in SIZES])
    )
    if plain is not None:
        contenders["NumPy"] = peer(
            lambda: np.array([numpy_csi.sweep(plain, n, rates, trials)[:, 0] for n in SIZES])
        )
    task = f"{name.upper()} sweep, R = {rates[0]:g} to {rates[-1]:g}"
    # The draws differ, and one sum rate has a standard deviation below 1.
    rows = race(task, contenders, lambda a, b: np.abs(a - b).max() < 4 / trials**0.5)
    numba_csi.check_vectorised()
    return rows


def gius_sweep(bench: Bench) -> Iterator[Any]:
    yield _race(bench, "gius", RATES, numpy_csi.gius_sorted)


def low_rate_sweep(bench: Bench) -> Iterator[Any]:
    yield _race(bench, "gius", np.linspace(0.1, 0.5, 16))


def lbus_sweep(bench: Bench) -> Iterator[Any]:
    yield _race(bench, "lbus", RATES, numpy_csi.lbus_sorted)


def more_trials(bench: Bench) -> Iterator[Any]:
    """The memory is the peak so far of a process that does nothing else."""
    found = {}
    for label, process in bench.in_new_processes():
        process.call(mean_rates, "gius", RATES, 1, [20])
        for trials in (bench.size(200_000), bench.size(2_000_000)):
            process.call(worker.keep, "", mean_rates, "gius", RATES, trials, [20])
            seconds = min(process.call(worker.timed, "", False)[0] for _ in range(2))
            memory = process.call(worker.peak_resident_mb)
            found[f"{label}, {trials:,}"] = {"ms": 1000 * seconds, "memory_mb": memory}
    yield table("GIUS sweep against trials, N = 20", found)
