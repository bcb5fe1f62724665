"""Scheduling with several antennas: its speed, its distance from the optimum, and its memory."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import OURS, Bench, close, numba, peer, race, table
from benchmarks.peers import numba_mimo, numpy_mimo
from hstc_jax import mimo

MEAN_SNR = 20


def channels(draws: int, users: int, antennas: int, seed: int = 0) -> np.ndarray:
    parts = np.random.default_rng(seed).standard_normal((draws, users, 2 * antennas), np.float32)
    return (parts * (MEAN_SNR / 2) ** 0.5).view(np.complex64)


def rates_and_masks(h: Any, rate: Any) -> Any:
    found = mimo.schedule(h, rate)
    return found.sum_rate, found.mask


def antennas(bench: Bench) -> Iterator[Any]:
    """Rounding can turn a search of many steps, so one draw in a hundred may differ."""
    for draws, users, count, rate in (
        (20_000, 10, 2, 2.0),
        (20_000, 10, 4, 4.0),
        (512, 100, 8, 2.0),
    ):
        h = channels(bench.size(draws), users, count)
        contenders = bench.only(OURS).compiled(rates_and_masks, h, rate) | {
            "Numba": numba(numba_mimo.schedule, h, rate),
            "NumPy": peer(numpy_mimo.schedule, h, rate),
        }
        task = f"mimo.schedule, N = {users}, L = {count}, R = {rate:g}, {len(h):,} draws"
        yield race(task, contenders, close(1e-4, exceptions=0.01))


def counts_and_rates(name: str, h: Any, rate: Any) -> Any:
    found = getattr(mimo, name)(h, rate)
    return found.num_scheduled, found.sum_rate


def antenna_quality(bench: Bench) -> Iterator[Any]:
    """On a seed that played no part in choosing the scheduler's settings."""
    rates = np.float32([0.9, 2, 3, 4])[:, None]
    for (users, draws), count in itertools.product(((10, 2000), (16, 100)), (2, 3, 4)):
        h = channels(bench.size(draws), users, count, seed=2026)
        quick, best = (
            bench.only(OURS).called(counts_and_rates, name, h, rates)[OURS]
            for name in ("schedule", "exhaustive")
        )
        (short, (served, rate)), (long, (most, highest)) = quick.timed(True), best.timed(True)
        shares = ", ".join(f"{x:.1%}" for x in (served == most).mean(-1))
        gaps = ", ".join(f"{x:.2%}" for x in 1 - rate.mean(-1) / highest.mean(-1))
        label = f"schedule, with the optimum's K on {shares}, and a sum rate lower by {gaps}"
        task = (
            f"N = {users}, L = {count}, R = 0.9, 2, 3 and 4, {len(h):,} draws each; compiling too"
        )
        yield table(task, {label: {"ms": 1000 * short}, "exhaustive": {"ms": 1000 * long}})


def antenna_memory(bench: Bench) -> Iterator[Any]:
    contenders = {}
    for draws in map(bench.size, (256, 1024, 4096)):
        compiled = bench.only(OURS).compiled(rates_and_masks, channels(draws, 100, 8), 2.0)
        contenders[f"{draws:,} draws"] = compiled[OURS]
    yield race("mimo.schedule, N = 100, L = 8", contenders, None)
