"""Outage, its gradient, AOIUS and the shadowed-Rician sampler in batched NumPy."""

import numpy as np

BLOCK = 16_000


def _columns(mean_snr: np.ndarray, start: int) -> np.ndarray:
    return np.ascontiguousarray(mean_snr[start : start + BLOCK].T)


def outage(mean_snr: np.ndarray, sinr: np.float32) -> np.ndarray:
    result = np.empty(len(mean_snr), np.float32)
    for start in range(0, len(mean_snr), BLOCK):
        first, *others = _columns(mean_snr, start)
        load, logs = 1 / first, np.zeros_like(first)
        for mean in others:
            logs += np.log1p(sinr * load * mean)
            load *= 1 + sinr
            load += 1 / mean
        result[start : start + BLOCK] = -np.expm1(-sinr * load - logs)
    return result


def outage_and_gradient(mean_snr: np.ndarray, sinr: np.float32) -> tuple[np.ndarray, np.ndarray]:
    value, gradient = np.empty(len(mean_snr), np.float32), np.empty_like(mean_snr)
    for start in range(0, len(mean_snr), BLOCK):
        means = _columns(mean_snr, start)
        lam, slopes = 1 / means, np.empty_like(means)
        loads, excess = [np.zeros_like(lam[0])], np.zeros_like(lam[0])
        for mean, own in zip(means, lam, strict=True):
            excess += sinr * loads[-1] * mean * (1 + excess)
            loads.append((1 + sinr) * loads[-1] + own)
        value[start : start + BLOCK] = (excess - np.expm1(-sinr * loads[-1])) / (1 + excess)
        success, adjoint = np.exp(-sinr * loads[-1]) / (1 + excess), sinr
        for k in reversed(range(len(means))):
            damped = sinr / (1 + sinr * loads[k] * means[k])
            slopes[k] = success * (loads[k] * damped - adjoint * lam[k] * lam[k])
            adjoint = (1 + sinr) * adjoint + means[k] * damped
        gradient[start : start + BLOCK] = slopes.T
    return value, gradient


def _outage_of(lam: np.ndarray, sinr: float, growth: np.ndarray) -> np.ndarray:
    share = lam * growth
    before = np.cumsum(share, 1)
    logs = np.log1p(sinr / (1 + sinr) * before[:, :-1] / share[:, 1:]).sum(1)
    return -np.expm1(-sinr * before[:, -1] - logs)


def aoius(mean_snr: np.ndarray, sinr: float, start: np.ndarray, most: int) -> np.ndarray:
    """Algorithm 3 from the given ranks, with Newton's method on h written out by hand."""
    ranked, ranks = np.sort(1 / mean_snr, axis=1), start.copy()
    (draws, groups), count = ranked.shape, start.shape[1]
    growth, ratio = (1 + sinr) ** np.arange(count - 1, -1, -1), sinr / (1 + sinr)
    outages, live = _outage_of(np.take_along_axis(ranked, ranks, 1), sinr, growth), np.arange(draws)
    for _ in range(most):
        for k in range(1, count):
            share = ranked[live[:, None], ranks[live]] * growth
            own, share[:, k] = share[:, k].copy(), 0
            before = np.cumsum(share, 1)
            shifts = before[:, k:] + share[:, k:] * (1 / ratio - 1)
            shifts[:, 0] *= ratio
            for _ in range(60):
                parts = own[:, None] / (own[:, None] + shifts)
                slope = sinr * own + parts.sum(1) - 1
                step = np.clip(slope / (sinr * own + (parts * (1 - parts)).sum(1)), -1, 1)
                own *= np.exp(-step)
                if np.abs(step).max() < 3e-4:
                    break
            zero, low = own / growth[k], ranks[live, k - 1] + 1
            high = (ranks[live, k + 1] if k + 1 < count else np.full(len(live), groups)) - 1
            while (high - low).max() > 1:
                middle = (low + high) // 2
                below = ranked[live, middle] < zero
                low, high = np.where(below, middle, low), np.where(below, high, middle)
            nearer = np.abs(ranked[live, high] - zero) < np.abs(ranked[live, low] - zero)
            ranks[live, k] = np.where(nearer, high, low)
        new = _outage_of(ranked[live[:, None], ranks[live]], sinr, growth)
        changed, outages[live] = new != outages[live], new
        if not len(live := live[changed]):
            break
    return outages


def sample(b0: float, m: float, omega: float, size: int) -> np.ndarray:
    rng, result = np.random.default_rng(0), np.empty(size, np.float32)
    for start in range(0, size, BLOCK):
        count = min(BLOCK, size - start)
        direct = np.sqrt(rng.standard_gamma(m, count, np.float32) * np.float32(omega / m))
        real, imaginary = rng.standard_normal((2, count), np.float32) * np.float32(b0**0.5)
        result[start : start + count] = (direct + real) ** 2 + imaginary**2
    return result
