"""Draws of one distribution at a mean of 1, as power gains or as coefficients between antennas."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.distributions import Distribution
from hstc_jax._core.domains import SNR
from hstc_jax._core.elementary import amplitude, divide, power_of
from hstc_jax._core.part import Part, broadcast_fields
from hstc_jax._core.streams import (
    SPARE_STREAM,
    Streams,
    complex_normal,
    in_one_row,
    unit_exponential,
    unit_phase,
)
from hstc_jax._fading.ageing import draw_then_aged, with_phases
from hstc_jax._fading.gain import usable_gain
from hstc_jax._model.own_distribution import with_user_index


class UnitFades(NamedTuple):
    """Power gains of mean 1, or complex coefficients for each pair of antennas.

    Reports age to the `later` ones. Rayleigh's have `fresh` fades to age towards in their place,
    so that nothing here depends on the correlation.
    """

    reported: Array
    later: Array | None = None
    fresh: Array | None = None


def gains(distribution: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws of this `shape`, whose last axes are the distribution's own. A bad one is NaN."""
    drawn = distribution.sample(key, shape[: len(shape) - len(distribution.shape)])
    return jnp.where(SNR.holds(drawn), drawn, jnp.nan)


def unit_gains(distribution: Any, key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Power gains of mean 1, with the fading's own axes last. None is Rayleigh fading."""
    if distribution is None:
        return in_one_row(unit_exponential, key, shape, like)
    return divide(
        gains(broadcast_fields(distribution, shape), key, shape),
        broadcast_fields(distribution.mean, shape),
    )


def draw_unit_fades(
    fading: Any,
    correlation: Any,
    like: Array,
    keys: tuple[Array, Array],
    shape: tuple[int, ...],
    antennas: tuple[int, ...],
) -> UnitFades:
    """The fading's and the correlation's axes are the last of `shape`. The second key ages."""
    (key, ageing_key), full = keys, shape + antennas
    if fading is None:
        reported = in_one_row(complex_normal if antennas else unit_exponential, key, full, like)
        if correlation is None:
            return UnitFades(reported)
        return UnitFades(reported, fresh=in_one_row(complex_normal, ageing_key, full, like))

    def for_each_pair(value: Any) -> Any:
        if isinstance(value, Part):
            return value._mapped(lambda x: for_each_pair(jnp.asarray(x.array)))
        if not isinstance(value, jax.Array):
            return value
        return lax.broadcast_in_dim(jnp.broadcast_to(value, shape), full, range(len(shape)))

    distribution = for_each_pair(with_user_index(fading) if antennas else fading)
    mean = for_each_pair(fading.mean)
    if correlation is None:
        gain = divide(gains(distribution, key, full), mean)
        if not antennas:
            return UnitFades(gain)
        pair: Any = [jnp.where(jnp.isnan(gain), gain, amplitude(gain))]
    elif isinstance(distribution, Distribution):
        family = usable_gain(distribution)[0].with_mean(jnp.ones_like(mean))
        pair = draw_then_aged(family, keys, for_each_pair(jnp.asarray(correlation)))
    else:
        gain, correlation = gains(distribution, key, full), for_each_pair(jnp.asarray(correlation))
        later = distribution.age(ageing_key, gain, correlation)
        unit = divide(gain, mean), divide(later, mean)
        pair = with_phases(Streams(ageing_key)[SPARE_STREAM], *unit, correlation)
        pair = [jnp.where((gain >= 0) & (later >= 0), x, jnp.nan) for x in pair]
    if not antennas:
        return UnitFades(*map(power_of, pair))
    phase = unit_phase(Streams(key)[SPARE_STREAM], full, like)
    return UnitFades(*(x.astype(phase.dtype) * phase for x in pair))
