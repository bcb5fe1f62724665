"""Each fading distribution's best fit to some samples, and where the samples depart from it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

# Kolmogorov's statistic passes this once in a thousand samples, and less often after a fit.
_BODY_LEVEL = 1.95
_TAIL_LEVEL = 0.03  # the probability of a false alarm in the lower tail, before fitting lessens it
_TAIL_SHARE = 0.1
_LEAST_TAIL_FACTOR = 1.2  # an outage that is right to 20% is not worth a warning
_COARSEST_DB, _COARSEST_SHARE = 2.0, 0.2  # wider gaps between values are not put down to rounding
_SPREAD_LEVEL, _LEAST_SPREAD_FACTOR = 0.001, 1.5
_MIN_FOR_A_SPREAD = 10  # fewer can all round to one value
_RANKS = 200
_MAX_SHAPE = 1e4


@dataclass(frozen=True)
class Law:
    """A fitted distribution. `parameters` leaves out the mean, unless they set it between them."""

    name: str
    parameters: dict[str, float]
    log_likelihood: float
    cdf: Callable[[np.ndarray], np.ndarray]

    def __str__(self) -> str:
        shown = ", ".join(f"{name} = {value:.3g}" for name, value in self.parameters.items())
        return f"{self.name} ({shown})" if shown else self.name


@dataclass(frozen=True)
class Ranked:
    """Samples in rising order. Before rounding, the k-th was from `low[k]` to `high[k]`.

    `slack` is how far their CDF may be from the distribution's through dividing by estimated means.
    """

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    slack: float = 0.0

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """Enough ranks to trace the CDF, on a linear and on a log axis."""
        count = len(self.values)
        spread = [np.geomspace(1, count, _RANKS), np.linspace(1, count, _RANKS)]
        return np.unique(np.concatenate(spread).round().astype(int))


def ranked(samples: np.ndarray, means: np.ndarray | float = 1.0, slack: float = 0.0) -> Ranked:
    """The samples over their `means`. Receivers round, so the least gap is taken as their step.

    A 0 becomes the middle of the range that rounds to it.
    """
    distinct = np.unique(samples)
    positive = distinct[distinct > 0]
    ratio = np.min(positive[1:] / positive[:-1], initial=10 ** (_COARSEST_DB / 10)) ** 0.5
    gap = np.min(np.diff(distinct), initial=_COARSEST_SHARE * samples.mean()) / 2
    low = np.maximum(np.minimum(samples / ratio, samples - gap), 0)
    high = np.maximum(samples * ratio, samples + gap)
    values = np.where(samples > 0, samples, gap / 2)
    return Ranked(np.sort(values / means), np.sort(low / means), np.sort(high / means), slack)


def rayleigh(x: np.ndarray) -> Law:
    mean = x.mean()
    return Law("Rayleigh", {}, -len(x) * (1 + np.log(mean)), lambda y: -np.expm1(-y / mean))


def nakagami(x: np.ndarray) -> Law:
    mean = x.mean()
    mean_log = np.log(x / mean).mean()

    def density(m: float) -> float:
        return m * np.log(m) - special.gammaln(m) + (m - 1) * mean_log - m - np.log(mean)

    m = _best(density, 0.5)
    return Law(
        "Nakagami", {"m": m}, len(x) * density(m), lambda y: special.gammainc(m, m * y / mean)
    )


def rician(x: np.ndarray) -> Law:
    mean = x.mean()
    amplitude = np.sqrt(x / mean)

    def density(k: float) -> float:
        z = 2 * np.sqrt(k * (1 + k)) * amplitude
        return (np.log(special.i0e(z)) + z).mean() - 2 * k - 1 + np.log((1 + k) / mean)

    def cdf(y: np.ndarray) -> np.ndarray:
        return special.chndtr(2 * (1 + k) * y / mean, 2, 2 * k)

    k = _best(density, 1e-3)
    return Law("Rician", {"k": k}, len(x) * density(k), cdf)


def _best(density: Callable[[float], float], least: float) -> float:
    """The shape with the highest mean log density. Each distribution's has one peak."""
    found = optimize.minimize_scalar(
        lambda log: -density(np.exp(log)), bounds=np.log([least, _MAX_SHAPE]), method="bounded"
    )
    return float(np.exp(found.x))


