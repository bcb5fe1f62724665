"""The estimated gradient against exact values and against the oracle's finite differences.

`python -m tests.system.gradients` prints its error and its intervals' coverage over a spread of
systems, and fails if one misses its aim at an outage near 0.1.
"""

import sys

import jax
import numpy as np

from tests.oracles import systems as oracle
from tests.system.assumptions import build, for_users, rate_for, settings_of, targets_of

MEANS, ORDER = np.array([150.0, 40.0, 12.0]), [0, 1, 2]
SYSTEMS = [
    "antennas",
    "blocks",
    "antennas+blocks",
    "rician+correlated",
    "joint",
    "antennas+joint",
    "nakagami+amplify",
    "receiver+fixed_gain+blocks",
    "antennas+best_order+relays",
    "strongest_first+direct",
    "own_law+strongest_first+weights",
    "ageing+beams+antennas",
]
STEP = 0.04  # in the log of a field


def _scaled(settings, means, rate, field, factor):
    """A field is "rate", a user's index, "power", or another setting."""
    if field == "rate":
        return settings, means, rate * factor
    if isinstance(field, int):
        return settings, means * np.where(np.arange(len(means)) == field, factor, 1), rate
    if field == "power":
        return settings | {"link": (settings["link"][0], settings["link"][1] * factor)}, means, rate
    if field in ("fading", "interference"):
        at = int(field == "fading")
        changed = [x * factor if i == at else x for i, x in enumerate(settings[field])]
        return settings | {field: changed}, means, rate
    return settings | {field: settings[field] * factor}, means, rate


def by_differences(settings, rate, fields, trials, means=MEANS, step=STEP):
    """The oracle's slopes in the logs of the fields, on shared draws, and their standard errors."""

    def lost(seed, *moved):
        own, snr, target = _scaled(settings, means, rate, *moved)
        fades = oracle.sample(np.random.default_rng(seed), own, snr, min(trials, 100_000))[1:]
        targets = targets_of(own, target, len(snr))
        return 1.0 - oracle.decode(own, *fades, ORDER, snr, targets)[1].all(1)

    def of_field(field):
        half = step / 3 if field in ("rate", "correlation", "antenna_correlation") else step
        seeds = range(-(-trials // 100_000))
        each = [lost(x, field, np.exp(half)) - lost(x, field, np.exp(-half)) for x in seeds]
        slopes = np.concatenate(each) / (2 * half)
        return slopes.mean(), slopes.std() / len(slopes) ** 0.5

    return np.transpose([of_field(field) for field in fields])


def in_logs(net, slopes, settings, fields):
    """Our slopes in those fields. The oracle's direct link has the square roots of the means."""

    def of_path(path, slope, field, exponent):
        if isinstance(field, int):
            return exponent * (path.users.mean_snr * slope.users.mean_snr)[field]
        name = {"nakagami": "m", "rician": "k"}.get(settings.get("fading", [None])[0])
        places = {"rate": "users.rate", "power": "link.power", "fading": f"users.fading.{name}"}
        places |= {
            "interference": "relay.interference.mean_inr",
            "correlation": "users.correlation",
        }
        places |= {"antenna_correlation": "relay.antenna_correlation"}
        for name in places.get(field, f"relay.receiver.{field}").split("."):
            path, slope = getattr(path, name), getattr(slope, name)
        return np.sum(path * slope)

    paths = list(zip(net.paths, slopes.paths, (1, 0.5), strict=False))
    return np.array([sum(of_path(x, y, field, z) for x, y, z in paths) for field in fields])


def _replicated(net, settings, fields, trials, seeds):
    """Gradients by `jax.grad`, and the limits of `estimate_gradient`, for each seed."""

    @jax.jit
    def slopes(net, key):
        return jax.grad(lambda x: x.estimate_outage(key, trials=trials).estimate)(net)

    keys = jax.random.split(jax.random.key(7), 2 * seeds)
    found = [in_logs(net, slopes(net, key), settings, fields) for key in keys[:seeds]]
    each = [net.estimate_gradient(key, trials=trials) for key in keys[seeds:]]
    limits = [[in_logs(net, y, settings, fields) for y in (x.low, x.high)] for x in each]
    return np.array(found), np.array(limits), np.mean([x.undersampled for x in each])


def _errors(found, truth):
    return np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth)


def common(name, trials=400_000, seeds=40):
    """The means' slopes against the oracle, whose own error is too large to test intervals by.

    Those are tested against the mean of the other seeds' gradients.
    """
    settings = for_users(settings_of(name), len(MEANS))
    rate = rate_for(settings, MEANS, ORDER, outage=0.1)
    fields = [0, 1, 2, "rate", *["power"] * ("link" in settings)]
    found, limits, _ = _replicated(build(settings, MEANS, rate), settings, fields, trials, seeds)
    (truth, stderr), mean = by_differences(settings, rate, fields, 1_500_000), found.mean(0)
    errors = _errors(found[:, :3], truth[:3])
    sigmas = abs(mean - truth) / np.hypot(stderr, found.std(0) / seeds**0.5)
    # A direct link's fields are sums over the paths, whose limits do not add.
    covered = ((limits[:, 0] <= mean) & (mean <= limits[:, 1])).mean()
    words = f"error {errors.mean():.1%}, at most {errors.max():.1%}; the oracle's own "
    words += f"{np.linalg.norm(stderr[:3]) / np.linalg.norm(truth[:3]):.1%}; off by "
    words += f"{sigmas.max():.1f} standard errors; intervals cover {covered:.0%}"
    return words, errors.mean() <= 0.05 and sigmas.max() < 4 and covered > 0.88


def main(names):
    missed = 0
    for name in names:
        words, is_good = common(name)
        print(f"{name}: {words}{'' if is_good else ' MISSED'}", flush=True)
        missed += not is_good
        jax.clear_caches()
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:] or SYSTEMS)))
