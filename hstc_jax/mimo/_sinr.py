"""SINRs under successive cancellation."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, check, whole
from hstc_jax._core.conversion import is_traced, numeric, shows_nan
from hstc_jax._core.domains import DETECTORS, between
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.text import unknown
from hstc_jax.mimo._arguments import checked_channel, valid_users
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
    nulled = detector == "zero_forcing"
    found = _sinr(parts, places, nulled)
    if nulled and shows_nan(found):
        refuse_too_many(_users_present(parts, places), parts.shape[-2])
    return found


@kernel(3, 1)
def _users_present(parts: Array, order: Array | None) -> Array:
    return (_in_order(parts, order) != 0).any((-2, -1)).sum(-1, dtype=jnp.int32)


def refuse_too_many(users: Any, antennas: Any) -> None:
    users, antennas = (x.ravel() for x in np.broadcast_arrays(users, antennas))
    for at in np.flatnonzero(users > antennas):
        raise ValueError(
            f"zero forcing needs an antenna for each user, but there are {users[at]} users and "
            f"{antennas[at]} antennas; MMSE takes any number"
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
        return whitened(vectors, joining, operator.call, nulled=True), joining.power[0]

    found = lax.scan(add, vectors, jnp.arange(len(power), dtype=jnp.int32), reverse=True)[1]
    return jnp.where(valid[..., None], jnp.moveaxis(found, 0, -1), jnp.nan)
