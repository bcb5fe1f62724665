"""`sample` and `decode`: between the shapes that users see and those of `_model`."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import batch_shape, checked_mask, real
from hstc_jax._core.columns import scattered
from hstc_jax._core.conversion import as_array, numeric
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.domains import LINK_SNR, SNR
from hstc_jax._core.kernels import SHARED, kernel
from hstc_jax._core.meshes import by_compiler
from hstc_jax._core.orders import as_order, checked_order, is_valid_order
from hstc_jax._core.streams import Streams
from hstc_jax._model.antennas import as_complex, checked_channel, valid_users
from hstc_jax._model.decoding import (
    Outcome,
    at_best_relay,
    decode,
    link_snr,
    places_first,
    signals_of,
)
from hstc_jax._model.parts import Model, own_axes
from hstc_jax._model.sampling import Fades, as_heard, draw


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Decoded:
    """What became of each user in a slot, at the relay that delivered the most.

    Attributes:
        sinr: (..., N) linear; over blocks, the one whose capacity is their mean. 0 if it is silent.
        rate: (..., N) what that SINR could carry in the user's share of the time, in bit/s/Hz.
        delivered: (..., N) whether its message reached the satellite.
        target: (..., N) the rate of its message, or 0 if it is silent.
        sum_rate: (...) the sum of `rate`, or the link's capacity if that is less.
        order: (..., places) the users as they were decoded, with -1 for an empty place.
    """

    sinr: Float[Array, "*batch users"]
    rate: Float[Array, "*batch users"]
    delivered: Bool[Array, "*batch users"]
    target: Float[Array, "*batch users"]
    sum_rate: Float[Array, "*batch"]
    order: Int[Array, "*batch places"]

    @property
    def goodput(self) -> Array:
        """(...) the sum of the delivered users' targets, in bit/s/Hz. It has no derivative."""
        reason = "goodput counts decoded users, so it has no derivative; use sum_rate or outage"
        goodput = lax.stop_gradient((self.target * self.delivered).sum(-1))
        return refuse_derivative(reason, goodput, (self.sum_rate, self.target))

    @property
    def outage(self) -> Array:
        """(...) whether any user's message was lost."""
        return ((self.target != 0) & ~self.delivered).any(-1)


def _paths(model: Model) -> tuple[dict[str, int], dict[str, int]]:
    """The axes that the users' fades and the link's can have, in the order of `Fades`."""
    relays, blocks = {"relays": model.num_relays}, {"blocks": model.num_blocks}
    return relays | blocks, relays | {"satellites": model.num_satellites} | blocks


def _own_shapes(model: Model) -> tuple[dict[str, int], ...]:
    users, link = ({name: n for name, n in axes.items() if n > 1} for axes in _paths(model))
    antennas = {"antennas": model.relay.antennas} if model.relay.antennas > 1 else {}
    return users | {"users": model.num_users} | antennas, link


@functools.partial(jax.jit, static_argnums=2)
def sampled(model: Model, key: Array, shape: tuple[int, ...]) -> Fades:
    rate = jnp.broadcast_to(model.users.rate, shape + model.shape)
    return _sample(model._with(users=model.users._with(rate=rate)), key)


@kernel(own_axes, SHARED, way=by_compiler)
def _sample(model: Model, key: Array) -> Fades:
    streams, batch = Streams(key), model.shape
    fades, valid = draw(model, (streams[0], streams[1], streams[2]), batch), model._is_valid()

    def shown(values: Any, paths: dict[str, int], own: dict[str, int]) -> Any:
        if values is None:
            return None
        places = range(len(batch), len(batch) + len(paths))
        values = jnp.moveaxis(values, range(len(paths)), places[::-1]).reshape(
            *batch, *own.values()
        )
        return jnp.where(valid.reshape(batch + (1,) * len(own)), values, jnp.nan)

    users, link = zip(_paths(model), _own_shapes(model), strict=True)
    return Fades(
        shown(fades.users, *users), shown(fades.link, *link), shown(fades.reported, *users)
    )


def checked_slots(model: Model, given: Any, *, reported: bool) -> tuple[Model, Fades]:
    """The checked model, and the true or the `reported` fades. Complex ones have two parts last."""
    fades = given if isinstance(given, Fades) else Fades(given)
    users = fades.reported if reported and fades.reported is not None else fades.users
    array = as_array("fades", users, absent=0)
    if model.relay.antennas > 1:
        if not jnp.iscomplexobj(array):
            raise ValueError("with several antennas, the fades are complex channels and not SNRs")
        users = checked_channel(users, *jax.tree.leaves(model))
    elif array.shape[-2:] == (model.num_users, 1):
        users = as_heard(model, array)
    model = model._checked(users)
    dtype, (of_users, of_link) = model.users.rate.dtype, _own_shapes(model)
    if model.relay.antennas == 1:
        users = real("fades", users, dtype, SNR)
    _check_axes("fades", users.shape[: -1 if model.relay.antennas > 1 else None], of_users)
    if model.link is None or model.link.is_steady:
        if fades.link is not None:
            raise ValueError("the fades have a link's SNRs, but this system's link does not fade")
        return model, Fades(users)
    if fades.link is None:
        raise ValueError("this system's link fades, so give its SNRs too, as Fades(users, link)")
    link = real("fades.link", fades.link, dtype, LINK_SNR)
    _check_axes("fades.link", link.shape, of_link)
    return model, Fades(users, link)


