"""Shadowed-Rician parameters by maximum likelihood, with profile-likelihood intervals.

Intervals from the curvature at the maximum would mislead here: Ω = 0 with any m, and m = 1 with
any split of the power, are all the same Rayleigh channel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import Values, concrete_value, float_dtype, is_traced, per_user
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.blocks import each_row, each_search
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.domains import NON_NEGATIVE
from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.intervals import Z95
from hstc_jax._fading.inversion import log_density, shape_of
from hstc_jax.channel._fading import ShadowedRician

_MAX_TURNS = 150
_PATIENCE = 8


class _Descent(NamedTuple):
    best: Array
    loss: Array
    slope: Array
    trial: Array
    hessian: Array
    radius: Array
    stalled: Array
    turns: Array


def _updated(hessian: Array, step: Array, rise: Array) -> Array:
    """Powell's damped BFGS update, which stays positive definite where the function is not."""
    expected = (hessian * step[None]).sum(1)
    assumed, seen = (expected * step).sum(), (rise * step).sum()
    trust = jnp.where(seen < 0.2 * assumed, divide(0.8 * assumed, assumed - seen), 1)
    rise = trust * rise + (1 - trust) * expected
    gained = jnp.outer(rise, divide(rise, jnp.maximum(seen, 0.2 * assumed)))
    new = hessian + gained - jnp.outer(expected, divide(expected, assumed))
    return jnp.where(jnp.isfinite(new).all(), new, hessian)


def _newton_step(slope: Array, hessian: Array, free: Array) -> Array:
    """In the `free` parameters, by Cramer's rule. Rounding must not make the matrix singular."""
    own = jnp.eye(3, dtype=bool)
    scale = jnp.where(free, lax.rsqrt(jnp.abs(jnp.where(own, hessian, 0).sum(0))), 0)
    diagonal = 1 + 8 * jnp.finfo(slope.dtype).eps
    matrix = jnp.where(own, diagonal, hessian * jnp.outer(scale, scale))
    cofactors = jnp.cross(jnp.roll(matrix, -1, 0), jnp.roll(matrix, -2, 0))
    determinant = jnp.abs((matrix[0] * cofactors[0]).sum())
    return -scale * divide((cofactors * (scale * slope)[None]).sum(1), determinant)


