"""The sum-rate schedulers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import OURS, close, on_all_devices, on_one_device, peer, race
from benchmarks.peers import highs, numba_csi, numpy_csi
from experiments.paper import reference
from hstc_jax import csi

RATE = 0.9
# A target met to within rounding can go either way, on rare draws.
SAME_SCHEDULES = close(2e-6, exceptions=1e-4)


def draws(count: int, users: int) -> np.ndarray:
    return np.random.default_rng(users).exponential(20, (count, users)).astype(np.float32)


def gius(scale: float) -> Iterator[Any]:
    def rates(snr: Any, rate: Any) -> Any:
        return csi.gius(snr, rate).sum_rate

    def schedules(snr: Any, rate: Any) -> Any:
        found = csi.gius(snr, rate)
        return found.order, found.mask, found.sum_rate

    for users in (20, 40):
        snr = draws(int(200_000 * scale), users)
        contenders = {
            OURS: on_all_devices(rates, snr, RATE),
            f"{OURS}, one device": on_one_device(rates, snr, RATE),
            "NumPy": peer(
                numpy_csi.sum_rates, numpy_csi.gius_sorted, numpy_csi.ascending, snr, RATE
            ),
            "NumPy, our search": peer(
                numpy_csi.sum_rates, numpy_csi.gius_unsorted, numpy_csi.transposed, snr, RATE
            ),
            "Numba": peer(numba_csi.sum_rates, snr, numpy_csi.target_sinr(RATE), True),
        }
        yield race(f"GIUS sum rates, N = {users}", contenders, SAME_SCHEDULES)
        contenders = {
            OURS: on_all_devices(schedules, snr, RATE),
            f"{OURS}, one device": on_one_device(schedules, snr, RATE),
            "NumPy": peer(numpy_csi.gius_schedules, snr, RATE),
        }
        yield race(f"GIUS schedules, N = {users}", contenders, SAME_SCHEDULES)


def lbus(scale: float) -> Iterator[Any]:
    for users in (20, 40):
        snr = draws(int(200_000 * scale), users)
        contenders = {
            OURS: on_all_devices(lambda snr, rate: csi.lbus(snr, rate).sum_rate, snr, RATE),
            "NumPy": peer(
                numpy_csi.sum_rates, numpy_csi.lbus_sorted, numpy_csi.ascending, snr, RATE
            ),
            "Numba": peer(numba_csi.sum_rates, snr, numpy_csi.target_sinr(RATE), False),
        }
        yield race(f"LBUS sum rates, N = {users}", contenders, SAME_SCHEDULES)


def optimum(scale: float) -> Iterator[Any]:
    snr = draws(max(2, int(16 * scale)), 40)
    counts = np.asarray(csi.max_scheduled(snr, RATE))
    contenders = {
        OURS: on_one_device(lambda snr, rate: csi.optimal(snr, rate).sum_rate, snr, RATE),
        "HiGHS": peer(highs.best_sum_rates, snr, RATE, counts),
    }
    yield race(f"Optimum, N = 40, {len(snr)} draws", contenders, close(2e-6))


def backtracking(scale: float) -> Iterator[Any]:
    snr, rate = draws(max(4, int(50 * scale)), 40), 0.4
    counts = csi.max_scheduled(snr, rate).tolist()

    def search() -> np.ndarray:
        rows = zip(snr.tolist(), counts, strict=True)
        found = [reference.backtracking_gius(row, rate, count).schedule for row, count in rows]
        return np.log2([1 + sum(users) if users else np.nan for users in found])

    def agree(found: Any, expected: Any) -> bool:
        return close(2e-6)(np.where(np.isnan(found), expected, found), expected)

    capped = f"search, cut at {reference.MAX_NODES:,} nodes on {np.isnan(search()).sum()} draws"
    ours = on_one_device(lambda snr, rate: csi.gius(snr, rate).sum_rate, snr, rate)
    task = f"GIUS, N = 40, R = 0.4, {len(snr)} draws"
    yield race(task, {OURS: ours, capped: peer(search)}, agree)
