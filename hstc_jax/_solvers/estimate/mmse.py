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

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape
from hstc_jax._core.batched import SHARED, STATIC, batched_jit
from hstc_jax._core.derivatives import first_order_only, with_derivative_of
from hstc_jax._core.domains import ANTENNA_CORRELATION, RATE
from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._core.estimates import Estimate
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.streams import cipher_key, complex_normal
from hstc_jax._core.trials import (
    Trials,
    each_in_batch,
    folded,
    mean_of,
    over_both_hops,
    trials_at_once,
)
from hstc_jax._model.antennas import correlated
from hstc_jax._model.whitening import Vectors, whitened
from hstc_jax._solvers.outage.hops import second_hop_of
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink


def mmse_estimate(
    key: Array, uplink: Uplink, correlation: Array, antennas: int, trials: int
) -> Estimate:
    """Of both hops. The whole batch shares its draws."""
    batch = batch_shape(mean_snr=uplink.batch, correlation=correlation.shape)
    size = trials_at_once(trials, (*batch, 4 * antennas**2))
    words = jax.random.bits(key, (3,), jnp.uint32)
    return _estimate(words, uplink, correlation, antennas, trials, size)


@batched_jit(core_ndim=(SHARED, UPLINK_NDIM, 0, STATIC, STATIC, STATIC))
def _estimate(
    words: Array, uplink: Uplink, correlation: Array, antennas: int, trials: int, size: int
) -> Estimate:
    valid = uplink.valid() & jnp.broadcast_to(RATE.holds(uplink.rate), uplink.batch)
    each = uplink.rate, correlation, second_hop_of(uplink)[0], valid
    rate, correlation, second, valid = jnp.broadcast_arrays(*each)
    uplink = uplink._replace(rate=rate, link=None).spread()

    given, zero = (uplink, correlation), jnp.zeros_like(rate)
    first = mean_of(_trials(*lax.stop_gradient(given), antennas, size), words, trials, size, zero)
    slope = functools.partial(_slope, antennas, trials, size)
    valid &= ANTENNA_CORRELATION.holds(correlation)
    value = jnp.where(valid, with_derivative_of(slope, first.value, (words, *given)), jnp.nan)
    return over_both_hops(first._replace(value=value), trials, second, 1 - second)


def _trials(
    uplink: Uplink, correlation: Array, antennas: int, size: int, moves: bool = False
) -> Trials:
    each = functools.partial(_probabilities, antennas, size, moves)
    each = each_in_batch(each, correlation.shape, 1, (None, 0, 0))
    return lambda key: each(key, uplink, correlation)


def _slope(antennas: int, trials: int, size: int, _: Array, held: Any, moved: Any) -> Array:
    """A trial's gradient costs six times its value, so it takes a third as many."""
    (words, uplink, correlation), zero, trials = moved, jnp.zeros_like(moved[-1]), -(-trials // 3)
    size = min(size, trials)
    each = _trials(uplink, correlation, antennas, size, moves=True)
    total = folded(each, words, trials, size, lambda total, x, _: total + x.sum(0), zero)
    return first_order_only("mimo.estimate_outage", total * (1 / trials), held[1:])


def _probabilities(
    antennas: int, trials: int, moves: bool, key: Array, uplink: Uplink, correlation: Array
) -> Array:
    """For each trial, the sum over the users of the probability to be the last that fails."""
    needed = required_snr(uplink.rate)
    identity = jnp.eye(antennas, dtype=needed.dtype)[..., None].repeat(trials, -1)
    words = jax.random.bits(key, (len(uplink.mean_snr), 4), jnp.uint32)
    whiten = functools.partial(whitened, apart=operator.call) if moves else whitened

    def add(state: tuple[Vectors, Array, Array], user: tuple[Array, ...]) -> tuple[Any, None]:
        """The `columns` turn a white draw into a user's vector, as the later users leave it.

        The `weight` is 0 once one of those has failed.
        """
        (columns, weight, total), (word, mean, present) = state, user
        draws = complex_normal(cipher_key(*word), (2, antennas, trials), zero)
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
    return lax.scan(add, start, (words, uplink.means, uplink.present), reverse=True)[0][2]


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
    real = jnp.concatenate([identity, scale * rows.real], 1)
    imag = jnp.concatenate([0 * identity, scale * rows.imag], 1)
    start = Vectors(real, imag), jnp.zeros_like(rows.real[0, 0])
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

        def nest(rest: Array, factor: Array) -> tuple[Array, None]:
            return 1 + ratio * factor * rest, None

        return lax.scan(nest, jnp.ones_like(x), jnp.asarray(factors, x.dtype), reverse=True)[0]

    rising = series(jnp.minimum(x, antennas), 1 / (antennas + np.arange(1, terms)))
    low = log(rising) - x - antennas * log1p(-share)
    large = jnp.maximum(x, antennas)
    last_term = exp((antennas - 1) * log(large) - large - math.lgamma(antennas))
    above = last_term * series(divide(1, large), np.arange(antennas - 1, 0, -1))
    slope = jnp.where(x < antennas, divide(antennas, rising), divide(x * last_term, 1 - above))
    return jnp.where(x < antennas, low, log1p(-above) - antennas * log(share)), slope
