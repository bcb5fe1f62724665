"""GIUS and LBUS in Numba, with draws in every innermost loop so that it vectorises.

Unlike the library, they ignore equal SNRs, rounding at the limit, the satellite and bad input.
"""

import numpy as np

from benchmarks.peers import numba_math as math
from benchmarks.peers.numba_math import LANES, LN2, ONE, UNROLLED, ZERO, f32, i32, serial, u32


@serial
def _nearest(bits: np.ndarray, aim: np.ndarray, upwards: bool, gap: np.ndarray) -> None:
    """The least unsigned distance from `aim` to a user, above it or below."""
    for lane in range(LANES):
        gap[lane] = 0xFFFFFFFF
    for start in range(0, len(bits), UNROLLED * LANES):
        rows = bits[start:]
        if upwards:
            for lane in range(LANES):
                least = gap[lane]
                for i in range(UNROLLED):
                    least = min(least, u32(rows[i * LANES + lane] - aim[lane]))
                gap[lane] = least
        else:
            for lane in range(LANES):
                least = gap[lane]
                for i in range(UNROLLED):
                    least = min(least, u32(aim[lane] - rows[i * LANES + lane]))
                gap[lane] = least


@serial
def gius(users: np.ndarray, sinr: float, scratch: np.ndarray, total: np.ndarray) -> None:
    """The search with no sort. `users` ends with the strongest of each draw, in an extra row."""
    bits, top, sums = users[:-1].reshape(-1).view(u32), users[-1], scratch[5:]
    aim, gap, pick = scratch[0].view(u32), scratch[1].view(u32), scratch[2].view(u32)
    count, budget, bearing = scratch[3].view(i32), scratch[4], ONE / sinr
    for lane in range(LANES):
        sums[0, lane], count[lane], pick[lane] = 0, 0, 0
    length, growing = 0, i32(1)
    while growing and length < len(users) - 1:
        below, above, growing = sums[length], sums[length + 1], i32(0)
        for lane in range(LANES):
            aim[lane] = max(f32(sinr * (ONE + below[lane])).view(u32), u32(pick[lane] + u32(1)))
        _nearest(bits, aim, True, gap)
        for lane in range(LANES):
            found = u32(aim[lane] + gap[lane])
            joins = (found >= aim[lane]) & (count[lane] == i32(length))
            new = below[lane] + u32(found).view(f32)
            pick[lane], above[lane], count[lane] = found, new, i32(count[lane] + i32(joins))
            growing = i32(growing | i32(joins & (sinr * (ONE + new) <= top[lane])))
        length += 1
    for lane in range(LANES):
        pick[lane], budget[lane] = f32(top[lane]).view(u32), top[lane] * bearing
        total[lane] = top[lane] if count[lane] > 0 else ZERO
    for left in range(length - 2, -1, -1):
        reserve = sums[left]
        for lane in range(LANES):
            limit = f32(max(budget[lane] - ONE - reserve[lane], ZERO))
            aim[lane] = min(limit.view(u32), u32(pick[lane] - u32(1)))
        _nearest(bits, aim, False, gap)
        for lane in range(LANES):
            found, wanted = u32(aim[lane] - gap[lane]), i32(left + 1) < count[lane]
            snr = u32(found).view(f32)
            pick[lane] = found if wanted else pick[lane]
            budget[lane] = min(budget[lane] - snr, snr * bearing) if wanted else budget[lane]
            total[lane] += snr if wanted else ZERO


@serial
def _mark_strongest(users: np.ndarray) -> None:
    top = users[-1]
    top[:] = 0
    for row in users[:-1]:
        for lane in range(LANES):
            top[lane] = max(top[lane], row[lane])


@serial
def _sort(users: np.ndarray, exchanges: np.ndarray) -> None:
    for pair in exchanges:
        low, high = users[pair[0]], users[pair[1]]
        for lane in range(LANES):
            low[lane], high[lane] = min(low[lane], high[lane]), max(low[lane], high[lane])


