"""The steps of `mimo.schedule` in batched NumPy, on blocks of draws that stay in the cache.

Vectors are (antennas, users, draws). Determinants stand for sum rates, to spare the logarithms.
"""

import numpy as np

BEAM, FREE_SWAPS = 8, 24
_BLOCK_ELEMENTS = 2**15
INF, ONE = np.float32(np.inf), np.float32(1)


def _power(vectors: np.ndarray) -> np.ndarray:
    return (vectors.real**2 + vectors.imag**2).sum(0)


def _whitened(vectors: np.ndarray, joining: np.ndarray) -> np.ndarray:
    root = np.sqrt(1 + _power(joining))
    along = ((joining.conj() / (root * (1 + root)))[:, None] * vectors).sum(0)
    return vectors - joining[:, None] * along


def _least_set(costs: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The index of the set's first order, its cost, and all its orders."""
    draw, index = np.arange(costs.shape[1]), costs.argmin(0)
    alike = codes == codes[index, draw]
    return (alike & (costs < INF)).argmax(0), costs[index, draw], alike


def _largest_set(h: np.ndarray, sinr: float) -> tuple[np.ndarray, np.ndarray]:
    _, users, draws = h.shape
    draw, beam = np.arange(draws), np.arange(BEAM)[:, None]
    tokens = np.random.default_rng(0).integers(2**32, size=(users, 1, 1), dtype=np.uint32)
    vectors, rank = h[:, :, None], np.full((users, 1, draws), INF)
    det, code = np.ones((1, draws), np.float32), np.zeros((1, draws), np.uint32)
    best_rank, best_det = rank[:, 0], det[0]
    for size in range(users):
        power, width = _power(vectors), len(det)
        dets = np.where((power >= sinr) & (rank == INF), det * (1 + power), INF).reshape(-1, draws)
        codes = (code + tokens).reshape(-1, draws)
        top, value, _ = _least_set(np.where(dets < INF, -dets, INF), codes)
        if not (found := value < INF).any():
            break
        larger = rank[:, top % width, draw]
        larger[top // width, draw] = size
        best_rank, best_det = np.where(found, larger, best_rank), np.where(found, -value, best_det)

        index, det = np.empty((BEAM, draws), int), np.empty((BEAM, draws), np.float32)
        for place in range(BEAM):
            index[place], det[place], alike = _least_set(dets, codes)
            dets[alike] = INF
        new, parent = np.divmod(index, width)
        vectors, rank, code = vectors[:, :, parent, draw], rank[:, parent, draw], codes[index, draw]
        rank[new, beam, draw] = size
        vectors = _whitened(np.ascontiguousarray(vectors), vectors[:, new, beam, draw])
    return best_rank, best_det


def _priced(h: np.ndarray, needed: float, rank: np.ndarray, free: np.ndarray, steps: int) -> tuple:
    draw, power = np.arange(h.shape[2]), _power(h)
    waiting, new_rank, place = rank < INF, np.full_like(rank, INF), np.zeros_like(rank)
    det, shortfall, offered = ONE, ONE, np.maximum(needed / (1 + power), 1)
    for step in range(steps):
        member = np.where(waiting, np.where(free, power, rank), INF).argmin(0)
        joins = waiting[member, draw]
        own, before = power[member, draw] * joins, 1 + power
        h = _whitened(h, h[:, member, draw] * joins)
        power, lack = _power(h), needed / (1 + own) * joins
        det, shortfall, inverse = det * (1 + own), shortfall * np.maximum(lack, 1), 1 / (1 + power)
        first = shortfall * np.maximum(needed * inverse, 1)
        behind = offered * np.maximum(lack * before * inverse, 1)
        offered, place[first <= behind] = np.minimum(first, behind), step + 1
        waiting[member, draw], new_rank[member[joins], draw[joins]] = False, step
    return power, new_rank, det, offered, place


def _scheduled(h: np.ndarray, sinr: float) -> tuple[np.ndarray, np.ndarray]:
    rank, best_det = _largest_set(h, sinr)
    mask, joined, user = rank < INF, -1 - rank, np.arange(len(rank))[:, None]
    count, draw = mask.sum(0), np.arange(len(best_det))
    for turn in range(count.max() + FREE_SWAPS):
        free, leaves = turn >= count, user == np.where(rank < INF, joined, INF).argmin(0)
        priced = _priced(h, 1 + sinr, np.where(leaves, INF, rank), free, count.max() - 1)
        power, rest, det, offered, place = priced
        gains = np.where((rest == INF) & (offered == 1), 1 + power, 0)
        merits = np.where(free, ((rest == INF) & ~leaves) * (1 + power) / offered**2, gains)
        strongest, new = gains.argmax(0), merits.argmax(0)
        det = det * gains[strongest, draw]
        better = (det > best_det) & (count > 0) & (turn < count + FREE_SWAPS)
        best_det = np.where(better, det, best_det)
        mask = np.where(better, (rest < INF) | (user == strongest), mask)
        moves = merits[new, draw] > 0
        joined[np.where(moves, user == new, leaves)] = turn
        rank = np.where(moves, np.where(user == new, place - 0.5, rest), rank)
    return np.log2(best_det), mask.T


def schedule(h: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The sum rates and masks for `h` of (draws, users, antennas)."""
    size = max(64, _BLOCK_ELEMENTS // h[0].size)
    blocks = (np.ascontiguousarray(h[at : at + size].T) for at in range(0, len(h), size))
    found = zip(*(_scheduled(block, 2**rate - 1) for block in blocks), strict=True)
    return tuple(map(np.concatenate, found))
