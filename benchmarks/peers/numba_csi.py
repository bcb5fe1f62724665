"""GIUS and LBUS as parallel Numba loops, with no allocation for a draw."""

import numpy as np
from numba import njit, prange

CHUNKS = 64
ONE = np.float32(1)


@njit(inline="always")
def _sort_into(users: np.ndarray, snr: np.ndarray) -> None:
    """Rank by counting, which vectorises; it beats insertion sort and np.sort at these sizes."""
    for i in range(len(snr)):
        rank = np.int32(0)
        for j in range(len(snr)):
            rank += np.int32((snr[j] < snr[i]) | ((snr[j] == snr[i]) & (j < i)))
        users[rank] = snr[i]


@njit(inline="always")
def _chain(users: np.ndarray, sinr: float, first: int, most: int, sums: np.ndarray) -> int:
    count, total, needed = 0, np.float32(0), sinr
    for i in range(first, len(users)):
        if users[i] >= needed:
            total += users[i]
            count += 1
            sums[count] = total
            needed = sinr * (ONE + total)
            if count == most or needed > users[-1]:
                break
    return count


@njit(inline="always")
def _gius(users: np.ndarray, sinr: float, sums: np.ndarray) -> float:
    left = _chain(users, sinr, 0, len(users), sums)
    budget, total, i = np.float32(np.inf), np.float32(0), len(users) - 1
    while left > 0 and i >= 0:
        left -= 1
        limit = budget - ONE - sums[left]
        while i > 0 and users[i] > limit:
            i -= 1
        total += users[i]
        budget = min(budget - users[i], users[i] / sinr)
        i -= 1
    return total


@njit(inline="always")
def _lbus(users: np.ndarray, sinr: float, sums: np.ndarray) -> float:
    count = _chain(users, sinr, 0, len(users), sums)
    if count < 2:
        return users[-1] * np.float32(count)
    low = np.searchsorted(users, sinr)
    ceiling = users[-1] / (sinr * (ONE + sinr) ** (count - 2)) * 1.001 - 1
    high = max(np.searchsorted(users, ceiling, side="right") - 1, low)
    below = sums[count - 1]
    while low < high:
        middle = (low + high + 1) // 2
        if _chain(users, sinr, middle, count, sums) == count:
            low, below = middle, sums[count - 1]
        else:
            high = middle - 1
    return users[-1] + below


@njit(parallel=True, error_model="numpy")
def sum_rates(snr: np.ndarray, sinr: float, greedy: bool) -> np.ndarray:
    draws, size = snr.shape
    rates = np.empty(draws, np.float32)
    for chunk in prange(CHUNKS):
        users, sums = np.empty(size, np.float32), np.zeros(size + 1, np.float32)
        for draw in range(chunk * draws // CHUNKS, (chunk + 1) * draws // CHUNKS):
            _sort_into(users, snr[draw])
            total = _gius(users, sinr, sums) if greedy else _lbus(users, sinr, sums)
            rates[draw] = np.log2(ONE + total)
    return rates


@njit(parallel=True, error_model="numpy")
def sweep(size: int, sinrs: np.ndarray, trials: int) -> np.ndarray:
    """Each rate's mean GIUS sum rate and mean square. A draw is sorted once for all rates."""
    moments = np.zeros((CHUNKS, len(sinrs), 2))
    for chunk in prange(CHUNKS):
        np.random.seed(chunk)
        snr, users = np.empty(size, np.float32), np.empty(size, np.float32)
        sums = np.zeros(size + 1, np.float32)
        for _ in range(chunk * trials // CHUNKS, (chunk + 1) * trials // CHUNKS):
            for user in range(size):
                snr[user] = np.float32(-20) * np.log(np.float32(1 - np.random.random()))
            _sort_into(users, snr)
            for point in range(len(sinrs)):
                rate = np.log2(ONE + _gius(users, sinrs[point], sums))
                moments[chunk, point, 0] += rate
                moments[chunk, point, 1] += rate * rate
    return moments.sum(0) / trials
