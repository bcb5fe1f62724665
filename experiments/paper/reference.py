"""Algorithms 1 and 2 as the paper loops them, with their corrections, in plain Python."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

MAX_NODES = 200_000


class Outcome(NamedTuple):
    """`schedule` holds SNRs in decoding order: none if there is no way, None at the cap."""

    schedule: tuple[float, ...] | None
    steps: int


def backtracking_gius(
    snr: Sequence[float], rate: float, count: int, max_nodes: int = MAX_NODES
) -> Outcome:
    """Depth-first search, which reserves room for the weakest servable users still to come."""
    target = math.expm1(rate * math.log(2))
    users = sorted(s for s in snr if s >= target)
    reserve = [0.0, *itertools.accumulate(users)]
    path: list[tuple[int, float]] = []
    below, budget, nodes = len(users), math.inf, 0
    while len(path) < count:
        limit = budget - 1 - reserve[count - len(path) - 1]
        index = bisect.bisect_right(users, limit, hi=below) - 1
        if index < 0 and not path:
            return Outcome((), nodes)
        if index < 0:
            below, budget = path.pop()
            continue
        nodes += 1
        if nodes > max_nodes:
            return Outcome(None, max_nodes)
        path.append((index, budget))
        below, budget = index, min(budget - users[index], users[index] / target)
    return Outcome(tuple(users[index] for index, _ in path), nodes)


def looping_lbus(snr: Sequence[float], rate: float, count: int) -> Outcome:
    """Try last users from the strongest allowed down, until the weakest chain fits above one."""
    target = math.expm1(rate * math.log(2))
    *users, first = sorted(snr)
    if count < 2:
        return Outcome((first,)[:count], 1)
    ceiling, steps = first / (target * (1 + target) ** (count - 2)) - 1, 0
    for index in reversed(range(bisect.bisect_right(users, ceiling))):
        chain, total = [users[index]], users[index]
        while len(chain) < count - 1:
            steps += 1
            index = bisect.bisect_left(users, target * (1 + total), lo=index + 1)
            if index == len(users):
                break
            chain.append(users[index])
            total += users[index]
        if len(chain) == count - 1 and first >= target * (1 + total):
            return Outcome((first, *reversed(chain)), steps + 1)
    return Outcome((), steps)
