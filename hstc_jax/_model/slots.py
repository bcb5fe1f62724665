"""`sample` and `decode`: between the shapes that users see and those of `_model`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import as_array, batch_shape, checked_mask, numeric, real
from hstc_jax._core.batched import SHARED, STATIC, batched_jit, by_compiler
from hstc_jax._core.derivatives import known_value, refuse_derivative
from hstc_jax._core.domains import LINK_SNR, SNR
from hstc_jax._core.orders import as_order, checked_order, is_valid_order
from hstc_jax._core.rows import scattered
from hstc_jax._core.streams import Streams
from hstc_jax._model.antennas import as_complex, checked_channel, valid_users
from hstc_jax._model.decoding import (
    Outcome,
    at_best_relay,
    decode,
    link_snr,
    over_all_paths,
    places_first,
    signals_of,
)
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._model.sampling import Fades, as_received, draw


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Decoded:
    """What became of each user in a slot, at the relay that delivered the most.

    Attributes:
        sinr: (..., N) linear SINRs, and 0 for a silent user. Over several blocks, it is the SINR
            whose capacity is their mean. Under joint decoding, its capacity is the user's share of
            the sum capacity.
        rate: (..., N) what that SINR could carry in the user's share of the time, in bit/s/Hz.
            A decoding relay's link does not lower it: that limits `sum_rate` and `delivered`.
        delivered: (..., N) whether the user's message reached the satellite.
        target: (..., N) the rate of its message in bit/s/Hz, or 0 if it is silent.
        sum_rate: (...) the sum of `rate`, or the link's capacity if that is less.
        order: (..., places) the users as they were decoded, with −1 for an empty place.
    """

    sinr: Float[Array, "*batch users"]
    rate: Float[Array, "*batch users"]
    delivered: Bool[Array, "*batch users"]
    target: Float[Array, "*batch users"]
    sum_rate: Float[Array, "*batch"]
    order: Int[Array, "*batch places"]

    @property
    def goodput(self) -> Array:
        """The sum of the delivered users' targets, (...) in bit/s/Hz. It has no derivative."""
        reason = "goodput counts decoded users, so it has no derivative; use sum_rate or outage"
        goodput = lax.stop_gradient(jnp.where(self.delivered, self.target, 0 * self.target).sum(-1))
        return refuse_derivative(reason, goodput, (self.sum_rate, self.target))

    @property
    def outage(self) -> Array:
        """Whether any user's message was lost, as booleans of shape (...)."""
        return ((self.target != 0) & ~self.delivered).any(-1)


def _axes(model: Model) -> tuple[dict[str, int], dict[str, int]]:
    """Those that the fades of the first hop and of the link can have, in the order of `Fades`."""
    relays, blocks = {"relays": model.num_relays}, {"blocks": model.num_blocks}
    return relays | blocks, relays | {"satellites": model.num_satellites} | blocks


def _own_shapes(model: Model) -> Fades:
    """The axes that each field does have, after the batch."""
    first, link = ({name: n for name, n in axes.items() if n > 1} for axes in _axes(model))
    antennas = {"antennas": model.relay.antennas} if model.relay.antennas > 1 else {}
    users, others = first | {"users": model.num_users} | antennas, model.relay.interference
    return Fades(users, link, users, first | {"interferers": others and others._count} | antennas)


def _each_field(function: Callable[..., Any], model: Model, fades: Fades) -> Fades:
    """`function(values, the axes that they can have, those that they have)`, for each field."""
    (first, link), shapes = _axes(model), vars(_own_shapes(model))
    return Fades(
        **{
            name: function(x, link if name == "link" else first, shapes[name])
            for name, x in vars(fades).items()
            if x is not None
        }
    )


@functools.partial(jax.jit, static_argnums=2)
def sampled(paths: Paths, keys: tuple[Array, Array], shape: tuple[int, ...]) -> tuple[Fades, ...]:
    def broadcast_fields(model: Model) -> Model:
        rate = jnp.broadcast_to(model.users.rate, shape + model.shape)
        return model._with(users=model.users._with(rate=rate))

    return tuple(_sample(broadcast_fields(model), keys, index) for index, model in enumerate(paths))


