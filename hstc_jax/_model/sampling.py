"""A model's fades. They are drawn for a mean SNR of 1 and then scaled, so a sweep can share draws.

Inside the library, the users' fades are (blocks, relays, *batch, users), with the antennas after
them if they are complex. The link's SNRs are (blocks, satellites, relays, *batch).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import amplitude, power_of
from hstc_jax._core.part import refuse_other_fields
from hstc_jax._core.streams import (
    SPARE_STREAM,
    Streams,
)
from hstc_jax._fading.ageing import aged_coefficient
from hstc_jax._model.antennas import at_antennas
from hstc_jax._model.gains import UnitFades, draw_unit_fades
from hstc_jax._model.parts import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fades:
    """The channel realisations of some slots, from `System.sample`.

    An axis in square brackets is there only if the system has more than one of its kind.

    Attributes:
        users: (..., [relays], [blocks], N) linear SNRs at the relay. With L antennas there, they
            are complex channels (..., N, L) whose squared lengths are SNRs.
        link: (..., [relays], [satellites], [blocks]) linear SNRs, over the noise and any
            interference at the satellite. None if the link is steady.
        reported: `users` as the scheduler knows them, or None if the reports are fresh.
        interference: like `users`, for the relay's J interferers, or None if it has none.
    """

    users: Any
    link: Any = None
    reported: Any = None
    interference: Any = None

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed.

        Args:
            **changes: new values, by the names of the fields.

        Returns:
            A `Fades`.

        Example:
            >>> from hstc_jax.system import Fades
            >>> Fades([9.0, 3.0], link=40.0).replace(link=4.0).link
            4.0
        """
        refuse_other_fields(self, changes)
        return type(self)(**vars(self) | changes)


def antennas_of(model: Model) -> tuple[int, ...]:
    """The relay's and each user's, or nothing if a power gain says all."""
    sizes = model.relay.antennas, model.users.antennas
    return () if sizes == (1, 1) else sizes


def at_unit_mean(model: Model, unit: UnitFades) -> Fades:
    """The users' fades, from draws whose last axes are the model's batch, users and antennas.

    Interferers pass through it as users do.
    """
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
        if mixing is not None:
            mixing = lax.broadcast_to_rank(mixing[..., None], rank)
        each = at_antennas(each[0], mixing, *each[1:])
    return Fades(each[-1], reported=None if later is None else each[0])


def at_mean(fades: Array, mean_snr: Array) -> Array:
    """The users' fades of mean 1, scaled."""
    if not jnp.iscomplexobj(fades):
        return fades * lax.broadcast_to_rank(mean_snr, fades.ndim)
    return fades * lax.broadcast_to_rank(
        amplitude(mean_snr)[..., None].astype(fades.dtype), fades.ndim
    )


def as_received(model: Model, fades: Array) -> Array:
    """To one antenna, a complex channel is only its power."""
    is_needless = model.relay.antennas == 1 and jnp.iscomplexobj(fades)
    return power_of(fades[..., 0]) if is_needless else fades


def interference_of(model: Model, unit: UnitFades) -> Array:
    """The fades of the relay's interferers, from their draws."""
    return at_mean(at_unit_mean(model, unit).users, model.relay.interference.mean_inr)


def draw(model: Model, keys: tuple[Array, ...], batch: tuple[int, ...]) -> Fades:
    """Both hops for a checked model, with keys for the users, the link and the ageing."""
    users, relay, link = model.users, model.relay, model.link
    shape = (model.num_blocks, model.num_relays, *batch)
    given = users.fading, users.correlation, users.mean_snr, (keys[0], keys[2])
    unit = draw_unit_fades(*given, (*shape, model.num_users), antennas_of(model))
    fades = jax.tree.map(
        lambda x: at_mean(as_received(model, x), users.mean_snr), at_unit_mean(model, unit)
    )
    if relay.interference is not None:
        unit = relay.interference._draw(Streams(keys[0])[SPARE_STREAM - 2], shape, relay.antennas)
        fades = fades.replace(interference=interference_of(model, unit))
    if link is not None and not link.is_steady:
        snr = link._draw(keys[1], (shape[0], model.num_satellites, *shape[1:]))
        fades = fades.replace(link=snr)
    return fades
