"""SINRs under successive cancellation, and the order that decodes a set if any does."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values, batch_shape, check, checked_mask, real, whole
from hstc_jax._core.conversion import is_traced, numeric
from hstc_jax._core.domains import DETECTORS, LINK_SNR, RATE, between
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.slots.request import target_sinr, targets_carried
from hstc_jax._core.text import unknown
from hstc_jax.mimo._arguments import checked_channel, valid_users
from hstc_jax.mimo._columns import least
from hstc_jax.mimo._whitening import Vectors, smoothly_whitened, whitened

_ROUNDING_ULPS = 32  # what nulling leaves of a user that lies in the span of later ones


def sinr(
    h: Values, *, order: Values | None = None, detector: str = "mmse"
) -> Float[Array, "*batch users"]:
    """Each user's SINR, once those before it are decoded and cancelled.

    For "mmse" that is h_kᴴ·(I + Σ_{j>k} h_j·h_jᴴ)⁻¹·h_k, and the rates add up to
    log2 det(I + Σ h·hᴴ). For "zero_forcing" it is the power of h_k at right angles to the later
    users, and there can be no more users than antennas.

    Users are decoded as they stand, or in an `order` such as a schedule's. The result is then by
    place in that order, and 0 where it is -1.
    """
    if detector not in DETECTORS:
        raise unknown("detector", str(detector), DETECTORS)
    parts = checked_channel(h)
    places = None if order is None else _checked_order(order, parts)
    if detector == "zero_forcing" and not is_traced(h, order):
        with jax.ensure_compile_time_eval():
            users = (_in_order(checked_channel(h), places) != 0).any((-2, -1)).sum(-1)
        refuse_too_many(users, parts.shape[-2])
    return _sinr(parts, places, detector == "zero_forcing")


def refuse_too_many(users: Any, antennas: Any) -> None:
    with jax.ensure_compile_time_eval():
        users, antennas = (x.ravel() for x in jnp.broadcast_arrays(users, antennas))
        if (users > antennas).any():
            at = (users - antennas).argmax()
            raise ValueError(
                f"zero forcing needs an antenna for each user, but there are {users[at]} users "
                f"and {antennas[at]} antennas; MMSE takes any number"
            )


def _checked_order(order: Any, parts: Array) -> Array:
    with jax.ensure_compile_time_eval():
        check("order", numeric("order", order), between(-1, parts.shape[-3] - 1))
        places = whole("order", order, -1)
        if places.ndim == 0 or places.shape[-1] == 0:
            raise ValueError(f"order needs its places on a last axis, not shape {places.shape}")
        batch_shape(h=parts.shape[:-3], order=places.shape[:-1])
        if not is_traced(places) and _repeats(places).any():
            raise ValueError("order lists a user twice")
    return places


def _repeats(order: Array) -> Array:
    ranked = jnp.sort(order, -1)
    return ((ranked[..., 1:] == ranked[..., :-1]) & (ranked[..., 1:] >= 0)).any(-1)


def _in_order(parts: Array, order: Array | None) -> Array:
    if order is None:
        return parts
    batch = jnp.broadcast_shapes(parts.shape[:-3], order.shape[:-1])
    parts = jnp.broadcast_to(parts, batch + parts.shape[-3:])
    order = jnp.broadcast_to(order, batch + order.shape[-1:])[..., None, None]
    taken = jnp.take_along_axis(parts, jnp.maximum(order, 0), -3, fill_value=math.nan)
    return jnp.where(order == -1, 0, jnp.where(order < 0, jnp.nan, taken))


@kernel(3, 1, STATIC)
def _sinr(parts: Array, order: Array | None, nulled: bool) -> Array:
    found = stage_sinr(parts, order, nulled)
    return found if order is None else jnp.where(_repeats(order)[..., None], jnp.nan, found)


def stage_sinr(parts: Array, order: Array | None, nulled: bool = False) -> Array:
    parts = _in_order(parts, order)
    valid, vectors = valid_users(parts).all(-1), Vectors.of(parts)
    power = lax.stop_gradient(vectors.power)
    if nulled:
        valid &= (power > 0).sum(0) <= parts.shape[-2]

    @jax.checkpoint
    def add(vectors: Vectors, user: Array) -> tuple[Vectors, Array]:
        joining = vectors.at(user)
        if not nulled:
            return smoothly_whitened(vectors, joining), joining.power[0]
        spanned = (
            joining.power <= (_ROUNDING_ULPS * jnp.finfo(power.dtype).eps) ** 2 * power[user][None]
        )
        joining = jax.tree.map(lambda x: jnp.where(spanned[None], 0, x), joining)
        return whitened(vectors, joining, nulled=True), joining.power[0]

    found = lax.scan(add, vectors, jnp.arange(len(power), dtype=jnp.int32), reverse=True)[1]
    return jnp.where(valid[..., None], jnp.moveaxis(found, 0, -1), jnp.nan)


def decoding_order(h: Values, *, mask: Values | None = None) -> Int[Array, "*batch users"]:
    """The order with the greatest least MMSE SINR, then -1 for users absent or outside `mask`.

    It always decodes the user with the best SINR, which is optimal because cancelling a user lowers
    nobody's. So it meets a common target if any order does. A bad traced `h` gives all -1.
    """
    return _decoding_order(*_checked_set(h, mask))


def is_feasible(
    h: Values, rate: Values, *, relay_snr: Values = math.inf, mask: Values | None = None
) -> Bool[Array, "*batch"]:
    """Whether some order gives `rate` to every user that is present and in `mask`, on both hops.

    A bad traced argument gives false.
    """
    parts, mask = _checked_set(h, mask, rate, relay_snr)
    rate, link = (
        real("rate", rate, parts.dtype, RATE),
        real("relay_snr", relay_snr, parts.dtype, LINK_SNR),
    )
    batch_shape(h=parts.shape[:-3], mask=mask.shape[:-1], rate=rate.shape, relay_snr=link.shape)
    return _is_feasible(parts, mask, rate, link)


def _checked_set(h: Any, mask: Any, *others: Any) -> tuple[Array, Array]:
    parts = checked_channel(h, *others)
    return parts, checked_mask("mask", mask, parts.shape[:-2], "h[..., 0]")


def _members(parts: Array, mask: Array) -> Array:
    parts, mask = jnp.broadcast_arrays(lax.stop_gradient(parts), mask[..., None, None])
    return jnp.where(mask, parts, 0)


def _best_first(parts: Array) -> Array:
    vectors = Vectors.of(parts)
    users = lax.broadcasted_iota(jnp.int32, vectors.real.shape[1:], 0)

    def take_best(left: Array, _: None) -> tuple[Array, Array]:
        def add(user: Array, rest: Vectors) -> Vectors:
            return whitened(rest, rest.at(user))

        # With all of them as interference, each one's power is SINR/(1 + SINR).
        rest = jax.tree.map(lambda x: jnp.where(left[None], x, 0), vectors)
        share = lax.fori_loop(jnp.int32(0), jnp.int32(len(left)), add, rest).power
        best, value = least(jnp.where(left, -share, jnp.inf))
        return left & (users != best[None]), jnp.where(value < jnp.inf, best, -1)

    present = (vectors.power > 0) & valid_users(parts).all(-1)[None]
    return jnp.moveaxis(lax.scan(take_best, present, length=len(users))[1], 0, -1)


@kernel(3, 1)
def _decoding_order(parts: Array, mask: Array) -> Array:
    return _best_first(_members(parts, mask))


@kernel(3, 1, 0, 0)
def _is_feasible(parts: Array, mask: Array, rate: Array, relay_snr: Array) -> Array:
    parts = _members(parts, mask)
    order = _best_first(parts)
    worst = jnp.where(order >= 0, stage_sinr(parts, order), jnp.inf).min(-1)
    each = worst, (order >= 0).sum(-1).astype(rate.dtype), valid_users(parts).all(-1)
    worst, count, valid, rate, relay_snr = jnp.broadcast_arrays(*each, rate, relay_snr)
    valid &= RATE.holds(rate) & LINK_SNR.holds(relay_snr)
    return valid & (worst >= target_sinr(rate)) & (count <= targets_carried(rate, relay_snr))
