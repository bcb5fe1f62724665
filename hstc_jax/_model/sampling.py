"""The one sampler: from uniforms to fades of mean 1, and from those to a model's own.

The first step knows only the fading and the sizes, so a batch or a grid can share it.

Inside the library, the users' fades are (blocks, relays, *batch, users), with the antennas after
them if they are complex. The link's SNRs are (blocks, satellites, relays, *batch).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import amplitude, power_of
from hstc_jax._core.part import refuse_other_fields
from hstc_jax._core.streams import Streams, uniforms
from hstc_jax._model.antennas import at_antennas
from hstc_jax._model.gains import Source, UnitFades
from hstc_jax._model.own_distribution import OwnDistribution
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


class Sources(NamedTuple):
    """Something for each kind of transmitter that fades, and None for any other."""

    users: Any
    interferers: Any = None
    link: Any = None
    link_interferers: Any = None

    def each(self, function: Callable[..., Any], *others: Any) -> Sources:
        """`function(its number, its own, and its entry in each of the others)`."""
        rows = enumerate(zip(self, *others, strict=True))
        return Sources(*(None if row[0] is None else function(i, *row) for i, row in rows))


def sources_of(model: Model) -> Sources:
    """The `Source` of each, for a checked model."""
    users, relay, link = model.users, model.relay, model.link
    rest, antennas = (model.num_blocks, model.num_relays), (relay.antennas, users.antennas)
    found = Sources(
        Source(
            users.fading,
            (model.num_users, *rest),
            () if antennas == (1, 1) else antennas,
            ages=users.correlation is not None,
            correlation=users.correlation if isinstance(users.fading, OwnDistribution) else None,
        )
    )
    if (others := relay.interference) is not None:
        pair = (relay.antennas, 1) * (relay.antennas > 1)
        found = found._replace(interferers=Source(others.fading, (others._count, *rest), pair))
    onward = model.num_satellites, *rest
    if link is not None and link.fading is not None:
        found = found._replace(link=Source(link.fading, onward, link=True))
    if link is not None and (others := link.interference) is not None:
        found = found._replace(link_interferers=Source(others.fading, (others._count, *onward)))
    return found


def _at_the_relay(model: Model, unit: UnitFades, correlation: Any = None) -> list[Array]:
    """The reported fades and any later ones, in the library's layout."""
    has_antennas = unit.phase is not None
    rank = jax.tree.leaves(unit)[-1].ndim - 2 * has_antennas

    def lined_up(values: Array) -> Array:
        return jnp.moveaxis(lax.broadcast_to_rank(values, rank), -1, 0)

    if correlation is not None:
        correlation = lax.broadcast_to_rank(lined_up(correlation), rank + 2 * has_antennas)
    each = unit.channels(correlation)
    if has_antennas:
        mixing = model.relay.antenna_correlation
        mixing = None if mixing is None else lined_up(mixing[..., None])
        first, *later = (jnp.moveaxis(x, (0, 1), (-2, -1)) for x in each)
        each = at_antennas(first, mixing, *later)
    return [jnp.moveaxis(x, 0, rank - 1) for x in each]


def at_mean(fades: Array, mean_snr: Array) -> Array:
    """The users' fades of mean 1, scaled."""
    # With the users first, XLA cancels this move against the sampler's and the decoder's.
    axis = -1 - jnp.iscomplexobj(fades)
    scale = amplitude(mean_snr)[..., None].astype(fades.dtype) if axis == -2 else mean_snr
    fades, scale = (
        jnp.moveaxis(lax.broadcast_to_rank(x, fades.ndim), axis, 0) for x in (fades, scale)
    )
    return jnp.moveaxis(fades * scale, 0, axis)


def as_received(model: Model, fades: Array) -> Array:
    """To one antenna, a complex channel is only its power."""
    is_needless = model.relay.antennas == 1 and jnp.iscomplexobj(fades)
    return power_of(fades[..., 0]) if is_needless else fades


def at_unit_mean(model: Model, units: Sources) -> Fades:
    """From each source's `UnitFades`. The users' are of mean 1, and complex if they form beams."""
    *reported, users = _at_the_relay(model, units.users, model.users.correlation)
    fades = Fades(users, reported=reported[0] if reported else None)
    if units.interferers is not None:
        (others,) = _at_the_relay(model, units.interferers)
        fades = fades.replace(interference=at_mean(others, model.relay.interference.mean_inr))
    if model.link is not None and not model.link.is_steady:
        gains = (x and x.gain for x in (units.link, units.link_interferers))
        fades = fades.replace(link=model.link._snr(*gains).swapaxes(0, 1))
    return fades


def with_means(model: Model, fades: Fades) -> Fades:
    """Those of `at_unit_mean`, as the relay hears them."""
    users, reported = jax.tree.map(
        lambda x: at_mean(as_received(model, x), model.users.mean_snr),
        (fades.users, fades.reported),
    )
    return fades.replace(users=users, reported=reported)


def drawn_units(model: Model, keys: tuple[Array, ...], batch: tuple[int, ...]) -> Sources:
    """For independent slots. Each source has its own stream, so that adding one moves no other."""
    ours, own, ageing = map(Streams, keys)

    def of_source(number: int, source: Source) -> UnitFades:
        def draw(is_for_ageing: bool, count: int) -> Array:
            key = ageing[0] if is_for_ageing else ours[number]
            return uniforms(key, (count, *source.shape[1:], *batch), model.users.rate.dtype)

        return source.at(source.numbers(draw), (own[number], ageing[1]))

    return sources_of(model).each(of_source)


def draw(model: Model, keys: tuple[Array, ...], batch: tuple[int, ...]) -> Fades:
    """Both hops for a checked model. The keys are for our fading, a user's own, and the ageing."""
    return with_means(model, at_unit_mean(model, drawn_units(model, keys, batch)))
