"""How often `estimate_outage`'s intervals cover the truth. `make test-intervals` runs it all.

In each setting, two users at a rate of 1 bring half the outage each, so that the last one's exact
term can hide an error in the first's.
"""

import functools
import itertools
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from hstc_jax import cdi, channel
from tests.oracles import steady_users as oracle

LAWS = {
    "m": (channel.Nakagami, oracle.nakagami),
    "k": (channel.Rician, oracle.rician),
    "Rayleigh": (lambda _: None, oracle.nakagami),
    "own m": (lambda m: Own(m[0]), oracle.nakagami),
}


class Own(NamedTuple):
    """Nakagami fading as a user's own law, which cannot be tilted."""

    m: Any
    mean: Any = 1.0

    def sample(self, key, shape):
        return channel.Nakagami(self.m).sample(key, shape)

    def cdf(self, x):
        return channel.Nakagami(self.m).cdf(x)


class Setting(NamedTuple):
    law: str
    shapes: tuple[float, float]
    blocks: int
    outage: float
    trials: int

    @property
    def repeats(self):
        return 400 if self.trials == 1000 or self.trials * self.blocks <= 20_000 else 200


@functools.cache
def means_and_truth(law, shapes, blocks, outage):
    theirs = LAWS[law][1]
    means = oracle.balanced_means(theirs, shapes, outage, blocks)
    return means, oracle.outage(*map(theirs, shapes, means), 1, blocks)


def measure(setting, seed=0):
    """Which repeats were flagged, which covered the truth, and their mean and median errors."""
    means, truth = means_and_truth(*setting[:4])
    model = {"user_fading": LAWS[setting.law][0](np.float32(setting.shapes))}
    model |= {"trials": setting.trials, "num_blocks": setting.blocks}
    keys = jax.random.split(jax.random.key(seed), setting.repeats)
    found = jax.device_get(
        jax.lax.map(lambda key: cdi.estimate_outage(key, means, np.float32(1), **model), keys)
    )
    covered = (found.low <= truth) & (truth <= found.high)
    bias = found.estimate.mean() / truth - 1
    return found.undersampled, covered, bias, np.median(found.stderr) / truth


def grid():
    nakagami = [("m", x) for x in [(32, 4), (32, 32), (16, 1), (2, 32)]]
    ours = [*nakagami, *(("k", x) for x in [(200, 10), (200, 200), (20, 0)]), ("Rayleigh", (1, 1))]
    own, few = [("own m", (m, m)) for m in (2, 8, 32)], [ours[0], ours[4], ours[-1]]
    for laws, *others in [
        (ours + own, [1], [1e-2, 1e-6, 1e-11], [1000, 10_000]),
        (ours + own, [1], [1e-11], [100_000]),
        (ours, [2, 4], [1e-4, 1e-11], [1000]),
        (ours, [2, 4], [1e-11], [10_000]),
        (own, [2, 8], [1e-4, 1e-11], [1000]),
        (few, [3], [1e-11], [100_000]),
        (few, [16], [1e-4, 1e-11], [1000]),
        (few, [64], [1e-11], [1000]),
        (few[-1:], [32, 64], [1e-6], [10_000]),
        (few[-1:], [64], [1e-11], [100_000]),
    ]:
        yield from (Setting(*law, *rest) for law, *rest in itertools.product(laws, *others))


if __name__ == "__main__":
    failures = 0
    for setting in grid():
        flagged, covered, bias, error = measure(setting, seed=27)
        share = covered[~flagged].mean() if not flagged.all() else np.nan
        failures += share < 0.9
        print(
            f"{tuple(setting)!s:46} flagged {flagged.mean():4.0%}, the others cover {share:6.1%}, "
            f"all {covered.mean():6.1%}; bias {bias:+.2%}, standard error {error:.2%}",
            flush=True,
        )
    sys.exit(failures and f"{failures} settings cover less than 90%")
