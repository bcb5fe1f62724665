"""How close `schedule` and `select` come to the best, for every pair of assumptions.

`python -m tests.system.quality schedule select` prints them all, and fails if any misses its aim.
"""

import sys

import jax
import numpy as np

from hstc_jax._solvers.select.paths import chosen_order, search_for
from tests.system.assumptions import ASSUMPTIONS, MIXES, PAIRS, build, rate_for, settings_of

USERS, GROUPS, SCHEDULED = 8, 8, 3
SYSTEMS = ["paper", *ASSUMPTIONS, *MIXES, *PAIRS]


def of_schedule(name, seed, draws=200):
    """The share of draws with enumeration's K, the mean sum rate over its, and its mean K."""
    settings, means = settings_of(name), np.geomspace(5, 80, USERS)
    net = build(settings, means, rate_for(settings, means, [7, 5, 3, 1], outage=0.9))
    fades = net.sample(jax.random.key(seed), draws)
    found, best = net.schedule(fades), net.schedule(fades, exhaustive=True)
    same = (found.num_scheduled == best.num_scheduled).mean()
    return same, found.sum_rate.mean() / best.sum_rate.mean(), best.num_scheduled.mean()


def of_select(name, seed, draws=8):
    """The mean outage over that of the best choice, and the latter.

    The best is by enumeration on more trials, and both are scored on other random numbers again.
    """
    settings, keys = settings_of(name), jax.random.split(jax.random.key(seed), 3)
    means = 10 ** np.random.default_rng(seed).uniform(0.5, 2.5, (draws, GROUPS))
    rate = rate_for(settings, np.geomspace(8, 200, GROUPS), [7, 5, 3], outage=0.1)
    net = build(settings, means, rate)
    model = net._paths()
    search = search_for(model, SCHEDULED)
    trials = 4 * max(search.trials)
    # These are the orders of `select`, whose own outages would take as long again to compile.
    found = chosen_order(model, None, keys[0], search)
    best = chosen_order(model, None, keys[1], search_for(model, SCHEDULED, True, trials))
    ours, least = (
        net.estimate_outage(keys[2], trials=8 * trials, order=x).estimate.mean()
        for x in (found, best)
    )
    return ours / least if least else 1.0, least


def main(methods, seed=5, names=SYSTEMS):
    missed = 0
    for name in names:
        for method in methods:
            if method == "schedule":
                same, ratio, count = of_schedule(name, seed)
                words, is_good = f"K on {same:.1%}, of {count:.1f}", same >= 0.95 and ratio >= 0.99
            else:
                ratio, least = of_select(name, seed)
                words, is_good = f"of {least:.2g}", ratio <= 1.05
            print(f"{name} {method}: {ratio:.4f} {words}{'' if is_good else ' MISSED'}", flush=True)
            missed += not is_good
        jax.clear_caches()
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
