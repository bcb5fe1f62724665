"""The steps of `mimo.schedule` in Numba, with a draw in each lane of the vector registers.

It is compiled for its numbers of users and antennas, so that one pass over a user whitens it.
The users must be even in number.
Determinants stand for sum rates, to spare the logarithms.
"""

import functools
from typing import Any

import numpy as np
from numba import njit

from benchmarks.peers.numba_math import (
    HALF,
    LANES,
    ONE,
    ZERO,
    check_vectorised,
    f32,
    i32,
    on_every_core,
    serial,
    u32,
)
from benchmarks.peers.numpy_mimo import BEAM, FREE_SWAPS

NONE = f32(1e38)


# Without reference counts, a slice of an array costs nothing.
_leaf = njit(error_model="numpy", fastmath={"contract", "nnan", "nsz"}, _nrt=False)


def _least_of(together: int) -> Any:
    """So many rows at once keep the running least in registers."""

    @_leaf
    def least(values: np.ndarray, index: np.ndarray, value: np.ndarray) -> None:
        value[:], index[:] = NONE, 0
        for first in range(0, len(values) // LANES, together):
            rows = values[first * LANES :]
            for lane in range(LANES):
                low, at = value[lane], index[lane]
                for row in range(together):
                    here = rows[row * LANES + lane]
                    low, at = min(here, low), i32(first + row) if here < low else at
                value[lane], index[lane] = low, at

    return least


_least, _least_in_beam = _least_of(2), _least_of(BEAM)


@serial
def _take_set(costs: np.ndarray, codes: np.ndarray, index: np.ndarray, value: np.ndarray) -> None:
    """Find the first order of the cheapest set, and strike out all its orders."""
    _least_in_beam(costs.ravel(), index, value)
    code = np.empty(LANES, u32)
    for lane in range(LANES):
        code[lane] = codes[index[lane], lane]
    _strike_out(costs.ravel(), codes.ravel(), code, index)


@_leaf
def _strike_out(costs: np.ndarray, codes: np.ndarray, code: np.ndarray, index: np.ndarray) -> None:
    for first in range(len(costs) // LANES - BEAM, -1, -BEAM):
        rows, own = costs[first * LANES :], codes[first * LANES :]
        for lane in range(LANES):
            at, wanted = index[lane], code[lane]
            for row in range(BEAM):
                cost = rows[row * LANES + lane]
                alike = (own[row * LANES + lane] == wanted) & (cost < NONE)
                at = min(at, i32(first + row)) if alike else at
                rows[row * LANES + lane] = max(cost, NONE if alike else -NONE)
            index[lane] = at


@functools.cache
def _compiled(users: int, antennas: int) -> tuple[Any, Any]:
    # A set is flat: for each user, rows of lanes for its vector's parts, its power and its rank.
    parts = 2 * antennas
    power, rank, stride = parts * LANES, (parts + 1) * LANES, (parts + 2) * LANES
    size = users * stride
    tokens = np.random.default_rng(0).integers(2**32, size=users, dtype=u32)

    @_leaf
    def whiten(state: Any, member: Any, keys: Any, level: float, joining: Any) -> None:
        for lane in range(LANES):
            at, joins = np.uint64(member[lane] * stride + lane), f32(keys[lane] < NONE)
            for row in range(parts + 1):
                joining[row * LANES + lane] = joins * state[at + np.uint64(row * LANES)]
            if joins:
                state[at + np.uint64(rank)] = level
        for lane in range(LANES):
            root = np.sqrt(ONE + joining[power + lane])
            joining[rank + lane] = ONE / (root * (ONE + root))
        for user in range(users):
            own = state[user * stride : (user + 1) * stride]
            for lane in range(LANES):
                a = b = total = ZERO
                for antenna in range(antennas):
                    re, im = 2 * antenna * LANES + lane, (2 * antenna + 1) * LANES + lane
                    a = a + joining[re] * own[re] + joining[im] * own[im]
                    b = b + joining[re] * own[im] - joining[im] * own[re]
                a, b = a * joining[rank + lane], b * joining[rank + lane]
                for antenna in range(antennas):
                    re, im = 2 * antenna * LANES + lane, (2 * antenna + 1) * LANES + lane
                    x = own[re] - joining[re] * a + joining[im] * b
                    y = own[im] - joining[re] * b - joining[im] * a
                    own[re], own[im], total = x, y, total + x * x + y * y
                own[power + lane] = total

    @_leaf
    def copy(target: Any, source: Any) -> None:
        for at in range(len(source)):  # far quicker than assigning to a slice
            target[at] = source[at]

    @_leaf
    def inherit(child: Any, sets: Any, parent: Any) -> None:
        for row in range(size // LANES):
            for lane in range(LANES):
                at = row * LANES + lane
                value = sets[at]
                for other in range(1, BEAM):
                    theirs = sets[other * size + at]
                    value = theirs if parent[lane] == other else value
                child[at] = value

    @serial
    def largest_set(origin: Any, sinr: float, both: Any, best_rank: Any, best_det: Any) -> None:
        dets, codes = np.empty((users * BEAM, LANES), f32), np.empty((users * BEAM, LANES), u32)
        det, code = np.full((BEAM, LANES), NONE), np.zeros((BEAM, LANES), u32)
        index, parent, joining = np.empty(LANES, i32), np.empty(LANES, i32), np.empty(stride, f32)
        falling, value = np.empty_like(dets), np.empty(LANES, f32)
        det[0], best_rank[:], best_det[:] = ONE, NONE, ONE
        copy(both[0], origin)
        for level in range(users):
            sets, children = both[level % 2], both[1 - level % 2]
            for row in range(users * BEAM):
                user, beam = divmod(row, BEAM)
                own = sets[beam * size + user * stride :]
                for lane in range(LANES):
                    gain, old = own[power + lane], det[beam, lane]
                    fits = (gain >= sinr) & (own[rank + lane] == NONE) & (old < NONE)
                    dets[row, lane] = old * (ONE + gain) if fits else NONE
                    falling[row, lane] = -old * (ONE + gain) if fits else NONE
                for lane in range(LANES):
                    codes[row, lane] = code[beam, lane] + tokens[user]
            _take_set(falling, codes, index, value)
            if value.min() == NONE:
                return
            for lane in range(LANES):
                if value[lane] < NONE:
                    new, beam = divmod(index[lane], BEAM)
                    for user in range(users):
                        best_rank[user, lane] = sets[beam * size + user * stride + rank + lane]
                    best_rank[new, lane], best_det[lane] = level, -value[lane]
            for beam in range(BEAM):
                _take_set(dets, codes, index, det[beam])
                for lane in range(LANES):
                    code[beam, lane] = codes[index[lane], lane]
                    parent[lane], index[lane] = index[lane] % BEAM, index[lane] // BEAM
                child = children[beam * size : (beam + 1) * size]
                inherit(child, sets, parent)
                whiten(child, index, det[beam], f32(level), joining)

    @serial
    def price(state: Any, needed: float, ranks: Any, free: Any, steps: int, found: Any) -> Any:
        keys, offered, place, before = found[0], found[1], found[2], found[3]
        member, key, joining = np.empty(LANES, i32), np.empty(LANES, f32), np.empty(stride, f32)
        det, shortfall, lack = np.ones(LANES, f32), np.ones(LANES, f32), np.empty(LANES, f32)
        for user in range(users):
            for lane in range(LANES):
                before[user, lane] = ONE + state[user * stride + power + lane]
                offered[user, lane], place[user, lane] = max(needed / before[user, lane], ONE), 0
        for step in range(steps):
            for user in range(users):
                own = state[user * stride :]
                for lane in range(LANES):
                    old, gain = ranks[user, lane], own[power + lane]
                    waits = (old < NONE) & (own[rank + lane] == NONE)
                    keys[user, lane] = (gain if free[lane] else old) if waits else NONE
            _least(keys.ravel(), member, key)
            whiten(state, member, key, f32(step), joining)
            for lane in range(LANES):
                gain = ONE + joining[power + lane]
                lack[lane] = needed / gain if key[lane] < NONE else ZERO
                det[lane] *= gain
                shortfall[lane] *= max(lack[lane], ONE)
            for user in range(users):
                own, offers, places, old = (
                    state[user * stride :],
                    offered[user],
                    place[user],
                    before[user],
                )
                for lane in range(LANES):
                    gain, at = ONE + own[power + lane], places[lane]
                    inverse = ONE / gain
                    first = shortfall[lane] * max(needed * inverse, ONE)
                    behind = offers[lane] * max(lack[lane] * old[lane] * inverse, ONE)
                    offers[lane], old[lane] = min(first, behind), gain
                    places[lane] = f32(step + 1) if first <= behind else at
        return det

    @serial
    def swap(origin: Any, needed: float, ranks: Any, best_det: Any, mask: Any) -> None:
        count = (ranks < NONE).sum(0)
        joined, staying = np.where(ranks < NONE, -ONE - ranks, NONE), ranks.copy()
        state, found = np.empty(size, f32), np.empty((4, users, LANES), f32)
        costs, dares = np.empty_like(ranks), np.empty_like(ranks)
        leaver, strongest, daring = np.empty(LANES, i32), np.empty(LANES, i32), np.empty(LANES, i32)
        value, merit = np.empty(LANES, f32), np.empty(LANES, f32)
        for turn in range(count.max() + FREE_SWAPS):
            free = turn >= count
            _least(joined.ravel(), leaver, value)
            copy(staying.ravel(), ranks.ravel())
            for lane in range(LANES):
                staying[leaver[lane], lane] = NONE
            copy(state, origin)
            det = price(state, needed, staying, free, count.max() - 1, found)
            for user in range(users):
                own, offers, gains = state[user * stride :], found[1, user], found[3, user]
                for lane in range(LANES):
                    outside, offer, gain = own[rank + lane] == NONE, offers[lane], gains[lane]
                    costs[user, lane] = -gain if outside & (offer == ONE) else NONE
                    other = outside & (leaver[lane] != user)
                    dares[user, lane] = -gain / (offer * offer) if other else NONE
            _least(costs.ravel(), strongest, value)
            _least(dares.ravel(), daring, merit)
            for lane in range(LANES):
                counts = value[lane] < NONE and count[lane] > 0 and turn < count[lane] + FREE_SWAPS
                if counts and -value[lane] * det[lane] > best_det[lane]:
                    best_det[lane] = -value[lane] * det[lane]
                    for user in range(users):
                        mask[user, lane] = staying[user, lane] < NONE or user == strongest[lane]
                new = daring[lane] if free[lane] else strongest[lane]
                if (merit[lane] if free[lane] else value[lane]) < NONE:
                    for user in range(users):
                        ranks[user, lane] = state[user * stride + rank + lane]
                    ranks[new, lane] = found[2, new, lane] - HALF
                    joined[leaver[lane], lane], joined[new, lane] = NONE, turn
                else:
                    joined[leaver[lane], lane] = turn

    @serial
    def run(h: np.ndarray, sinr: float, dets: np.ndarray, masks: np.ndarray) -> None:
        origin, both = np.zeros(size, f32), np.zeros((2, BEAM * size), f32)
        ranks, best_det = np.empty((users, LANES), f32), np.empty(LANES, f32)
        for start in range(0, len(h), LANES):
            lanes = min(LANES, len(h) - start)
            for lane in range(lanes):
                for user in range(users):
                    at, total = user * stride + lane, ZERO
                    for row in range(parts):
                        x = h[start + lane, user, row]
                        origin[at + row * LANES], total = x, total + x * x
                    origin[at + power] = total
            origin.reshape(users, -1)[:, rank:] = NONE
            largest_set(origin, sinr, both, ranks, best_det)
            mask = ranks < NONE
            swap(origin, ONE + sinr, ranks, best_det, mask)
            dets[start : start + lanes], masks[start : start + lanes] = (
                best_det[:lanes],
                mask.T[:lanes],
            )

    return run, functools.cache(lambda: check_vectorised(whiten, 2))


def schedule(h: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The sum rates and masks for complex64 `h` of (draws, users, antennas)."""
    run, check = _compiled(*h.shape[1:])
    dets, masks, parts = np.empty(len(h), f32), np.empty(h.shape[:2], bool), h.view(f32)
    on_every_core(lambda rows: run(parts[rows], f32(2**rate - 1), dets[rows], masks[rows]), len(h))
    check()
    return np.log2(dets), masks