def _check_axes(name: str, shape: tuple[int, ...], own: dict[str, int]) -> None:
    if own and shape[-len(own) :] != tuple(own.values()):
        wanted = ", ".join(f"{size} {axis}" for axis, size in own.items())
        raise ValueError(f"{name} needs the last axes ({wanted}), but its shape is {shape}")


def fades_axes(model: Model, *_: Any) -> Fades:
    users, link = map(len, _own_shapes(model))
    return Fades(users + (model.relay.antennas > 1), link)


def laid_out(model: Model, fades: Fades, **more: tuple[int, ...]) -> tuple[Fades, Array, Array]:
    """Checked fades as `_model` has them; where all but the users' fades is valid; where all is."""
    axes, has_parts = fades_axes(model), model.relay.antennas > 1
    shapes = {"system": model.shape, "fades": fades.users.shape[: -axes.users]}
    if fades.link is not None:
        shapes["link"] = fades.link.shape[: -axes.link or None]
    batch = batch_shape(**shapes, **more)

    def moved(values: Array, own: int, paths: dict[str, int], rest: tuple[int, ...]) -> Array:
        values = lax.broadcast_to_rank(values, len(batch) + own)
        values = values.reshape(*values.shape[: len(batch)], *paths.values(), *rest)
        places = range(len(batch), len(batch) + len(paths))
        return jnp.moveaxis(values, places[::-1], range(len(paths)))

    of_users, of_link = _paths(model)
    users = moved(fades.users, axes.users, of_users, fades.users.shape[-1 - 2 * has_parts :])
    link = None if fades.link is None else moved(fades.link, axes.link, of_link, ())
    rest = lax.broadcast_to_rank(model._is_valid(), len(batch))
    rest &= True if link is None else LINK_SNR.holds(link).all((0, 1, 2))
    valid = rest & (valid_users if has_parts else SNR.holds)(users).all((0, 1, -1))
    users = as_complex(users) if has_parts else users
    return Fades(users, link), rest, jnp.broadcast_to(valid, batch)


def checked_listing(model: Model, order: Any) -> Array | None:
    """An order, or a mask of the users who send in the order that they stand."""
    shape = (*model.shape, model.num_users)
    if order is None:
        return None
    if numeric("order", order).dtype == bool:
        return checked_mask("order", order, shape, "the system")
    return checked_order(order, shape)


def by_place(
    model: Model, fades: Fades, listing: Array | None, *, differentiable: bool = False
) -> tuple[Outcome, Array]:
    """The outcome for checked fades, at the best relay, and where it is valid."""
    fades, _, valid = laid_out(model, fades, order=() if listing is None else listing.shape[:-1])
    if listing is None or listing.dtype == bool:
        signals = signals_of(model, fades.users, None if listing is None else as_order(listing))
    else:
        valid &= jnp.broadcast_to(is_valid_order(listing, model.num_users), valid.shape)
        signals = signals_of(model, fades.users).taken(places_first(listing, 3 + valid.ndim))
    link = link_snr(model, fades)
    outcome = at_best_relay(decode(model, signals, link, differentiable=differentiable))
    return outcome, valid & outcome.is_valid[0]


@kernel(own_axes, fades_axes, 1)
def decoded(model: Model, fades: Fades, listing: Array | None) -> Decoded:
    outcome, valid = by_place(model, fades, listing, differentiable=True)
    stands = model.relay._keeps_order
    stands &= listing is None or listing.dtype == bool

    def shown(values: Array, bad: Any, *, by_user: bool = True) -> Array:
        if by_user and not stands:
            values = scattered(values, outcome.user, model.num_users)
        return jnp.moveaxis(jnp.where(valid[None], values, bad), 0, -1)

    return Decoded(
        shown(outcome.sinr, jnp.nan),
        shown(outcome.rate, jnp.nan),
        shown(outcome.delivered, False),
        shown(outcome.target, jnp.nan),
        jnp.where(valid, outcome.sum_rate[0], jnp.nan),
        shown(outcome.user, -1, by_user=False),
    )
