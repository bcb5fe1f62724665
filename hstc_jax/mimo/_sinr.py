"""SINRs under successive cancellation."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values
from hstc_jax._core.conversion import shows_nan
from hstc_jax._core.domains import DETECTORS
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.orders import checked_order, repeats
from hstc_jax._core.text import unknown
from hstc_jax._model.antennas import checked_channel, valid_users
from hstc_jax._model.receiving import mmse_sinr, zero_forcing_sinr
from hstc_jax._model.whitening import Vectors


def sinr(
    h: Values, *, order: Values | None = None, detector: str = "mmse"
) -> Float[Array, "*batch users"]:
    r"""Compute each user's SINR, once the users before it are decoded and cancelled.

    The MMSE detector gives

    .. math::
        \gamma_k = h_k^H \left(I + \sum_{j > k} h_j h_j^H\right)^{-1} h_k.

    Zero forcing gives the power of the user's channel at right angles to those of the later users.
    It takes no more users than antennas.

    Args:
        h: (..., N, L) complex channels of N users to L antennas, scaled so that a row's squared
            length is its user's SNR. A row of zeros marks an absent user.
        order: (..., places) user indices in decoding order, such as a schedule's, with −1 for an
            empty place. None decodes the users as they stand.
        detector: "mmse" or "zero_forcing".

    Returns:
        Linear SINRs with one for each place in the order on the last axis, and 0 for an empty
        place.

    Example:
        >>> from hstc_jax import mimo
        >>> print(mimo.sinr([[2, 2j], [0, 1]]).round(2))
        [6. 1.]
    """
    if detector not in DETECTORS:
        raise unknown("detector", str(detector), DETECTORS)
    parts = checked_channel(h)
    places = None if order is None else checked_order(order, parts.shape[:-2])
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
    return found if order is None else jnp.where(repeats(order)[..., None], jnp.nan, found)


def stage_sinr(parts: Array, order: Array | None, nulled: bool = False) -> Array:
    parts = _in_order(parts, order)
    valid, vectors = valid_users(parts).all(-1), Vectors.of(parts)
    if nulled:
        valid &= (vectors.power > 0).sum(0) <= parts.shape[-2]
    found = (zero_forcing_sinr if nulled else mmse_sinr)(vectors)
    return jnp.where(valid[..., None], jnp.moveaxis(found, 0, -1), jnp.nan)
