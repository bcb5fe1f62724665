"""Schedules by plain enumeration in float64. Each is a tuple of SNRs in decoding order."""

import itertools
import math

SLACK = 1 - 1e-13


def decodable(schedule, rate):
    needed = math.expm1(rate * math.log(2)) * SLACK
    return all(snr >= needed * (1 + sum(schedule[k + 1 :])) for k, snr in enumerate(schedule))


def feasible(snr, rate, count, relay_snr=math.inf):
    if count * rate * SLACK > math.log2(1 + relay_snr):
        return []
    ranked = sorted((float(s) for s in snr), reverse=True)
    return [subset for subset in itertools.combinations(ranked, count) if decodable(subset, rate)]


def largest_feasible(snr, rate, relay_snr=math.inf):
    """Every feasible schedule of the largest size that has one."""
    found = [()]
    for count in range(1, len(snr) + 1):
        larger = feasible(snr, rate, count, relay_snr)
        if not larger:
            break
        found = larger
    return found


def sum_rate(schedule, relay_snr=math.inf):
    return math.log2(1 + min(sum(schedule), relay_snr))


def algorithm_2(snr, rate, count):
    """LBUS as the paper loops it, filling from the back and checking the first user."""
    first, *others = sorted((float(s) for s in snr), reverse=True)
    if count <= 1:
        return (first,)[:count]
    for position, last in enumerate(others):
        pool, tail = others[:position] + others[position + 1 :], (last,)
        while len(tail) < count - 1:
            fits = [s for s in pool if s >= tail[0] and decodable((s, *tail), rate)]
            if not fits:
                break
            pool.remove(min(fits))
            tail = (min(fits), *tail)
        if len(tail) == count - 1 and decodable((first, *tail), rate):
            return (first, *tail)
    raise AssertionError("no schedule of a feasible size")


def meets_targets(order, snr, targets, relay_snr=math.inf, slack=SLACK):
    """Whether both hops carry these users, decoded in this order."""
    later = 0
    for user in reversed(order):
        if not 0 < snr[user] >= math.expm1(targets[user] * math.log(2)) * slack * (1 + later):
            return False
        later += snr[user]
    return sum(targets[user] for user in order) * slack <= math.log2(1 + relay_snr)


def orders_by_size(snr, targets, relay_snr=math.inf):
    """Every feasible order of user indices, by its length. Any tail of one is feasible too."""
    found = [[()]]
    while found[-1]:
        longer = ((new, *tail) for tail in found[-1] for new in range(len(snr)) if new not in tail)
        found.append([order for order in longer if meets_targets(order, snr, targets, relay_snr)])
    return found[:-1]
