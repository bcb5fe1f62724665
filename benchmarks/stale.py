"""Stale reports: a sweep of the goodput, and the best subset by enumeration."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.harness import OURS, Bench, numba, race
from benchmarks.peers import numba_stale
from benchmarks.peers.numba_stale import MEAN_SNR
from hstc_jax import channel, learn, sic, sweep

USERS, RATE, FADES = 10, 0.9, 4096
CORRELATIONS, MARGINS_DB = np.array([0.9, 0.99]), np.arange(8.0)


def mean_goodputs(trials: int) -> np.ndarray:
    parameters = {"correlation": CORRELATIONS, "margin_db": MARGINS_DB}
    parameters |= {"num_users": USERS, "rate": RATE, "mean_snr": MEAN_SNR}
    scenario = sweep.Scenario(trials=trials, schedulers=["gius"], parameters=parameters)
    return sweep.run(scenario)["goodput"].values[..., 0]


def best_subsets(snr: Any, correlation: Any) -> Any:
    env, key = learn.StaleEnv(USERS, RATE, MEAN_SNR, correlation), jax.random.key(0)
    return jax.vmap(lambda snr: learn.best_subset(key, env, env.reset(key, snr)[0], trials=FADES))(
        snr
    )


def worth(snr: np.ndarray, chosen: np.ndarray) -> float:
    """The mean goodput of these sets on other fades."""
    order = np.argsort(-snr)
    sent = np.take_along_axis(snr * chosen, order, 1)
    aged = channel.sample_aged_snr(jax.random.key(1), sent, MEAN_SNR, 0.99, 2000)
    return float(sic.goodput(aged, RATE).mean())


def stale(bench: Bench) -> Iterator[Any]:
    """The fades differ, so answers are compared by their mean goodput."""
    trials = bench.size(200_000)
    contenders = bench.only(OURS).called(mean_goodputs, trials)
    contenders["Numba"] = numba(numba_stale.sweep, USERS, RATE, CORRELATIONS, MARGINS_DB, trials)
    task = f"Goodput sweep, N = {USERS}, 2 correlations, 8 margins, {trials:,} trials"
    yield race(task, contenders, lambda a, b: np.abs(a - b).max() < 10 / trials**0.5)

    snr = (
        np.random.default_rng(0).exponential(MEAN_SNR, (bench.size(500), USERS)).astype(np.float32)
    )
    contenders = bench.only(OURS).compiled(best_subsets, snr, 0.99)
    contenders["Numba"] = numba(numba_stale.best_subsets, snr, RATE, 0.99, FADES)
    task = f"learn.best_subset, N = {USERS}, {FADES:,} fades, {len(snr):,} draws"
    yield race(task, contenders, lambda a, b: abs(worth(snr, a) / worth(snr, b) - 1) < 0.002)
    numba_stale.check_vectorised()
