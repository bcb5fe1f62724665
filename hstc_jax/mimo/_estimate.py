"""The outage under MMSE-SIC, by importance sampling.

A failure is charged to the last user whose own SINR fails. Given the later users, that SINR is
|G·z|² for a known G and a white z, and it is small either in a fade or along their interference.
So z is drawn from the distribution tilted by exp(−σ·|G·z|²/g), which favours both. Only its
direction is used, and its length is integrated exactly. With u = |z|²/(|z|² + σ·|G·z|²/g), the
probability is the mean of

    u^−L · P(L, σ·u/(1 − u)) / det(I + σ·GᴴG/g),

where P is the gamma CDF. With σ^L = L!, the numerator is 1 at both ends of u and bounded between.
So the relative error does not grow as the outage falls, and for L = 1 the probability is exact.

The gradient holds that direction still, and differentiates P. But whether the later users are
decoded is a step in the parameters, which autodiff would miss. So each keeps its SINR over its
target, by a change in the length of its draw, and the trial is weighed by how much likelier that
length has become.
"""

from __future__ import annotations

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import Values, real
from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.derivatives import first_order_only, with_derivative_of
from hstc_jax._core.distributions import FadingLike
from hstc_jax._core.domains import ANTENNA_CORRELATION
from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._core.estimates import Estimate
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.streams import cipher_key, complex_normal, in_one_row
from hstc_jax._core.trials import (
    Trials,
    checked_trials,
    each_in_batch,
    folded,
    mean_of,
    over_both_hops,
    trials_at_once,
)
from hstc_jax._model.antennas import checked_antennas, correlated
from hstc_jax._model.whitening import Vectors, whitened
from hstc_jax.mimo._outage import GROUPS_NDIM, Groups, checked_groups


def estimate_outage(
    key: Array,
    mean_snr: Values,
    rate: Values,
    antennas: int,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    trials: int,
    correlation: Values = 0.0,
    mask: Values | None = None,
) -> Estimate:
    """Estimate the probability that either hop fails under MMSE-SIC, for Rayleigh users.

    It takes any number of users. Importance sampling makes the estimate unbiased, with a relative
    error that hardly depends on how rare the outage is. The second hop is exact. The gradient in
    every argument is unbiased too, and a second derivative is refused.

    Args:
        key: a JAX random key.
        mean_snr: (..., K) each user's linear mean SNR at one antenna, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        antennas: the number L of the relay's antennas, a plain int.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        trials: the number of Monte Carlo trials, a plain int. Memory does not grow with it.
        correlation: (...) the correlation of neighbouring antennas, as in `sample_channel`.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.

    Returns:
        An `Estimate` of shape (...).

    Example:
        >>> import jax
        >>> from hstc_jax import mimo
        >>> found = mimo.estimate_outage(jax.random.key(0), [100.0, 10.0], 1.0, 2, trials=10_000)
        >>> print(f"{found.estimate:.3f}")
        0.006
    """
    groups = checked_groups(mean_snr, rate, mask, fading, relay_power)
    correlation = real("correlation", correlation, groups.rate.dtype, ANTENNA_CORRELATION)
    antennas, trials = checked_antennas("antennas", antennas), checked_trials(trials, 2)
    batch = groups.batch(correlation=correlation)
    size = trials_at_once(trials, (*batch, 4 * antennas**2))
    words = jax.random.bits(key, (*batch, 3), jnp.uint32)
    return _estimate(words, groups, correlation, antennas, trials, size)


@batched_jit(core_ndim=(1, GROUPS_NDIM, 0, STATIC, STATIC, STATIC))
def _estimate(
    words: Array, groups: Groups, correlation: Array, antennas: int, trials: int, size: int
) -> Estimate:
    batch = words.shape[:-1]
    groups, correlation = groups.spread(batch), jnp.broadcast_to(correlation, batch)

    given, zero = (groups, correlation), jnp.zeros_like(groups.rate)
    first = mean_of(_trials(*lax.stop_gradient(given), antennas, size), words, trials, size, zero)
    slope = functools.partial(_slope, antennas, trials, size)
    valid = groups.valid & ANTENNA_CORRELATION.holds(correlation)
    value = jnp.where(valid, with_derivative_of(slope, first.value, (words, *given)), jnp.nan)
    second = groups.second_hop
    return over_both_hops(first._replace(value=value), trials, second, 1 - second)


def _trials(
    groups: Groups, correlation: Array, antennas: int, size: int, moves: bool = False
) -> Trials:
    probabilities = functools.partial(_probabilities, antennas, size, moves)
    return lambda keys: each_in_batch(probabilities, correlation.shape, 1)(
        keys, groups, correlation
    )


