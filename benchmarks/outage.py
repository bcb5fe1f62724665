"""Outage, its gradient, the selectors and the sampler."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks import worker
from benchmarks.harness import OURS, Bench, close, numba, peer, race
from benchmarks.peers import numba_cdi, numpy_cdi
from hstc_jax import cdi, channel

RATE = 0.02
SINR = np.float32(2**RATE - 1)
COUNT, MAX_ITERATIONS = 10, 200


def groups(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(size).uniform(0.01, 200, (count, size)).astype(np.float32)


def value(mean_snr: Any, rate: Any) -> Any:
    return cdi.first_hop_outage(mean_snr, rate)


def value_and_gradient(mean_snr: Any, rate: Any) -> Any:
    found, back = jax.vjp(partial(value, rate=rate), mean_snr)
    return found, back(jnp.ones_like(found))[0]


def outage(bench: Bench) -> Iterator[Any]:
    mean_snr = -np.sort(-groups(bench.size(1_000_000), COUNT))
    contenders = bench.compiled(value, mean_snr, RATE) | {
        "Numba": numba(numba_cdi.outage, mean_snr, SINR),
        "NumPy": peer(numpy_cdi.outage, mean_snr, SINR),
    }
    yield race(f"Outage, K = {COUNT}", contenders, close(1e-5))
    contenders = bench.compiled(value_and_gradient, mean_snr, RATE) | {
        "Numba": numba(numba_cdi.outage_and_gradient, mean_snr, SINR),
        "NumPy": peer(numpy_cdi.outage_and_gradient, mean_snr, SINR),
    }
    # An entry of the gradient near its zero has no relative accuracy.
    yield race(f"Outage and gradient, K = {COUNT}", contenders, close(1e-3, exceptions=1e-3))
    numba_cdi.check_vectorised()


def papers_outage(mean_snr: Any, rate: Any) -> Any:
    return cdi.aoius(jax.random.key(0), mean_snr, rate, COUNT).outage


def _starts(mean_snr: np.ndarray, shares: int) -> np.ndarray:
    """The ranks that `papers_outage` starts from, when each device has its share of the draws."""
    start = partial(cdi.aoius, jax.random.key(0), rate=RATE, num_scheduled=COUNT, max_iterations=0)
    order = np.concatenate([start(part).order for part in np.split(mean_snr, shares)])
    return np.take_along_axis(np.argsort(np.argsort(-mean_snr, kind="stable")), order, 1)


def aoius(bench: Bench) -> Iterator[Any]:
    """Of the checkout alone, since another commit may draw other starts."""
    for size, draws in ((40, 10_000), (5000, 200)):
        mean_snr = groups(bench.size(draws), size)
        own = bench.worker(bench.trees[OURS], bench.cores)
        start = own.call(_starts, mean_snr, own.call(worker.device_count))
        contenders = bench.only(OURS).compiled(papers_outage, mean_snr, RATE) | {
            "Numba": numba(numba_cdi.aoius, mean_snr, SINR, start, MAX_ITERATIONS),
            "NumPy": peer(numpy_cdi.aoius, mean_snr, float(SINR), start, MAX_ITERATIONS),
        }
        task = f"AOIUS, M = {size}, K = {COUNT}, {len(mean_snr):,} draws"
        yield race(task, contenders, close(1e-4, exceptions=1e-2))


def proven_outage(mean_snr: Any, rate: Any) -> Any:
    best = cdi.optimal(mean_snr, rate, COUNT)
    return jnp.where(best.proven, best.outage, jnp.nan)  # NaN agrees with nothing


def selected_outage(mean_snr: Any, rate: Any) -> Any:
    return cdi.select(mean_snr, rate, COUNT).outage


def selection(bench: Bench) -> Iterator[Any]:
    """The exact optimum, and `select` against it in time and in outage."""
    for size, draws in ((40, 20), (200, 4)):
        mean_snr = groups(bench.size(draws), size)
        contenders = bench.compiled(proven_outage, mean_snr, RATE)
        quick = bench.compiled(selected_outage, mean_snr, RATE)[OURS]
        excess = np.mean(quick.timed(True)[1] / contenders[OURS].timed(True)[1] - 1)
        contenders[f"select, outage {excess:.3%} higher"] = quick
        task = f"Proven least outage, M = {size}, K = {COUNT}, {len(mean_snr)} draws"
        yield race(task, contenders, close(1e-2))


def gains(size: int) -> Any:
    return channel.AVERAGE.sample(jax.random.key(0), size)


def sampler(bench: Bench) -> Iterator[Any]:
    size, law = bench.size(1_000_000), channel.AVERAGE
    contenders = bench.called(gains, size)
    contenders["NumPy"] = peer(numpy_cdi.sample, law.b0, law.m, law.omega, size)
    yield race(
        "Sampler, average shadowing", contenders, lambda a, b: stats.ks_2samp(a, b).pvalue > 1e-3
    )
