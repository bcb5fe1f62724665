"""Outage, its gradient, AOIUS and the sampler as parallel Numba loops that allocate once."""

import numpy as np
from numba import njit, prange

CHUNKS = 64
ONE = np.float32(1)
parallel = njit(parallel=True, error_model="numpy", fastmath=True)


@parallel
def outage(mean_snr: np.ndarray, sinr: float) -> np.ndarray:
    result = np.empty(len(mean_snr), np.float32)
    for row in prange(len(mean_snr)):
        load, excess = np.float32(0), np.float32(0)
        for k in range(mean_snr.shape[1]):
            excess += sinr * load * mean_snr[row, k] * (ONE + excess)
            load = (ONE + sinr) * load + ONE / mean_snr[row, k]
        result[row] = (excess - np.expm1(-sinr * load)) / (ONE + excess)
    return result


@parallel
def outage_and_gradient(mean_snr: np.ndarray, sinr: float) -> tuple[np.ndarray, np.ndarray]:
    value, gradient = np.empty(len(mean_snr), np.float32), np.empty_like(mean_snr)
    for row in prange(len(mean_snr)):
        load, excess = np.float32(0), np.float32(0)
        for k in range(mean_snr.shape[1]):
            gradient[row, k] = load
            excess += sinr * load * mean_snr[row, k] * (ONE + excess)
            load = (ONE + sinr) * load + ONE / mean_snr[row, k]
        value[row] = (excess - np.expm1(-sinr * load)) / (ONE + excess)
        success, adjoint = np.exp(-sinr * load) / (ONE + excess), sinr
        for k in range(mean_snr.shape[1] - 1, -1, -1):
            mean, load = mean_snr[row, k], gradient[row, k]
            damped = sinr / (ONE + sinr * load * mean)
            gradient[row, k] = success * (load * damped - adjoint / (mean * mean))
            adjoint = (ONE + sinr) * adjoint + mean * damped
    return value, gradient


@njit(inline="always")
def _outage_of(lam: np.ndarray, ranks: np.ndarray, sinr: float) -> float:
    load, product = 0.0, 1.0
    for rank in ranks:
        load, product = (1 + sinr) * load + lam[rank], product * (1 + sinr * load / lam[rank])
    return 1 - np.exp(-sinr * load) / product


@njit(inline="always")
def _zero(lam: np.ndarray, ranks: np.ndarray, k: int, sinr: float, growth: np.ndarray) -> float:
    own, ratio = lam[ranks[k]] * growth[k], sinr / (1 + sinr)
    for _ in range(60):
        slope, curvature, before = sinr * own - 1, sinr * own, 0.0
        for i in range(len(ranks)):
            share = lam[ranks[i]] * growth[i]
            if i >= k:
                part = own / (own + (ratio * before if i == k else before + share / ratio))
                slope, curvature = slope + part, curvature + part * (1 - part)
            before += 0.0 if i == k else share
        step = min(max(slope / curvature, -1.0), 1.0)
        own *= np.exp(-step)
        if abs(step) < 3e-4:
            break
    return own / growth[k]


@parallel
def _iterate(ranked: np.ndarray, sinr: float, all_ranks: np.ndarray, most: int) -> np.ndarray:
    count, outages = all_ranks.shape[1], np.empty(len(ranked))
    growth = (1 + sinr) ** np.arange(count - 1, -1, -1)
    for row in prange(len(ranked)):
        lam, ranks = ranked[row], all_ranks[row]
        outages[row] = _outage_of(lam, ranks, sinr)
        for _ in range(most):
            for k in range(1, count):
                zero = _zero(lam, ranks, k, sinr, growth)
                first, last = ranks[k - 1] + 1, (ranks[k + 1] if k + 1 < count else len(lam)) - 1
                above = first + np.searchsorted(lam[first:last], zero)
                below = max(above - 1, first)
                ranks[k] = above if abs(lam[above] - zero) < abs(lam[below] - zero) else below
            old, outages[row] = outages[row], _outage_of(lam, ranks, sinr)
            if outages[row] == old:
                break
    return outages


def aoius(mean_snr: np.ndarray, sinr: float, start: np.ndarray, most: int) -> np.ndarray:
    """NumPy's vectorised sort is several times as fast as Numba's, so this uses it."""
    return _iterate(np.sort(1 / mean_snr, axis=1), sinr, start.copy(), most)


@parallel
def sample(b0: float, m: float, omega: float, size: int) -> np.ndarray:
    result = np.empty(size, np.float32)
    for chunk in prange(CHUNKS):
        np.random.seed(chunk)
        for index in range(chunk * size // CHUNKS, (chunk + 1) * size // CHUNKS):
            real = np.random.normal(np.sqrt(np.random.gamma(m, omega / m)), b0**0.5)
            result[index] = real**2 + b0 * np.random.standard_normal() ** 2
    return result