@batched_jit(core_ndim=(model_ndim, SHARED, STATIC), spread=by_compiler)
def _sample(model: Model, keys: tuple[Array, Array], path: int) -> Fades:
    (streams, ageing), batch = map(Streams, keys), model.shape
    own = streams[3 * path], streams[3 * path + 1], ageing[3 * path + 2]
    fades, valid = draw(model, own, batch), model._is_valid()

    def shown(values: Array, axes: dict[str, int], own: dict[str, int]) -> Array:
        places = range(len(batch), len(batch) + len(axes))
        values = jnp.moveaxis(values, range(len(axes)), places[::-1]).reshape(*batch, *own.values())
        return jnp.where(valid.reshape(batch + (1,) * len(own)), values, jnp.nan)

    return _each_field(shown, model, fades)


def checked_slots(net: Any, given: Any, *, reported: bool) -> tuple[Paths, tuple[Fades, ...]]:
    """A network's checked paths, with the true or the `reported` fades of each.

    Complex ones have two parts last.
    """
    each = [x if isinstance(x, Fades) else Fades(x) for x in net._for_each_path(given)]
    users = [
        _heard(model, "fades", x.reported if reported and x.reported is not None else x.users)
        for model, x in zip(net.paths, each, strict=True)
    ]
    paths = net._paths(*users)
    return paths, tuple(map(_checked_fades, paths, each, users))


def _heard(model: Model, name: str, values: Any) -> Any:
    array = as_array(name, values, absent=0)
    if model.relay.antennas > 1:
        if not jnp.iscomplexobj(array):
            raise ValueError(f"with several antennas, {name} must be complex channels and not SNRs")
        return checked_channel(values, *jax.tree.leaves(model))
    return as_received(model, array) if array.shape[-2:] == (model.num_users, 1) else values


def _checked_fades(model: Model, fades: Fades, users: Any) -> Fades:
    dtype, shapes, has_parts = model.users.rate.dtype, _own_shapes(model), model.relay.antennas > 1

    def at_relay(name: str, values: Any, own: dict[str, int]) -> Array:
        values = values.astype(dtype) if has_parts else real(name, values, dtype, SNR)
        _check_axes(name, values.shape[: -1 if has_parts else None], own)
        return values

    users, link, others = at_relay("fades", users, shapes.users), fades.link, fades.interference
    if (model.link is None or model.link.is_steady) != (link is None):
        if link is None:
            raise ValueError(
                "this system's link fades, so give its SNRs too, as Fades(users, link)"
            )
        raise ValueError("the fades have a link's SNRs, but this system's link does not fade")
    if (model.relay.interference is None) != (others is None):
        if others is None:
            raise ValueError(
                "this system's relay has interferers, so give their fades too, as "
                "Fades(users, interference=...)"
            )
        raise ValueError("the fades have interference, but this system's relay has no interferers")
    if link is not None:
        link = real("fades.link", link, dtype, LINK_SNR)
        _check_axes("fades.link", link.shape, shapes.link)
    if others is not None:
        name = "fades.interference"
        others = at_relay(name, _heard(model, name, others), shapes.interference)
    return Fades(users, link, interference=others)


def _check_axes(name: str, shape: tuple[int, ...], own: dict[str, int]) -> None:
    if own and shape[-len(own) :] != tuple(own.values()):
        wanted = ", ".join(f"{size} {axis}" for axis, size in own.items())
        raise ValueError(f"{name} needs the last axes ({wanted}), but its shape is {shape}")


def _num_axes(own: dict[str, int]) -> int:
    return len(own) + ("antennas" in own)


def fades_axes(paths: Paths, fades: Sequence[Fades], *_: Any) -> tuple[Fades, ...]:
    count = functools.partial(_each_field, lambda _, __, own: _num_axes(own))
    return tuple(map(count, paths, fades))


def batch_of(paths: Paths, fades: Sequence[Fades], **more: tuple[int, ...]) -> tuple[int, ...]:
    shapes = {"system": paths[0].shape}
    for index, (each, axes) in enumerate(zip(fades, fades_axes(paths, fades), strict=True)):
        for name, values in vars(each).items():
            if values is not None:
                label = {"users": "fades"}.get(name, name) + f" of path {index}" * (len(paths) > 1)
                shapes[label] = values.shape[: -getattr(axes, name) or None]
    return batch_shape(**shapes, **more)


