"""The estimated gradient against exact values and against the oracle's finite differences.

`python -m tests.system.gradients` prints its error and its intervals' coverage over a spread of
systems, at outages near 0.1 and 1e-6. It fails if one misses its aim at 0.1, but for a known miss.
"""

import sys

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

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
# Its slopes all come from the window, and need more trials for 5%. The other aims hold for it.
NOISY = "own_law+strongest_first+weights"
TRIALS, SEEDS = 400_000, 20
STEP = 0.1  # in the log of a field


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


def by_differences(settings, rate, fields, trials, seed=0):
    """The oracle's slopes in the logs of the fields, on shared draws, and their standard errors."""

    def lost(*moved):
        own, snr, target = _scaled(settings, MEANS, rate, *moved)
        fades = oracle.sample(np.random.default_rng(seed), own, snr, trials)[1:]
        targets = targets_of(own, target, len(snr))
        return 1.0 - oracle.decode(own, *fades, ORDER, snr, targets)[1].all(1)

    def of_field(field):
        half = STEP / 4 if field in ("rate", "correlation", "antenna_correlation") else STEP
        if field == "rate" and settings.get("decoding") == "strongest_first":
            half = min(half, abs(np.log(rate)))  # the outage has a corner at R = 1
        slopes = (lost(field, np.exp(half)) - lost(field, np.exp(-half))) / (2 * half)
        return slopes.mean(), slopes.std() / trials**0.5

    return np.transpose([of_field(field) for field in fields])


def _until_sure(settings, rate, fields):
    """More trials, until the oracle's own error in the means' slopes is 1.5% or less."""
    each = []
    while True:
        each.append(by_differences(settings, rate, fields, 100_000, seed=len(each)))
        slopes, stderr = np.mean(each, 0) / [[1], [len(each) ** 0.5]]
        if np.linalg.norm(stderr[:3]) <= 0.015 * np.linalg.norm(slopes[:3]):
            return slopes, stderr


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


@jax.jit
def _estimate(net, key):
    return net.estimate_outage(key, trials=TRIALS)


@jax.jit
def _slopes(net, key):
    return jax.grad(lambda x: _estimate(x, key).estimate)(net)


def _replicated(net, settings, fields):
    """Gradients by `jax.grad` for each seed, and how `estimate_gradient` does with other seeds.

    No other evidence is exact enough to test an interval by, so each is tested against the mean of
    those gradients, in every field that has a slope.
    """
    keys = jax.random.split(jax.random.key(7), (2, SEEDS))
    slopes = [_slopes(net, key) for key in keys[0]]
    mean = np.mean([ravel_pytree(x)[0] for x in slopes], 0)
    each = [net.estimate_gradient(key, trials=TRIALS) for key in keys[1]]
    covered = [(ravel_pytree(x.low)[0] <= mean) & (mean <= ravel_pytree(x.high)[0]) for x in each]
    found = np.array([in_logs(net, x, settings, fields) for x in slopes])
    return found, np.mean(covered, 0)[mean != 0].mean(), np.mean([x.undersampled for x in each])


def _compared(settings, rate, fields, truth, stderr):
    """The error is that of the vector of slopes in the logs of the three means."""
    found, covered, flagged = _replicated(build(settings, MEANS, rate), settings, fields)
    size = np.linalg.norm(truth[:3])
    errors = np.linalg.norm((found - truth)[:, :3], axis=1) / size
    sigmas = (abs(found.mean(0) - truth) / np.hypot(stderr, found.std(0) / SEEDS**0.5)).max()
    words = (
        f"error {errors.mean():.1%}, at most {errors.max():.1%}; the evidence's own "
        f"{np.linalg.norm(stderr[:3]) / size:.1%}; off by {sigmas:.1f} standard errors; "
        f"intervals cover {covered:.0%}; undersampled {flagged:.0%}"
    )
    return words, errors.mean() <= 0.05, sigmas < 4 and covered > 0.88


def common(settings):
    rate = rate_for(settings, MEANS, ORDER, outage=0.1)
    fields = [0, 1, 2, "rate", *["power"] * ("link" in settings)]
    return _compared(settings, rate, fields, *_until_sure(settings, rate, fields))


def rare(settings, outage=1e-6, step=0.25):
    """The oracle cannot see so rare an outage, so the differences are of our own estimates.

    Each has keys of its own. The log of a rare outage is nearly straight in the logs of the means.
    """
    keys = iter(jax.random.split(jax.random.key(8), 200))
    rate, slope = rate_for(settings, MEANS, ORDER, outage=0.1), 4.0
    seen = 0.1
    for _ in range(8):
        change = np.clip(np.log(outage / seen) / slope, -3, 3)
        rate, before = float(rate * np.exp(change)), seen
        seen = max(float(_estimate(build(settings, MEANS, rate), next(keys)).estimate), 1e-12)
        slope = np.clip(np.log(seen / before) / change, 0.5, 20) if abs(change) > 0.2 else slope

    def log_outage(*moved):
        net = build(*_scaled(settings, MEANS, rate, *moved))
        found = np.array([_estimate(net, next(keys)).estimate for _ in range(10)], float)
        return np.log(found.mean()), found.std(ddof=1) / len(found) ** 0.5 / found.mean()

    middle = log_outage(0, 1.0)
    up, down = (
        np.transpose([log_outage(user, np.exp(x)) for user in range(3)]) for x in (step, -step)
    )
    truth = np.exp(middle[0]) * (up[0] - down[0]) / (2 * step)
    stderr = np.hypot(np.exp(middle[0]) * np.hypot(up[1], down[1]) / (2 * step), truth * middle[1])
    return f"{np.exp(middle[0]):.1e}: " + _compared(settings, rate, [0, 1, 2], truth, stderr)[0]


def main(names):
    missed = 0
    for name in names:
        settings = for_users(settings_of(name), len(MEANS))
        words, is_precise, is_sound = common(settings)
        print(f"{name} at 0.1: {words}{'' if is_precise and is_sound else ' MISSED'}", flush=True)
        print(f"{name} at {rare(settings)}", flush=True)
        missed += not (is_sound and (is_precise or name == NOISY))
        jax.clear_caches()
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:] or SYSTEMS)))
