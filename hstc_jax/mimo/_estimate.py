"""The outage under MMSE-SIC, by importance sampling.

A failure is charged to the last user whose own SINR fails. Given the later users, that SINR is
|G·z|² for a known G and a white z, and it is small either in a fade or along their interference.
So z is drawn from the law tilted by exp(−σ·|G·z|²/g), which favours both. Only its direction is
used, and its length is integrated exactly. With u = |z|²/(|z|² + σ·|G·z|²/g), the chance is the
mean of

    u^−L · P(L, σ·u/(1 − u)) / det(I + σ·GᴴG/g),

where P is the gamma CDF. With σ^L = L!, the numerator is 1 at both ends of u and bounded between.
So the relative error does not grow as the outage falls, and for L = 1 the chance is exact.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import Values, real
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.domains import ANTENNA_CORRELATION
from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._core.estimates import Estimate
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.laws import AnyLaw
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.streams import cipher_key, complex_normal
from hstc_jax._core.trials import (
    checked_trials,
    each_in_batch,
    mean_of,
    over_both_hops,
    trials_at_once,
)
from hstc_jax._model.antennas import checked_antennas, correlated
from hstc_jax._model.whitening import Vectors, whitened
from hstc_jax.mimo._groups import GROUPS_AXES, Groups, checked_groups


def estimate_outage(
    key: Array,
    mean_snr: Values,
    rate: Values,
    antennas: int,
    fading: AnyLaw | None = None,
    relay_power: Values | None = None,
    *,
    trials: int,
    correlation: Values = 0.0,
    mask: Values | None = None,
) -> Estimate:
    """The chance that either hop fails under MMSE-SIC, for any number of Rayleigh users.

    `mean_snr` is each user's at one antenna, in decoding order, and the antennas' `correlation` is
    that of `sample_channel`. The estimate is unbiased, and its relative error hardly depends on how
    rare the outage is. The second hop is exact. It has no derivative; `zero_forcing_outage` has.
    """
    groups = checked_groups(mean_snr, rate, mask, fading, relay_power)
    correlation = real("correlation", correlation, groups.rate.dtype, ANTENNA_CORRELATION)
    antennas, trials = checked_antennas("antennas", antennas), checked_trials(trials, 2)
    batch = groups.batch(correlation=correlation)
    size = trials_at_once(trials, (*batch, 4 * antennas**2))
    words = jax.random.bits(key, (*batch, 3), jnp.uint32)
    found = _estimate(words, *lax.stop_gradient((groups, correlation)), antennas, trials, size)
    reason = "mimo.estimate_outage has no derivative; zero_forcing_outage has one"
    return refuse_derivative(reason, found, (groups, correlation))


@kernel(1, GROUPS_AXES, 0, STATIC, STATIC, STATIC)
def _estimate(
    words: Array, groups: Groups, correlation: Array, antennas: int, trials: int, size: int
) -> Estimate:
    batch = words.shape[:-1]
    groups, correlation = groups.spread(batch), jnp.broadcast_to(correlation, batch)

    chances = each_in_batch(functools.partial(_chances, antennas=antennas, trials=size), batch, 1)
    zero = jnp.zeros_like(groups.rate)
    first = mean_of(lambda keys: chances(keys, groups, correlation), words, trials, size, zero)
    valid = groups.valid & ANTENNA_CORRELATION.holds(correlation)
    first = first._replace(value=jnp.where(valid, first.value, jnp.nan))
    return over_both_hops(first, trials, groups.second_hop, 1 - groups.second_hop)


def _chances(key: Array, groups: Groups, correlation: Array, antennas: int, trials: int) -> Array:
    """For each trial, the sum over the users of the chance to be the last that fails."""
    needed = required_snr(groups.rate)
    identity = jnp.eye(antennas, dtype=needed.dtype)[..., None].repeat(trials, -1)
    words = jax.random.bits(key, (len(groups.mask), 4), jnp.uint32)

    def add(state: tuple[Vectors, Array, Array], user: tuple[Array, ...]) -> tuple[Any, None]:
        """The `columns` turn a white draw into a user's vector, as the later users leave it."""
        (columns, decoded, total), (word, mean, present) = state, user
        draws = complex_normal(cipher_key(*word), (2, antennas, trials), mean)
        tilted, plain = (Vectors(x.real[:, None], x.imag[:, None]) for x in draws)
        # Row l of a matrix, conjugated, is what its product with a draw is an inner product with.
        rows = Vectors(columns.real.swapaxes(0, 1), -columns.imag.swapaxes(0, 1))
        chance = _chance_below(rows, divide(mean, needed), tilted, identity)
        total += jnp.where(decoded & present, chance, 0)
        size = jnp.where(present, jnp.sqrt(mean), 0)
        joining = Vectors(*(size * x[:, None] for x in rows.inner(plain)))
        decoded &= (joining.power[0] >= needed) | ~present
        return (whitened(columns, joining), decoded, total), None

    zero = jnp.zeros_like(needed, shape=trials)
    start = Vectors(correlated(identity, correlation), identity * zero[None, None]), zero == 0, zero
    return lax.scan(add, start, (words, groups.means, groups.mask), reverse=True)[0][2]


def _chance_below(rows: Vectors, gain: Array, draw: Vectors, identity: Array) -> Array:
    """An estimate of the chance that `gain`·|G·z|² is below 1, where G has these `rows`."""
    antennas = len(identity)
    tilt = math.exp(math.lgamma(antennas + 1) / antennas)

    def add(row: Array, state: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        joining = state[0].at(antennas + row)
        return whitened(state[0], joining), state[1] + log1p(joining.power[0])

    scale = jnp.sqrt(tilt * gain)
    both = (
        jnp.concatenate([x, scale * y], 1)
        for x, y in zip((identity, 0 * identity), rows, strict=True)
    )
    start = Vectors(*both), jnp.zeros_like(rows.real[0, 0])
    root, log_det = lax.fori_loop(jnp.int32(0), jnp.int32(antennas), add, start)
    z = Vectors(*Vectors(*(x[:, :antennas] for x in root)).inner(draw))
    share = jnp.minimum(divide(z.power, draw.power[0]), 1 - jnp.finfo(gain.dtype).eps)
    return exp(_log_numerator(share, tilt, antennas) - log_det)


def _log_numerator(share: Array, tilt: float, antennas: int) -> Array:
    """log of u^−L·P(L, x), by whichever of the Poisson law's two tails is the smaller."""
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
    return jnp.where(x < antennas, low, log1p(-above) - antennas * log(share))
