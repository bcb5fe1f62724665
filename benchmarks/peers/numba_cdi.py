"""Outage and its gradient for ten users in Numba, vectorised over draws, and AOIUS."""

import numpy as np
from numba import njit

from benchmarks.peers import numba_math as math
from benchmarks.peers.numba_math import HALF, ONE, ZERO, f32, inlined, serial

_K, _ROWS = 10, 512  # constants, so that the loops over users unroll inside those over draws


@serial
def _values(means: np.ndarray, sinr: float, value: np.ndarray) -> None:
    for row in range(len(value)):
        load, excess = ZERO, ZERO
        for k in range(_K):
            mean = means[row * _K + k]
            excess += sinr * load * mean * (ONE + excess)
            load = (ONE + sinr) * load + ONE / mean
        value[row] = (excess - math.expm1(-sinr * load)) / (ONE + excess)


@serial
def _with_slopes(means: np.ndarray, sinr: float, value: np.ndarray, slopes: np.ndarray) -> None:
    columns, loads = np.empty(_K * _ROWS, f32), np.empty(_K * _ROWS, f32)
    for start in range(0, len(value), _ROWS):
        values, given, found = (
            value[start : start + _ROWS],
            means[start * _K :],
            slopes[start * _K :],
        )
        for row in range(len(values)):
            load, excess = ZERO, ZERO
            for k in range(_K):
                mean = given[row * _K + k]
                columns[k * _ROWS + row], loads[k * _ROWS + row] = mean, load
                excess += sinr * load * mean * (ONE + excess)
                load = (ONE + sinr) * load + ONE / mean
            values[row] = (excess - math.expm1(-sinr * load)) / (ONE + excess)
        for row in range(len(values)):
            success, adjoint = ONE - values[row], sinr
            for k in range(_K - 1, -1, -1):
                mean, load = columns[k * _ROWS + row], loads[k * _ROWS + row]
                damped = sinr / (ONE + sinr * load * mean)
                loads[k * _ROWS + row] = success * (load * damped - adjoint / (mean * mean))
                adjoint = (ONE + sinr) * adjoint + mean * damped
        for row in range(len(values)):
            for k in range(_K):
                found[row * _K + k] = loads[k * _ROWS + row]


def outage(mean_snr: np.ndarray, sinr: float) -> np.ndarray:
    value = np.empty(len(mean_snr), f32)
    math.on_every_core(lambda x: _values(mean_snr[x].ravel(), sinr, value[x]), len(value))
    return value


def outage_and_gradient(mean_snr: np.ndarray, sinr: float) -> tuple[np.ndarray, np.ndarray]:
    value, slopes = np.empty(len(mean_snr), f32), np.empty_like(mean_snr)
    math.on_every_core(
        lambda x: _with_slopes(mean_snr[x].ravel(), sinr, value[x], slopes[x].ravel()), len(value)
    )
    return value, slopes


@inlined
def _outage_of(lam: np.ndarray, ranks: np.ndarray, sinr: float) -> float:
    load, excess = ZERO, ZERO
    for rank in ranks:
        excess += sinr * load / lam[rank] * (ONE + excess)
        load = (ONE + sinr) * load + lam[rank]
    return (excess - math.expm1(-sinr * load)) / (ONE + excess)


@njit(error_model="numpy", fastmath=True, nogil=True)
def _iterate(ranked: np.ndarray, sinr: float, all_ranks: np.ndarray, most: int) -> np.ndarray:
    """The sign of h between two groups says which is nearer to its zero, so it is never found."""
    count, outages = all_ranks.shape[1], np.empty(len(ranked), f32)
    growth = ((1 + sinr) ** np.arange(count - 1, -1, -1)).astype(f32)
    ratio, inverse, later = sinr / (ONE + sinr), (ONE + sinr) / sinr, np.empty(count, f32)
    for row in range(len(ranked)):
        lam, ranks = ranked[row], all_ranks[row]
        outages[row] = _outage_of(lam, ranks, sinr)
        for _ in range(most):
            before = lam[0] * growth[0]
            for k in range(1, count):
                total, earlier = before, ratio * before
                for j in range(k + 1, count):
                    share = lam[ranks[j]] * growth[j]
                    later[j], total = total + share * inverse, total + share
                low, high = ranks[k - 1] + 1, (ranks[k + 1] if k + 1 < count else len(lam)) - 1
                while low < high:
                    middle = (low + high) >> 1
                    x = HALF * (lam[middle] + lam[middle + 1]) * growth[k]
                    slope = sinr * x - earlier / (x + earlier)
                    for j in range(k + 1, count):
                        slope += x / (x + later[j])
                    low, high = (middle + 1, high) if slope < 0 else (low, middle)
                ranks[k], before = low, before + lam[low] * growth[k]
            old, outages[row] = outages[row], _outage_of(lam, ranks, sinr)
            if outages[row] == old:
                break
    return outages


def aoius(mean_snr: np.ndarray, sinr: float, start: np.ndarray, most: int) -> np.ndarray:
    """NumPy's vectorised sort is several times as fast as Numba's, so this uses it."""

    def work(rows: slice) -> np.ndarray:
        return _iterate(np.sort(1 / mean_snr[rows], axis=1), sinr, start[rows].copy(), most)

    return np.concatenate(math.on_every_core(work, len(mean_snr)))


def check_vectorised() -> None:
    math.check_vectorised(_values, 1)
    math.check_vectorised(_with_slopes, 2)