def minimise(
    loss: Callable[[Array], Array],
    start: Array,
    box: tuple[Array, Array],
    enough: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """The best of three parameters in a box and their loss, by BFGS in a trust region.

    It ends once several turns have gained less than `enough`, and takes none if it is not `wanted`.
    An optimiser with a line search would compile the function a second time, and that is most of
    what a first fit waits for.
    """

    def turn(old: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(loss)(old.trial)
        moved, better = old.trial - old.best, value < old.loss
        hessian = _updated(old.hessian, moved, gradient - old.slope)
        pairs = zip((old.trial, value, gradient), old[:3], strict=True)
        best, least, slope = (jnp.where(better, *pair) for pair in pairs)
        radius = jnp.where(better, jnp.minimum(3 * old.radius, 1), 0.4 * jnp.abs(moved).max())
        step = _newton_step(slope, hessian, jnp.where(slope > 0, best > box[0], best < box[1]))
        trial = jnp.clip(best + step * jnp.fmin(divide(radius, jnp.abs(step).max()), 1), *box)
        stalled = jnp.where(least < old.loss - enough, 0, old.stalled + 1)
        return _Descent(best, least, slope, trial, hessian, radius, stalled, old.turns + 1)

    one, none = jnp.ones_like(start[0]), jnp.zeros_like(start[0], jnp.int32)
    hessian = 0.1 * one * jnp.eye(3, dtype=start.dtype)
    stalled = jnp.where(wanted, none, _PATIENCE)
    first = _Descent(start, jnp.inf * one, 0 * start, start, hessian, one, stalled, none)
    end = lax.while_loop(lambda s: (s.stalled < _PATIENCE) & (s.turns < _MAX_TURNS), turn, first)
    return end.best, end.loss


MIN_SAMPLES = 20
# The search's range in b0, m and Ω, with the mean power as the unit.
_LOWEST, _HIGHEST = np.log([1e-5, 0.1, 1e-5]), np.log([5, 1000, 10])
_HIGHEST_START = np.log([5, 25, 10])
_STARTS = np.log(
    [
        (0.4, 0.5, 0.2),
        (0.4, 10, 0.2),
        (0.1, 0.6, 0.8),
        (0.1, 3, 0.8),
        (0.1, 50, 0.8),
        (0.005, 3, 0.99),
    ]
)
_NODES = 64
_NUMBERS_PER_FIT = 2**16
_PROFILE_STEPS = 30
_CLOSE_ENOUGH = 0.02  # standard deviations from the 95% level
_WIDEST_PINNED = 10
_TWO_PARAMETERS_95 = -2 * math.log(0.05)  # of chi-squared; Rayleigh fading has two fewer


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FadingFit:
    """The shadowed-Rician parameters that `fit_shadowed_rician` estimated from samples.

    `low`, `high` and `pinned` each have the attributes `b0`, `m` and `omega`, of shape (...).

    Attributes:
        fading: the fitted `ShadowedRician`.
        low: the lower end of each parameter's 95% interval, or 0 where the data set no limit.
        high: the upper end, or inf where the data set no limit.
        pinned: whether that interval spans less than a factor of 10.
        log_likelihood: (...) that of the samples under `fading`.
    """

    fading: ShadowedRician
    low: ShadowedRician
    high: ShadowedRician
    pinned: ShadowedRician
    log_likelihood: Array


def fit_shadowed_rician(gain: Values) -> FadingFit:
    """Fit a shadowed-Rician distribution to measured power gains, by maximum likelihood.

    The search covers m from 0.1 to 1000, and the intervals come from the profile likelihood. Past
    100,000 samples, use float64. The fit has no derivative in its samples.

    Args:
        gain: (..., samples) independent linear power gains, 20 or more. Replace any that were
            rounded to 0 by a quarter of the rounding step, or the fit overstates deep fades.

    Returns:
        A `FadingFit` of shape (...).

    Example:
        >>> import jax
        >>> from hstc_jax import channel
        >>> gain = channel.AVERAGE.sample(jax.random.key(0), 5000)
        >>> print(f"{channel.fit_shadowed_rician(gain).fading.mean:.1f}")
        1.1
    """
    gain = per_user("gain", gain, float_dtype(gain), NON_NEGATIVE)
    if gain.shape[-1] < MIN_SAMPLES:
        raise ValueError(f"a fit needs {MIN_SAMPLES} samples or more, not {gain.shape[-1]}")
    if not is_traced(gain) and concrete_value(lambda x: (x.max(-1) == x.min(-1)).any(), gain):
        raise ValueError("the samples of gain are all equal, so there is no fading to fit")
    weights, points, mean = _compressed(lax.stop_gradient(gain))
    fit = _fit_all(weights, points, mean, jnp.asarray(gain.shape[-1], gain.dtype))
    return refuse_derivative("fit_shadowed_rician has no derivative in its samples", fit, gain)


@batched_jit(core_ndim=(1,))
def _compressed(gain: Array) -> tuple[Array, Array, Array]:
    """Weights at Chebyshev points, whose weighted sum of any smooth function is its sample mean.

    So the search costs the same for any number of samples.
    """
    angles = math.pi * (np.arange(_NODES) + 0.5) / _NODES

    def of_row(gain: Array) -> tuple[Array, Array, Array]:
        mean = jnp.where(NON_NEGATIVE.holds(gain).all(), gain.mean(), jnp.nan)
        floor = 1e-3 * jnp.exp(jnp.log(gain / mean + 1e-6).mean())
        u = log(divide(gain, mean) + floor)
        centre, half = 0.5 * (u.max() + u.min()), 0.5 * (u.max() - u.min())
        angle = jnp.arccos(jnp.clip(divide(u - centre, half), -1, 1))
        moments = lax.map(lambda j: jnp.cos(j * angle).mean(), jnp.arange(1, _NODES, dtype=u.dtype))
        cosines = jnp.asarray(np.cos(np.outer(np.arange(1, _NODES), angles)), u.dtype)
        weights = (1 + 2 * (moments[:, None] * cosines).sum(0)) * (1 / _NODES)
        points = exp(centre + half * jnp.asarray(np.cos(angles), u.dtype)) - floor
        return weights, jnp.maximum(points, 0), mean

    return jnp.vectorize(of_row, signature="(n)->(k),(k),()")(gain)


class _Search(NamedTuple):
    """The best fit, and for each end of each interval the distances and scores that bracket it."""

    best: Array
    least: Array
    inside: Array
    inside_score: Array
    outside: Array
    outside_score: Array


def _crossing(search: _Search, margin: float) -> Array:
    along = (Z95 - search.inside_score) / (search.outside_score - search.inside_score)
    return search.inside + jnp.clip(along, margin, 1 - margin) * (search.outside - search.inside)


def _fit(weights: Array, points: Array, count: Array) -> tuple[Array, Array, Array, Array]:
    """The log parameters, their lower and upper limits, and the mean negative log-likelihood."""
    lowest, highest, starts = (jnp.asarray(x, count.dtype) for x in (_LOWEST, _HIGHEST, _STARTS))
    held = jnp.tile(jnp.eye(3, dtype=bool), (2, 1))
    sign = jnp.repeat(jnp.asarray([-1, 1], count.dtype), 3)

    def loss(logs: Array) -> Array:
        b0, m, omega = (jnp.broadcast_to(x, points.shape) for x in exp(logs))
        densities = log_density(divide(points, 2 * b0), shape_of(m, divide(omega, 2 * b0)))
        return -(weights * (densities - log(2 * b0))).sum()

    def solve(start: Array, fixed: Array, wanted: Array) -> tuple[Array, Array]:
        box = jnp.where(fixed, start, lowest), jnp.where(fixed, start, highest)
        # The likelihood is nearly flat at large m, so no search starts there.
        start = jnp.clip(jnp.minimum(start, jnp.asarray(_HIGHEST_START, start.dtype)), *box)
        return minimise(loss, start, box, 1e-4 / count, wanted)

    def probe(search: _Search, first: Array) -> tuple[_Search, Array]:
        """The first round tries six starts, and later ones the six ends: one solver compiles."""
        best = jnp.tile(search.best, 2)
        room = sign * (jnp.concatenate([lowest, highest]) - best)
        growth = jnp.clip(1.1 * Z95 / search.inside_score, 1.3, 8)
        farther = jnp.where(search.inside > 0, search.inside * growth, 4 / jnp.sqrt(count))
        distance = jnp.where(
            jnp.isinf(search.outside), jnp.minimum(farther, room), _crossing(search, 0.05)
        )
        moved = jnp.where(held, (best + sign * distance)[:, None], search.best[None])
        miss = jnp.minimum(Z95 - search.inside_score, search.outside_score - Z95)
        wanted = first | jnp.where(
            jnp.isinf(search.outside), search.inside < room, miss > _CLOSE_ENOUGH
        )
        found, losses = each_row(solve, jnp.where(first, starts, moved), held & ~first, wanted)
        score = jnp.sqrt(2 * count * jnp.clip(losses - search.least, 0, 1e6))
        inside, outside = wanted & ~first & (score < Z95), wanted & ~first & (score >= Z95)
        return _Search(
            jnp.where(first, found[losses.argmin()], search.best),
            jnp.where(first, losses.min(), search.least),
            jnp.where(inside, distance, search.inside),
            jnp.where(inside, score, search.inside_score),
            jnp.where(outside, distance, search.outside),
            jnp.where(outside, score, search.outside_score),
        ), jnp.where((wanted & ~first & (score < Z95 + _CLOSE_ENOUGH))[:, None], found, jnp.nan)

    start = _Search(starts[0], 0 * count, 0 * sign, 0 * sign, jnp.inf + sign, jnp.inf + sign)
    end, plausible = lax.scan(probe, start, jnp.arange(_PROFILE_STEPS + 1) == 0)
    low, high = (
        jnp.tile(end.best, 2) + sign * jnp.where(jnp.isinf(end.outside), jnp.inf, _crossing(end, 0))
    ).reshape(2, 3)
    # A search along one parameter can stall on the flat ridge in m that another has followed.
    low = jnp.fmin(low, jnp.nanmin(plausible, axis=(0, 1)))
    high = jnp.fmax(high, jnp.nanmax(plausible, axis=(0, 1)))

    # If Rayleigh fading (whose loss is 1) fits, so does every set of parameters that gives it.
    rayleigh_fits = 2 * count * (1 - end.least) < _TWO_PARAMETERS_95
    whole_family = jnp.log(jnp.asarray([0.5, jnp.inf, 1], count.dtype))
    whole_family += Z95 / jnp.sqrt(count)  # the mean power is itself uncertain
    low = jnp.where(rayleigh_fits, -jnp.inf, low)
    return end.best, low, jnp.where(rayleigh_fits, jnp.maximum(high, whole_family), high), end.least


@batched_jit(core_ndim=(1, 1, 0, 0))
def _fit_all(weights: Array, points: Array, mean: Array, count: Array) -> FadingFit:
    rows = (weights.reshape(-1, _NODES), points.reshape(-1, _NODES), jnp.full(mean.size, count))
    *logs, loss = each_search(_fit, _NUMBERS_PER_FIT, *rows)
    unit = jnp.stack([mean, 1 + 0 * mean, mean])
    best, low, high = (exp(x.T).reshape(unit.shape) * unit for x in logs)
    fields = (best, low, high, high < _WIDEST_PINNED * low)
    log_likelihood = -count * (loss.reshape(mean.shape) + log(mean))
    fading, *others = (ShadowedRician._unchecked(*x) for x in fields)
    return FadingFit(fading, others[0], others[1], others[2], log_likelihood)
