"""GIUS and LBUS in batched NumPy: float32, in cache-sized blocks, users on the major axis."""

from collections.abc import Callable

import numpy as np

BLOCK = 20_000
Kernel = Callable[[np.ndarray, np.float32], np.ndarray]


def target_sinr(rate: float) -> np.float32:
    return np.float32(np.expm1(rate * np.log(2)) * (1 - 4 * np.finfo(np.float32).eps))


def ascending(snr: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.sort(snr, axis=1).T)


def chain(users: np.ndarray, sinr: np.float32) -> tuple[np.ndarray, np.ndarray]:
    """The chain's length, and its running sums W_r as rows."""
    draws = users.shape[1]
    total = np.zeros(draws, np.float32)
    sums = np.zeros((len(users) + 1) * draws, np.float32)
    place = np.arange(draws)
    for snr in users:
        take = snr >= sinr * (1 + total)
        total += snr * take
        place += take * draws
        sums[place] = total
    count = place // draws
    return count, sums


def gius_sorted(
    users: np.ndarray, sinr: np.float32, picked: np.ndarray | None = None
) -> np.ndarray:
    """One pass up the sorted users for the chain, and one pass down for the picks."""
    count, sums = chain(users, sinr)
    draws = users.shape[1]
    place = (count - 1) * draws + np.arange(draws)
    budget, total = np.full(draws, np.inf, np.float32), np.zeros(draws, np.float32)
    for row in range(len(users) - 1, -1, -1):
        snr = users[row]
        take = (snr + 1 + sums.take(place, mode="clip") <= budget) & (place >= 0)
        budget = np.where(take, np.minimum(budget - snr, snr / sinr), budget)
        total += snr * take
        place -= take * draws
        if picked is not None:
            picked[row] = take
    return total


def lbus_sorted(users: np.ndarray, sinr: np.float32) -> np.ndarray:
    """Bisect the last user's rank, growing a chain for each guess."""

    def grow(first: np.ndarray, length: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        total, count = np.zeros(users.shape[1], np.float32), np.zeros(users.shape[1], np.int16)
        for row in range(first.min(), len(users)):
            take = (users[row] >= sinr * (1 + total)) & (row >= first) & (count < length)
            total += users[row] * take
            count += take
        return total, count

    low = np.minimum((users < sinr).sum(0), len(users) - 1).astype(np.int16)
    count = grow(low, len(users))[1]
    ceiling = users[-1] / (sinr * (1 + sinr) ** (count - np.float32(2))) * 1.001 - 1
    high = np.maximum((users <= ceiling).sum(0) - 1, low).astype(np.int16)
    while (low < high).any():
        middle = (low + high + 1) // 2
        fits = grow(middle, count)[1] == count
        low, high = np.where(fits, middle, low), np.where(fits, high, middle - 1)
    return (grow(low, count - 1)[0] + users[-1]) * (count > 0)


def transposed(snr: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(snr.T)


def sum_rates(kernel: Kernel, snr: np.ndarray, rate: float) -> np.ndarray:
    blocks = (ascending(snr[start : start + BLOCK]) for start in range(0, len(snr), BLOCK))
    return np.log2(1 + np.concatenate([kernel(block, target_sinr(rate)) for block in blocks]))


def gius_schedules(snr: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decoding order, mask and sum rate, as `csi.gius` returns them."""
    order, mask = np.full(snr.shape, -1, np.int32), np.zeros(snr.shape, bool)
    total = np.empty(len(snr), np.float32)
    for start in range(0, len(snr), BLOCK):
        rows = slice(start, start + BLOCK)
        # One sort of SNR bits joined to indices is quicker than argsort and a gather.
        last_first = np.arange(snr.shape[1] - 1, -1, -1, dtype=np.uint64)
        joined = np.sort(snr[rows].view(np.uint32).astype(np.uint64) << 32 | last_first, axis=1)
        halves = joined.view(np.uint32).reshape(*joined.shape, 2)
        users = transposed(halves[..., 1]).view(np.float32)
        picked = np.empty(users.shape, bool)
        total[rows] = gius_sorted(users, target_sinr(rate), picked)
        chosen = transposed(picked[::-1])
        index = snr.shape[1] - 1 - halves[:, ::-1, 0][chosen]
        count = picked.sum(0)
        order[rows][np.arange(snr.shape[1]) < count[:, None]] = index
        mask[rows][np.repeat(np.arange(len(count)), count), index] = True
    return order, mask, np.log2(1 + total)


def sweep(kernel: Kernel, users: int, rates: np.ndarray, trials: int) -> np.ndarray:
    """Each rate's mean sum rate and mean square, at a mean SNR of 20, on shared draws."""
    rng, moments = np.random.default_rng(0), np.zeros((len(rates), 2))
    for start in range(0, trials, BLOCK):
        shape = (min(BLOCK, trials - start), users)
        block = ascending(20 * rng.standard_exponential(shape, np.float32))
        for moment, rate in zip(moments, rates, strict=True):
            values = np.log2(1 + kernel(block, target_sinr(rate))).astype(float)
            moment += values.sum(), np.square(values).sum()
    return moments / trials
