"""A model's fades. They are drawn for a mean SNR of 1 and then scaled, so a sweep can share draws.

Inside the library, the users' fades are (blocks, relays, *batch, users), with the antennas after
them if they are complex. The link's SNRs are (blocks, satellites, relays, *batch).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import amplitude, divide, power_of
from hstc_jax._core.laws import Law
from hstc_jax._core.streams import (
    SPARE_STREAM,
    Streams,
    complex_normal,
    in_one_row,
    unit_exponential,
    unit_phase,
)
from hstc_jax._model.antennas import at_antennas
from hstc_jax._model.links import gains
from hstc_jax._model.part import widened
from hstc_jax._model.parts import Model, Users
from hstc_jax.channel._ageing import aged_coefficient, draw_then_aged, with_phases
from hstc_jax.channel._gain import usable_gain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fades:
    """The channels of some slots. An axis in brackets is there only if the system has several.

    Attributes:
        users: (..., [relays], [blocks], N) linear SNRs at the relay. With L antennas there, they
            are complex channels (..., N, L) whose squared lengths are SNRs.
        link: (..., [relays], [satellites], [blocks]) linear SNRs, or None unless the link fades.
        reported: `users` as the scheduler knows them, or None if the reports are fresh.
    """

    users: Any
    link: Any = None
    reported: Any = None


class UnitFades(NamedTuple):
    """Power gains of mean 1, or complex coefficients for each pair of antennas.

    Reports age to the `later` ones. Rayleigh's have `fresh` fades to age towards in their place,
    so that nothing here depends on the correlation.
    """

    reported: Array
    later: Array | None = None
    fresh: Array | None = None


def antennas_of(model: Model) -> tuple[int, ...]:
    """The relay's and each user's, or nothing if a power gain says all."""
    sizes = model.relay.antennas, model.users.antennas
    return () if sizes == (1, 1) else sizes


def unit_gains(law: Any, key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Power gains of mean 1, whose last axes are the law's own. With no law they are Rayleigh's."""
    if law is None:
        return in_one_row(unit_exponential, key, shape, like)
    return divide(gains(widened(law, shape), key, shape), widened(law.mean, shape))


def draw_unit_fades(
    users: Users, key: Array, ageing_key: Array, shape: tuple[int, ...], antennas: tuple[int, ...]
) -> UnitFades:
    """For checked `users`. Any axes of their law and correlation are the last of `shape`."""
    like, full = users.mean_snr, shape + antennas
    if users.fading is None:
        reported = in_one_row(complex_normal if antennas else unit_exponential, key, full, like)
        if users.correlation is None:
            return UnitFades(reported)
        return UnitFades(reported, fresh=in_one_row(complex_normal, ageing_key, full, like))

    def for_each_pair(value: Any) -> Any:
        if not isinstance(value, Law | jax.Array):
            return value
        return jax.tree.map(
            lambda x: lax.broadcast_in_dim(x, full, range(len(shape))), widened(value, shape)
        )

    law, mean = for_each_pair(users.fading), for_each_pair(users.fading.mean)
    if users.correlation is None:
        gain = divide(gains(law, key, full), mean)
        if not antennas:
            return UnitFades(gain)
        pair: Any = [jnp.where(jnp.isnan(gain), gain, amplitude(gain))]
    elif isinstance(law, Law):
        family = usable_gain(law)[0].with_mean(jnp.ones_like(mean))
        pair = draw_then_aged(family, key, for_each_pair(jnp.asarray(users.correlation)))
    else:
        gain, correlation = gains(law, key, full), for_each_pair(jnp.asarray(users.correlation))
        later = law.age(ageing_key, gain, correlation)
        unit = divide(gain, mean), divide(later, mean)
        pair = with_phases(Streams(ageing_key)[SPARE_STREAM], *unit, correlation)
        pair = [jnp.where((gain >= 0) & (later >= 0), x, jnp.nan) for x in pair]
    if not antennas:
        return UnitFades(*map(power_of, pair))
    phase = unit_phase(Streams(key)[SPARE_STREAM], full, like)
    return UnitFades(*(x.astype(phase.dtype) * phase for x in pair))


def at_unit_mean(model: Model, unit: UnitFades) -> Fades:
    """The users' fades, from draws whose last axes are the model's batch, users and antennas."""
    reported, later, fresh = unit
    is_matrix = jnp.iscomplexobj(reported)
    rank = reported.ndim - 2 * is_matrix
    if fresh is not None:
        correlation = lax.broadcast_to_rank(model.users.correlation, rank)
        if is_matrix:
            later = aged_coefficient(reported, fresh, correlation[..., None, None])
        else:  # a fresh fade has no preferred phase, so the report can be taken as real
            later = power_of(aged_coefficient(amplitude(reported), fresh, correlation))
    each = [reported] if later is None else [reported, later]
    if is_matrix:
        mixing = model.relay.antenna_correlation
        if not isinstance(mixing, float):
            mixing = lax.broadcast_to_rank(mixing[..., None], rank)
        each = at_antennas(each[0], mixing, *each[1:])
    return Fades(each[-1], reported=None if later is None else each[0])


def at_mean(fades: Array, mean_snr: Array) -> Array:
    """The users' fades of mean 1, scaled."""
    if not jnp.iscomplexobj(fades):
        return fades * lax.broadcast_to_rank(mean_snr, fades.ndim)
    return fades * lax.broadcast_to_rank(
        jnp.sqrt(mean_snr)[..., None].astype(fades.dtype), fades.ndim
    )


def as_heard(model: Model, fades: Array) -> Array:
    """To one antenna, a complex channel is only its power."""
    is_needless = model.relay.antennas == 1 and jnp.iscomplexobj(fades)
    return power_of(fades[..., 0]) if is_needless else fades


def draw(model: Model, keys: tuple[Array, Array, Array], batch: tuple[int, ...]) -> Fades:
    """Both hops for a checked model, with keys for the users, the link and the ageing."""
    shape = (model.num_blocks, model.num_relays, *batch, model.num_users)
    unit = draw_unit_fades(model.users, keys[0], keys[2], shape, antennas_of(model))
    fades = jax.tree.map(
        lambda x: at_mean(as_heard(model, x), model.users.mean_snr), at_unit_mean(model, unit)
    )
    if model.link is None or model.link.is_steady:
        return fades
    link = model.link._draw(keys[1], (shape[0], model.num_satellites, *shape[1:-1]))
    return Fades(fades.users, link, fades.reported)