@serial
def _chain(users: np.ndarray, sinr: float, scratch: np.ndarray) -> None:
    first, count, total, under_top = scratch[0], scratch[1], scratch[2], scratch[3]
    scratch[1:4] = 0
    for start in range(0, len(users) - 1, UNROLLED):
        rows = users.reshape(-1)[start * LANES :]
        for lane in range(LANES):
            members, added, before = count[lane], total[lane], under_top[lane]
            lowest = first[lane] - f32(start)
            for i in range(UNROLLED):
                snr = rows[i * LANES + lane]
                joins = (snr >= sinr * (ONE + added)) & (f32(i) >= lowest)
                before = added if joins else before
                members, added = members + f32(joins), added + snr if joins else added
            count[lane], total[lane], under_top[lane] = members, added, before


@serial
def lbus(users: np.ndarray, sinr: float, scratch: np.ndarray, total: np.ndarray) -> None:
    """Bisection for the last of the sorted users."""
    first, count, under_top, length, last = (
        scratch[0],
        scratch[1],
        scratch[3],
        scratch[4],
        scratch[5],
    )
    first[:], last[:] = 0, 0
    _chain(users, sinr, scratch)
    for lane in range(LANES):
        length[lane], total[lane] = count[lane], under_top[lane]
    rise = f32(2 ** int(np.log2(len(users) - 2)))
    while rise >= 1:
        for lane in range(LANES):
            first[lane] = last[lane] + rise
        _chain(users, sinr, scratch)
        for lane in range(LANES):
            grows = count[lane] == length[lane]
            last[lane] = first[lane] if grows else last[lane]
            total[lane] = under_top[lane] if grows else total[lane]
        rise /= f32(2)
    for lane in range(LANES):
        total[lane] = total[lane] + users[-2, lane] if length[lane] > 0 else ZERO


@serial
def _capacity(total: np.ndarray, rates: np.ndarray) -> None:
    for lane in range(len(rates)):
        rates[lane] = math.log(ONE + total[lane]) * (ONE / LN2)


@serial
def _gius_rates(snr: np.ndarray, sinr: float, rates: np.ndarray) -> None:
    users, total = np.ones((snr.shape[1] + 1, LANES), f32), np.empty(LANES, f32)
    scratch = np.empty((len(users) + 5, LANES), f32)
    for start in range(0, len(snr), LANES):
        math.transpose(snr, start, users[:-1])
        _mark_strongest(users)
        gius(users, sinr, scratch, total)
        _capacity(total, rates[start : start + LANES])


def gius_rates(snr: np.ndarray, sinr: float) -> np.ndarray:
    rates = np.empty(len(snr), f32)
    math.on_every_core(lambda rows: _gius_rates(snr[rows], sinr, rates[rows]), len(snr))
    return rates


@serial
def _draw(state: np.ndarray, users: np.ndarray) -> None:
    for row in users[:-1]:
        for lane in range(LANES):
            row[lane] = f32(-20) * math.log(math.uniform(state, lane))


@serial
def _sweep(
    greedy: bool, size: int, sinrs: np.ndarray, trials: int, state: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    users, scratch = np.zeros((size + 1, LANES), f32), np.empty((size + 6, LANES), f32)
    total, moments = np.empty(LANES, f32), np.zeros((len(sinrs), 2, LANES))
    for start in range(0, trials, LANES):
        _draw(state, users)
        if greedy:
            _mark_strongest(users)
        else:
            _sort(users, pairs)
        for point, sinr in enumerate(sinrs):
            if greedy:
                gius(users, sinr, scratch, total)
            else:
                lbus(users, sinr, scratch, total)
            rates, first, second = scratch[0], moments[point, 0], moments[point, 1]
            _capacity(total, rates)
            for lane in range(min(LANES, trials - start)):
                first[lane] += rates[lane]
                second[lane] += rates[lane] * rates[lane]
    return moments.sum(2)


def sweep(name: str, size: int, sinrs: np.ndarray, trials: int) -> np.ndarray:
    """Each rate's mean sum rate and mean square, at a mean SNR of 20, on shared draws."""

    def work(rows: slice) -> np.ndarray:
        state, pairs = math.generators(rows.start), np.array(math.sorting_network(size))
        return _sweep(name == "gius", size, sinrs, rows.stop - rows.start, state, pairs)

    return sum(math.on_every_core(work, trials)) / trials


def check_vectorised() -> None:
    for function in (_nearest, _chain, _sort, _draw, _capacity):
        math.check_vectorised(function, 1)
    math.check_vectorised(gius, 7)