def information_criterion(law: Law, samples: Ranked) -> float:
    """Schwarz's, which prefers the simpler of two distributions that fit alike. Lower is better."""
    shapes = min(len(law.parameters), 2)  # the three of shadowed-Rician fading include the mean
    return (1 + shapes) * np.log(len(samples.values)) - 2 * law.log_likelihood


def misfits(law: Law, samples: Ranked) -> list[str]:
    """How the samples plainly depart from the fading, in their body and in their lower tail."""
    count, name = len(samples.values), law.name.replace(" ", "-")
    found, points = [], samples.values[samples.ranks - 1]
    expected = law.cdf(points)
    least = np.searchsorted(samples.high, points, "right") / count
    most = np.searchsorted(samples.low, points, "right") / count
    distance = np.maximum(least - expected, expected - most).max()
    if distance > _BODY_LEVEL / count**0.5 + samples.slack:
        found.append(
            f"the samples do not follow {name} fading: their CDF is off by up to {distance:.2f}"
        )
    if tail := _tail_misfit(law, samples):
        level, seen, expected_count = tail
        found.append(
            f"the lower tail, which decides outage, does not follow {name} fading: the fit expects "
            f"{expected_count:.3g} of {count:,} samples below {10 * np.log10(level):.1f} dB"
            f"{' of their mean' * (samples.slack > 0)} and there are {seen:,}, so it "
            f"{'under' if seen > expected_count else 'over'}states small outages"
        )
    return found


def groups_unlike_rayleigh(relative: np.ndarray, group: np.ndarray, names: np.ndarray) -> list[str]:
    """Bartlett's test on each group's samples over their mean, as pooling can hide a steady one."""
    counts = np.bincount(group)
    freedom = np.maximum(counts - 1, 1)
    statistic = -2 * np.bincount(group, np.log(relative)) / (1 + (counts + 1) / (6 * counts))
    statistic = np.maximum(statistic, 0)
    tails = special.chdtr(freedom, statistic), special.chdtrc(freedom, statistic)
    probability, spread = 2 * np.minimum(*tails), statistic / freedom
    is_far = (spread < 1 / _LEAST_SPREAD_FACTOR) | (spread > _LEAST_SPREAD_FACTOR)
    unlike = is_far & (probability * len(counts) < _SPREAD_LEVEL) & (counts >= _MIN_FOR_A_SPREAD)
    if not unlike.any():
        return []
    first = unlike.argmax()
    how = "less" if statistic[first] < freedom[first] else "more"
    return [
        f"the samples of {unlike.sum():,} of the means do not follow Rayleigh fading: those of "
        f"{names[first]!r} vary far {how}, so an outage from this fit may be far off"
    ]


def _tail_misfit(law: Law, samples: Ranked) -> tuple[float, int, float] | None:
    """The level at which the count below it is least likely, that count, and the distribution's.

    The distribution's CDF at the k-th of n samples is Beta(k, n + 1 − k). Ranks 1, 2, 4, … are
    tested on both sides, and share the probability of a false alarm.
    """
    count = len(samples.values)
    ranks = 2 ** np.arange(int(np.log2(max(_TAIL_SHARE * count, 1))) + 1)
    levels = np.stack([samples.high[ranks - 1], samples.low[ranks - 1]])
    # In the shape of the body's points, so that a compiled distribution is compiled once.
    probabilities = law.cdf(np.resize(levels, max(samples.ranks.size, 2)))
    probabilities = probabilities[: levels.size].reshape(levels.shape)
    too_many = special.betainc(ranks, count + 1 - ranks, probabilities[0])
    too_few = special.betaincc(ranks, count + 1 - ranks, probabilities[1])
    expected = count * probabilities
    matters = ranks > _LEAST_TAIL_FACTOR * expected[0], expected[1] > _LEAST_TAIL_FACTOR * ranks
    surprise = np.where(matters, (too_many, too_few), 1)
    worst = np.unravel_index(surprise.argmin(), surprise.shape)
    if surprise[worst] * surprise.size > _TAIL_LEVEL:
        return None
    level = levels[worst]
    counted = np.searchsorted(samples.values, level, "right" if worst[0] == 0 else "left")
    return level, int(counted), expected[worst]
