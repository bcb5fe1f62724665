"""Whole sweeps, with their sampling."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import worker
from benchmarks.harness import OURS, Bench, numba, peer, race, renamed, table
from benchmarks.peers import numpy_csi
from hstc_jax import channel, csi, sweep

RATES = np.linspace(0.5, 3, 16)
SIZES = (20, 40)


def mean_rates(name: str, rates: np.ndarray, trials: int, sizes: Any = SIZES) -> np.ndarray:
    parameters = {"num_users": sizes, "rate": rates, "mean_snr": 20}
    scenario = sweep.Scenario(trials=trials, schedulers=[name], parameters=parameters)
    return sweep.run(scenario)["sum_rate"].values[..., 0]


def _within_noise(trials: int) -> Any:
    """The draws differ, and one sum rate has a standard deviation below 1."""
    return lambda a, b: np.abs(a - b).max() < 4 / trials**0.5


def _race(bench: Bench, name: str, rates: np.ndarray, plain: Any = None) -> list[dict[str, Any]]:
    from benchmarks.peers import numba_csi  # the device check uses this module without Numba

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
    rows = race(task, contenders, _within_noise(trials))
    numba_csi.check_vectorised()
    return rows


def gius_sweep(bench: Bench) -> Iterator[Any]:
    yield _race(bench, "gius", RATES, numpy_csi.gius_sorted)


def low_rate_sweep(bench: Bench) -> Iterator[Any]:
    yield _race(bench, "gius", np.linspace(0.1, 0.5, 16))


def lbus_sweep(bench: Bench) -> Iterator[Any]:
    yield _race(bench, "lbus", RATES, numpy_csi.lbus_sorted)


@functools.cache
def _gius_study() -> Any:
    def draw(key: Any, num_users: int) -> Any:
        return channel.sample_snr(key, 1.0, num_users)

    def trial(gains: Any, rate: Any, mean_snr: Any) -> dict[str, Any]:
        schedule = csi.gius(gains * mean_snr, rate)
        return {"sum_rate": schedule.sum_rate, "users_served": schedule.num_scheduled}

    return sweep.Study(trial, static=["num_users"], draw=draw)


def own_mean_rates(trials: int) -> np.ndarray:
    parameters = {"num_users": SIZES, "rate": RATES, "mean_snr": 20}
    scenario = sweep.Scenario(study=_gius_study(), trials=trials, parameters=parameters)
    return sweep.run(scenario)["sum_rate"].values


def own_study(bench: Bench) -> Iterator[Any]:
    """The GIUS sweep as the manual has users write it. Earlier commits may lack `Study`."""
    trials, checkout = bench.size(200_000), bench.only(OURS)
    contenders = checkout.called(mean_rates, "gius", RATES, trials)
    contenders |= renamed(checkout.called(own_mean_rates, trials), "a user's study")
    yield race("GIUS sweep, ours and a user's", contenders, _within_noise(trials))


def mean_outages(trials: int, keys: dict[str, Any]) -> np.ndarray:
    results = sweep.run(sweep.Scenario(study="outage", trials=trials, **keys))
    names = [[name + end for name in ("outage", "simulated_outage")] for end in ("", "_stderr")]
    return np.array([results[x].fillna(0).to_dataarray().values for x in names])


def _within_their_errors(found: np.ndarray, expected: np.ndarray) -> bool:
    allowed = 4 * np.hypot(found[1], expected[1]) + 1e-3 * expected[0]
    return bool((np.abs(found[0] - expected[0]) <= allowed).all())


def outage_sweep(bench: Bench) -> Iterator[Any]:
    """It has no peer, and is for comparing commits."""
    shared = {"rate": np.geomspace(0.01, 1, 8), "relay_power_db": 30, "shadowing": "heavy"}
    random = {"num_groups": 20, "max_mean_snr": 200, "num_scheduled": [3, 6], "fades_per_trial": 10}
    names = ["aoius", "select", "relaxed_bound"]
    listed = {"group_mean_snr": np.geomspace(2, 200, 20), "schedulers": ["select"]}
    tasks = {
        "random groups": (2000, {"schedulers": names, "parameters": shared | random}),
        "listed groups": (200_000, listed | {"parameters": shared | {"num_scheduled": [3, 6]}}),
    }
    for task, (trials, keys) in tasks.items():
        contenders = bench.called(mean_outages, bench.size(trials), keys)
        yield race(f"Outage sweep, {task}", contenders, _within_their_errors)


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
