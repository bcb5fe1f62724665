"""Stale reports in Numba, with draws or fades in every innermost loop so that it vectorises.

The users have one mean SNR, so a draw is sorted first and aged after, with no indices to keep.
"""

import numpy as np

from benchmarks.peers import numba_csi
from benchmarks.peers import numba_math as math
from benchmarks.peers.numba_math import HALF, LANES, ONE, ZERO, f32, i32, serial

MEAN_SNR = 20


@serial
def _age(state: np.ndarray, snr: np.ndarray, rho: float, aged: np.ndarray) -> None:
    power = f32(MEAN_SNR) * (ONE - rho * rho)
    for lane in range(LANES):
        fresh, kept = -power * math.log(math.uniform(state, lane)), rho * rho * snr[lane]
        x = f32(np.pi) * (math.uniform(state, lane) - HALF)
        t = x * x
        sine = x * (ONE - t * (f32(1 / 6) - t * (f32(1 / 120) - t * f32(1 / 5040 - 6.5e-6))))
        aged[lane] = kept + fresh + f32(2) * np.sqrt(max(kept * fresh, ZERO)) * sine


@serial
def _choose(users: np.ndarray, sinr: float, sums: np.ndarray, taken: np.ndarray) -> None:
    """GIUS on rising users. `sums` holds the chain's sum below each row, and then scratch."""
    size, bearing = len(taken), ONE / sinr
    budget, reserve = sums[size + 1], sums[size + 2]
    sums[0] = 0
    for row in range(size):
        snr, below, above = users[row], sums[row], sums[row + 1]
        for lane in range(LANES):
            above[lane] = below[lane] + (
                snr[lane] if snr[lane] >= sinr * (ONE + below[lane]) else ZERO
            )
    for lane in range(LANES):
        budget[lane], reserve[lane] = np.inf, sums[size, lane]
    for row in range(size - 1, -1, -1):
        snr, take = users[row], taken[row]
        take[:] = 0
        for lower in range(1, row + 1):  # the chain's sum without its top member
            below = sums[lower]
            for lane in range(LANES):
                take[lane] = below[lane] if below[lane] < reserve[lane] else take[lane]
        for lane in range(LANES):
            room = budget[lane] - snr[lane]
            fits = (reserve[lane] > 0) & (ONE + take[lane] <= room)
            budget[lane] = min(room, snr[lane] * bearing) if fits else budget[lane]
            reserve[lane] = take[lane] if fits else reserve[lane]
            take[lane] = ONE if fits else ZERO


@serial
def _decode(aged: np.ndarray, taken: np.ndarray, sinr: float, scratch: np.ndarray) -> None:
    heard, decoded = scratch[0], scratch[1]
    heard[:], decoded[:] = 1, 0
    for row in range(len(taken)):
        snr, take = aged[row], taken[row]
        for lane in range(LANES):
            with_it = decoded[lane] + ONE if snr[lane] >= sinr * heard[lane] else ZERO
            decoded[lane] = with_it if take[lane] > 0 else decoded[lane]
            heard[lane] += take[lane] * snr[lane]


@serial
def _sweep(
    size: int,
    sinr: float,
    rhos: np.ndarray,
    margins: np.ndarray,
    trials: int,
    state: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    users, sums = np.zeros((size + 1, LANES), f32), np.empty((size + 3, LANES), f32)
    aged, taken = np.empty((len(rhos), size, LANES), f32), np.empty((size, LANES), f32)
    totals = np.zeros((len(rhos), len(margins), LANES))
    for start in range(0, trials, LANES):
        numba_csi._draw(state, users)
        numba_csi._sort(users, pairs)
        for i, rho in enumerate(rhos):
            for row in range(size):
                _age(state, users[row], rho, aged[i, row])
        for j, margin in enumerate(margins):
            _choose(users, sinr * margin, sums, taken)
            for i in range(len(rhos)):
                _decode(aged[i], taken, sinr, sums)
                total, decoded = totals[i, j], sums[1]
                for lane in range(min(LANES, trials - start)):
                    total[lane] += decoded[lane]
    return totals.sum(2)


def sweep(
    size: int, rate: float, rhos: np.ndarray, margins_db: np.ndarray, trials: int
) -> np.ndarray:
    """GIUS's mean goodput at each correlation and margin, on shared reports."""

    def work(rows: slice) -> np.ndarray:
        point = f32(2**rate - 1), f32(rhos), f32(10 ** (margins_db / 10))
        state, pairs = math.generators(rows.start), np.array(math.sorting_network(size))
        return _sweep(size, *point, rows.stop - rows.start, state, pairs)

    return rate * sum(math.on_every_core(work, trials)) / trials


@serial
def _join(snr: np.ndarray, sinr: float, rest: np.ndarray, whole: np.ndarray) -> int:
    """A set from the `rest` of it. Each has a row of what is heard, and one of who is decoded."""
    total = i32(0)
    for lane in range(LANES):
        decoded = rest[1, lane] + ONE if snr[lane] >= sinr * rest[0, lane] else ZERO
        whole[0, lane], whole[1, lane] = rest[0, lane] + snr[lane], decoded
        total = i32(total + i32(decoded))
    return total


@serial
def _best_subsets(
    snr: np.ndarray, sinr: float, rho: float, rounds: int, state: np.ndarray, best: np.ndarray
) -> None:
    """Sets in counting order, the weakest user on the highest bit, so a path of them is enough."""
    size, report = snr.shape[1], np.empty(LANES, f32)
    path, aged = np.zeros((size + 1, 2, LANES), f32), np.empty((size, LANES), f32)
    path[0, 0] = 1
    for draw in range(len(snr)):
        totals, falling = np.zeros(2**size, np.int64), np.argsort(-snr[draw])
        for _ in range(rounds):
            for bit in range(size):
                report[:] = snr[draw, falling[bit]]
                _age(state, report, rho, aged[bit])
            depth = 0
            for number in range(1, 2**size):
                bit = 0
                while not (number >> bit) & 1:
                    bit += 1
                depth += 1 - bit
                totals[number] += _join(aged[bit], sinr, path[depth - 1], path[depth])
        for bit in range(size):
            best[draw, falling[bit]] = (totals.argmax() >> bit) & 1


def best_subsets(snr: np.ndarray, rate: float, rho: float, trials: int) -> np.ndarray:
    best, point = np.empty(snr.shape, bool), (f32(2**rate - 1), f32(rho), trials // LANES)
    math.on_every_core(
        lambda rows: _best_subsets(snr[rows], *point, math.generators(rows.start), best[rows]),
        len(snr),
    )
    return best


def check_vectorised() -> None:
    for function, loops in ((_age, 1), (_choose, 3), (_decode, 1), (_join, 1)):
        math.check_vectorised(function, loops)
