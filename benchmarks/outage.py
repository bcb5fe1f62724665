"""Outage, its gradient, AOIUS and the sampler."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks.harness import OURS, close, on_all_devices, on_one_device, peer, race
from benchmarks.peers import numba_cdi, numpy_cdi
from hstc_jax import cdi, channel

RATE = 0.02
SINR = np.float32(2**RATE - 1)


def groups(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(size).uniform(0.01, 200, (count, size)).astype(np.float32)


def value_and_gradient(mean_snr: Any, rate: Any) -> Any:
    value, back = jax.vjp(lambda means: cdi.first_hop_outage(means, rate), mean_snr)
    return value, back(jnp.ones_like(value))[0]


def outage(scale: float) -> Iterator[Any]:
    mean_snr = -np.sort(-groups(int(1_000_000 * scale), 10))
    value = on_one_device(cdi.first_hop_outage, mean_snr, RATE)
    contenders = {
        OURS: value,
        "NumPy": peer(numpy_cdi.outage, mean_snr, SINR, True),
        "NumPy, our product form": peer(numpy_cdi.outage, mean_snr, SINR, False),
        "Numba": peer(numba_cdi.outage, mean_snr, SINR),
    }
    yield race("Outage, K = 10", contenders, close(1e-5))

    both = on_all_devices(value_and_gradient, mean_snr, RATE)
    contenders = {
        OURS: both,
        "NumPy": peer(numpy_cdi.outage_and_gradient, mean_snr, SINR),
        "Numba": peer(numba_cdi.outage_and_gradient, mean_snr, SINR),
    }
    # An entry of the gradient near its zero has no relative accuracy.
    yield race("Outage and gradient, K = 10", contenders, close(1e-3, exceptions=1e-3))
    contenders = {
        "value": value,
        "value and gradient": both,
        "writing an array of the gradient's size": on_all_devices(jnp.negative, mean_snr),
    }
    yield race("The gradient's cost", contenders, None)


def aoius(scale: float) -> Iterator[Any]:
    key, count, most = jax.random.key(0), 10, 200
    for size, draws in ((40, 10_000), (5000, 200)):
        mean_snr = groups(max(2, int(draws * scale)), size)
        unmoved = functools.partial(
            cdi.aoius, key, rate=RATE, num_scheduled=count, max_iterations=0
        )
        first = np.asarray(on_all_devices(unmoved, mean_snr).run().order)
        start = np.take_along_axis(np.argsort(np.argsort(-mean_snr, kind="stable")), first, 1)
        ours = on_all_devices(lambda m, rate: cdi.aoius(key, m, rate, count).outage, mean_snr, RATE)
        contenders = {
            OURS: ours,
            "NumPy": peer(numpy_cdi.aoius, mean_snr, float(SINR), start, most),
            "Numba": peer(numba_cdi.aoius, mean_snr, float(SINR), start, most),
        }
        task = f"AOIUS, M = {size}, K = {count}, {len(mean_snr):,} draws"
        yield race(task, contenders, close(1e-4, exceptions=1e-2))


def selection(scale: float) -> Iterator[Any]:
    """`select` against the exact optimum, in time and in outage."""
    for size, count, draws in ((10, 3, 200), (40, 10, 40), (40, 20, 20), (200, 10, 10)):
        if scale < 1 and size > 10:
            return
        mean_snr = groups(draws, size)
        quick = on_one_device(lambda m, k=count: cdi.select(m, RATE, k), mean_snr)
        exact = on_one_device(lambda m, k=count: cdi.optimal(m, RATE, k), mean_snr)
        best = exact.run()
        if not best.proven.all():
            raise AssertionError(f"the optimum at M = {size}, K = {count} is not proven")
        excess = np.mean(quick.run().outage / best.outage - 1)
        contenders = {f"select, outage {excess:.3%} higher": quick, "optimal, proven": exact}
        yield race(f"Selection, M = {size}, K = {count}, {draws} draws", contenders, None)


def sampler(scale: float) -> Iterator[Any]:
    size, key = int(1_000_000 * scale), jax.random.key(0)

    def with_jax_gamma(key: Any, fading: channel.ShadowedRician) -> Any:
        first, second = jax.random.split(key)
        direct = jnp.sqrt(jax.random.gamma(first, fading.m, (size,)) * fading.omega / fading.m)
        real, imaginary = jax.random.normal(second, (2, size)) * jnp.sqrt(fading.b0)
        return (direct + real) ** 2 + imaginary**2

    for name, fading in (("heavy", channel.HEAVY), ("average", channel.AVERAGE)):
        contenders = {
            OURS: on_one_device(lambda key, fading: fading.sample(key, size), key, fading),
            "jax.random.gamma": on_one_device(with_jax_gamma, key, fading),
            "NumPy": peer(numpy_cdi.sample, fading.b0, fading.m, fading.omega, size),
            "Numba": peer(numba_cdi.sample, fading.b0, fading.m, fading.omega, size),
        }
        task = f"Sampler, {name} shadowing"
        yield race(task, contenders, lambda a, b: stats.ks_2samp(a, b).pvalue > 1e-3)