class LaidOut(NamedTuple):
    """Fades as `_model` has them, and where the users' are valid, and all the rest of a path."""

    fades: Fades
    users_are_valid: Array
    rest_is_valid: Array

    @classmethod
    def of(cls, model: Model, fades: Fades, rank: int) -> "LaidOut":
        """From checked fades, for a batch of this `rank`."""
        has_parts = model.relay.antennas > 1

        def moved(values: Array, axes: dict[str, int], own: dict[str, int]) -> Array:
            values = lax.broadcast_to_rank(values, rank + _num_axes(own))
            rest = values.shape[rank + len(own.keys() & axes.keys()) :]
            values = values.reshape(*values.shape[:rank], *axes.values(), *rest)
            return jnp.moveaxis(values, range(rank, rank + len(axes))[::-1], range(len(axes)))

        def are_valid(values: Array) -> Array:
            return (valid_users if has_parts else SNR.holds)(values).all((0, 1, -1))

        fades, rest = (
            _each_field(moved, model, fades),
            lax.broadcast_to_rank(model._is_valid(), rank),
        )
        rest &= True if fades.link is None else LINK_SNR.holds(fades.link).all((0, 1, 2))
        rest &= True if fades.interference is None else are_valid(fades.interference)
        heard = fades.users, fades.interference
        users, others = jax.tree.map(as_complex, heard) if has_parts else heard
        return cls(Fades(users, fades.link, interference=others), are_valid(fades.users), rest)


def checked_listing(model: Model, order: Any) -> Array | None:
    """An order, or a mask of the users who send in the order that they stand."""
    shape = (*model.shape, model.num_users)
    if order is None:
        return None
    if numeric("order", order).dtype == bool:
        return checked_mask("order", order, shape, "the system")
    return checked_order(order, shape)


def by_place(
    paths: Paths, fades: Sequence[Fades], listing: Array | None, *, differentiable: bool = False
) -> tuple[Outcome, Array]:
    """The outcome for checked fades, at the best relay, and where it is valid."""
    batch = batch_of(paths, fades, order=() if listing is None else listing.shape[:-1])
    valid, outcomes = jnp.ones(batch, bool), []
    for model, given in zip(paths, fades, strict=True):
        own, *flags = LaidOut.of(model, given, len(batch))
        if listing is None or listing.dtype == bool:
            signals = signals_of(model, own, None if listing is None else as_order(listing))
        else:
            flags.append(jnp.broadcast_to(is_valid_order(listing, model.num_users), batch))
            signals = signals_of(model, own).taken(places_first(listing, 3 + len(batch)))
        valid = functools.reduce(jnp.logical_and, flags, valid)
        outcomes.append(decode(model, signals, link_snr(model, own), differentiable=differentiable))
    outcome = at_best_relay(over_all_paths(outcomes))
    return outcome, valid & outcome.is_valid[0]


@batched_jit(core_ndim=(model_ndim, fades_axes, 1))
def decoded(paths: Paths, fades: Sequence[Fades], listing: Array | None) -> Decoded:
    """With antennas, steps that have derivatives are ten times as slow, so only slopes use them."""
    if all(model.relay.antennas == 1 for model in paths):
        return _by_user(paths, fades, listing, differentiable=True)

    def numbers(found: Decoded) -> dict[str, Array]:
        return {name: getattr(found, name) for name in ("sinr", "rate", "target", "sum_rate")}

    found = _by_user(*lax.stop_gradient((paths, fades)), listing, differentiable=False)
    moving = known_value(
        lambda *x: numbers(_by_user(*x, differentiable=True)), numbers(found), paths, fades, listing
    )
    return replace(found, **moving)


def _by_user(
    paths: Paths, fades: Sequence[Fades], listing: Array | None, *, differentiable: bool
) -> Decoded:
    outcome, valid = by_place(paths, fades, listing, differentiable=differentiable)
    stands = all(model.relay._keeps_order for model in paths)
    stands &= listing is None or listing.dtype == bool

    def shown(values: Array, bad: Any, *, by_user: bool = True) -> Array:
        if by_user and not stands:
            values = scattered(values, outcome.user, paths[0].num_users)
        return jnp.moveaxis(jnp.where(valid[None], values, bad), 0, -1)

    return Decoded(
        shown(outcome.sinr, jnp.nan),
        shown(outcome.rate, jnp.nan),
        shown(outcome.delivered, False),
        shown(outcome.target, jnp.nan),
        jnp.where(valid, outcome.sum_rate[0], jnp.nan),
        shown(outcome.user, -1, by_user=False),
    )