def _slope(antennas: int, trials: int, size: int, _: Array, held: Any, moved: Any) -> Array:
    """A trial's gradient costs six times its value, so it takes a third as many."""
    (words, groups, correlation), zero, trials = moved, jnp.zeros_like(moved[-1]), -(-trials // 3)
    size = min(size, trials)
    each = _trials(groups, correlation, antennas, size, moves=True)
    total = folded(each, words, trials, size, lambda total, x, _: total + x.sum(0), zero)
    return first_order_only("mimo.estimate_outage", total * (1 / trials), held[1:])


def _probabilities(
    antennas: int, trials: int, moves: bool, key: Array, groups: Groups, correlation: Array
) -> Array:
    """For each trial, the sum over the users of the probability to be the last that fails."""
    needed = required_snr(groups.rate)
    identity = jnp.eye(antennas, dtype=needed.dtype)[..., None].repeat(trials, -1)
    words = jax.random.bits(key, (len(groups.mask), 4), jnp.uint32)
    whiten = functools.partial(whitened, apart=operator.call) if moves else whitened

    def add(state: tuple[Vectors, Array, Array], user: tuple[Array, ...]) -> tuple[Any, None]:
        """The `columns` turn a white draw into a user's vector, as the later users leave it.

        The `weight` is 0 once one of those has failed.
        """
        (columns, weight, total), (word, mean, present) = state, user
        draws = in_one_row(complex_normal, cipher_key(*word), (2, antennas, trials), zero)
        tilted, plain = (Vectors(x.real[:, None], x.imag[:, None]) for x in draws)
        # Row l of a matrix, conjugated, is what its product with a draw is an inner product with.
        rows = Vectors(columns.real.swapaxes(0, 1), -columns.imag.swapaxes(0, 1))
        gain = divide(mean, needed)
        probability, z, slope = _probability_below(
            *lax.stop_gradient((rows, gain)), tilted, identity
        )
        if moves:
            log_sinr = log(gain * Vectors(*rows.inner(z)).power)
            probability *= 1 - slope * (log_sinr - lax.stop_gradient(log_sinr))
        total += jnp.where((weight > 0) & present, weight * probability, 0)
        size = jnp.where(present, jnp.sqrt(mean), 0)
        joining = Vectors(*(size * x[:, None] for x in rows.inner(plain)))
        weight = jnp.where((joining.power[0] >= needed) | ~present, weight, 0)
        if moves:
            excess = log(jnp.where(weight * size > 0, divide(joining.power[0], needed), 1))
            stretch = lax.stop_gradient(excess) - excess  # of the draw's power, as a log
            weight *= 1 + stretch * (antennas - plain.power[0])
            joining = joining.scaled(1 + 0.5 * stretch[None])
        return (whiten(columns, joining), weight, total), None

    zero = jnp.zeros_like(needed, shape=trials)
    start = Vectors(correlated(identity, correlation), identity * zero[None, None]), zero + 1, zero
    return lax.scan(add, start, (words, groups.means, groups.mask), reverse=True)[0][2]


def _probability_below(
    rows: Vectors, gain: Array, draw: Vectors, identity: Array
) -> tuple[Array, Vectors, Array]:
    """An estimate of the probability that `gain`·|G·z|² is below 1, where G has these `rows`.

    Also the z whose direction it used, and how steeply it falls with that SINR, in logs.
    """
    antennas = len(identity)
    tilt = math.exp(math.lgamma(antennas + 1) / antennas)

    def add(state: tuple[Vectors, Array], row: Array) -> tuple[Any, None]:
        joining = state[0].at(antennas + row)
        return (whitened(state[0], joining), state[1] + log1p(joining.power[0])), None

    scale = jnp.sqrt(tilt * gain)
    both = (
        jnp.concatenate([x, scale * y], 1)
        for x, y in zip((identity, 0 * identity), rows, strict=True)
    )
    start = Vectors(*both), jnp.zeros_like(rows.real[0, 0])
    root, log_det = lax.scan(add, start, jnp.arange(antennas, dtype=jnp.int32))[0]
    z = Vectors(*Vectors(*(x[:, :antennas] for x in root)).inner(draw))
    share = jnp.minimum(divide(z.power, draw.power[0]), 1 - jnp.finfo(gain.dtype).eps)
    log_numerator, slope = _log_numerator(share, tilt, antennas)
    return exp(log_numerator - log_det), Vectors(z.real[:, None], z.imag[:, None]), slope


def _log_numerator(share: Array, tilt: float, antennas: int) -> tuple[Array, Array]:
    """log of u^−L·P(L, x), by the smaller of the two Poisson tails; and d log P/d log x."""
    x = divide(tilt * share, 1 - share)
    terms = 16 + round(9 * math.sqrt(antennas))

    def series(ratio: Array, factors: np.ndarray) -> Array:
        """1 + ratio·f₁·(1 + ratio·f₂·(…))."""
        nested = lax.scan(
            lambda rest, factor: (1 + ratio * factor * rest, None),
            jnp.ones_like(x),
            jnp.asarray(factors, x.dtype),
            reverse=True,
        )
        return nested[0]

    rising = series(jnp.minimum(x, antennas), 1 / (antennas + np.arange(1, terms)))
    low = log(rising) - x - antennas * log1p(-share)
    large = jnp.maximum(x, antennas)
    last_term = exp((antennas - 1) * log(large) - large - math.lgamma(antennas))
    above = last_term * series(divide(1, large), np.arange(antennas - 1, 0, -1))
    slope = jnp.where(x < antennas, divide(antennas, rising), divide(x * last_term, 1 - above))
    return jnp.where(x < antennas, low, log1p(-above) - antennas * log(share)), slope
