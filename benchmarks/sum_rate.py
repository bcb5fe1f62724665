"""The sum-rate schedulers."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import OURS, Bench, close, numba, peer, race, renamed
from benchmarks.peers import highs, numba_csi, numpy_csi
from hstc_jax import csi

RATE = 0.9
# A target met to within rounding can go either way, on rare draws.
SAME_SCHEDULES = close(2e-6, exceptions=1e-4)


def draws(count: int, users: int) -> np.ndarray:
    return np.random.default_rng(users).exponential(20, (count, users)).astype(np.float32)


def field_of(field: str, scheduler: str, snr: Any, rate: Any, **options: Any) -> Any:
    return getattr(getattr(csi, scheduler)(snr, rate, **options), field)


def whole(scheduler: str, snr: Any, rate: Any) -> Any:
    found = getattr(csi, scheduler)(snr, rate)
    return found.order, found.mask, found.sum_rate


def gius(bench: Bench) -> Iterator[Any]:
    for users in (20, 40):
        snr = draws(bench.size(200_000), users)
        contenders = bench.compiled(partial(field_of, "sum_rate", "gius"), snr, RATE) | {
            "Numba": numba(numba_csi.gius_rates, snr, numpy_csi.target_sinr(RATE)),
            "NumPy": peer(numpy_csi.sum_rates, numpy_csi.gius_sorted, snr, RATE),
        }
        yield race(f"GIUS sum rates, N = {users}", contenders, SAME_SCHEDULES)
        numba_csi.check_vectorised()


def schedules(bench: Bench) -> Iterator[Any]:
    snr = draws(bench.size(200_000), 20)
    contenders = bench.compiled(partial(whole, "gius"), snr, RATE)
    contenders["NumPy"] = peer(numpy_csi.gius_schedules, snr, RATE)
    yield race("GIUS with order and mask, N = 20", contenders, SAME_SCHEDULES)


def more_users(bench: Bench) -> Iterator[Any]:
    for name in ("gius", "lbus"):
        contenders = {}
        for users in (100, 1000):
            found = bench.compiled(partial(whole, name), draws(bench.size(10_000), users), RATE)
            contenders |= renamed(found, f"{users:,} users")
        yield race(f"{name.upper()} against users", contenders, None)


def optimum(bench: Bench) -> Iterator[Any]:
    snr = draws(bench.size(8), 40)
    contenders = bench.compiled(partial(field_of, "sum_rate", "optimal"), snr, RATE)
    counts = numpy_csi.chain(numpy_csi.ascending(snr), numpy_csi.target_sinr(RATE))[0]
    contenders["HiGHS"] = peer(highs.best_sum_rates, snr, RATE, counts)
    yield race(f"Optimum, N = 40, {len(snr)} draws", contenders, close(2e-6))


def hard_draw(bench: Bench) -> Iterator[Any]:
    """One draw that spends its node budget, alone and among draws of two users."""
    snr = draws(200, 100)[2:]
    snr[1:, 2:] = 0
    proven = partial(field_of, "proven", "optimal", tolerance=0.0, max_nodes=50_000)
    alone = bench.called(proven, snr[:1], 0.2)
    if alone[OURS].timed(True)[1].any():
        raise AssertionError("the draw is not a hard one")
    contenders = renamed(alone, "alone") | renamed(bench.called(proven, snr, 0.2), "in a batch")
    yield race("A hard draw for the optimum, N = 100", contenders, None)
