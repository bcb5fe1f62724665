"""SINRs under successive cancellation, and the order that decodes a set of users if any does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values, batch_shape, checked_mask, has_concrete_nan, real
from hstc_jax._core.domains import DETECTORS, LINK_SNR, RATE
from hstc_jax._core.orders import checked_order
from hstc_jax._core.text import unknown
from hstc_jax._model.antennas import checked_channel
from hstc_jax._solvers.antennas import best_order, is_decodable, sinr_in_order, users_present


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
    found = sinr_in_order(parts, places, nulled)
    if nulled and has_concrete_nan(found):
        refuse_too_many(users_present(parts, places), parts.shape[-2])
    return found


def refuse_too_many(users: Any, antennas: Any) -> None:
    users, antennas = (x.ravel() for x in np.broadcast_arrays(users, antennas))
    for at in np.flatnonzero(users > antennas):
        raise ValueError(
            f"zero forcing needs an antenna for each user, but there are {users[at]} users and "
            f"{antennas[at]} antennas; MMSE takes any number"
        )


def decoding_order(h: Values, *, mask: Values | None = None) -> Int[Array, "*batch users"]:
    """Find the decoding order that gives the worst user the best MMSE SINR.

    It always decodes the user with the best SINR next, which is optimal because cancelling a user
    lowers nobody's. So it meets a common target if any order does.

    Args:
        h: (..., N, L) complex channels of N users to L antennas, scaled so that a row's squared
            length is its user's SNR. A row of zeros marks an absent user.
        mask: (..., N) false for users to leave out.

    Returns:
        (..., N) user indices in that order, then −1 for users who are absent or left out. A bad
        traced `h` gives all −1.

    Example:
        >>> from hstc_jax import mimo
        >>> print(mimo.decoding_order([[0, 2j], [3, 0], [0.5, 0.5]]))
        [1 0 2]
    """
    return best_order(*_checked_set(h, mask))


def is_feasible(
    h: Values, rate: Values, *, relay_snr: Values = math.inf, mask: Values | None = None
) -> Bool[Array, "*batch"]:
    """Test whether some decoding order gives every user its target, on both hops.

    Args:
        h: (..., N, L) complex channels of N users to L antennas, scaled so that a row's squared
            length is its user's SNR. A row of zeros marks an absent user.
        rate: (...) each user's target rate, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        mask: (..., N) false for users to leave out.

    Returns:
        (...) booleans. A bad traced argument gives false.

    Example:
        >>> from hstc_jax import mimo
        >>> print(mimo.is_feasible([[3, 0], [0, 2j]], rate=[2.0, 3.0]))
        [ True False]
    """
    parts, mask = _checked_set(h, mask, rate, relay_snr)
    rate = real("rate", rate, parts.dtype, RATE)
    link = real("relay_snr", relay_snr, parts.dtype, LINK_SNR)
    batch_shape(h=parts.shape[:-3], mask=mask.shape[:-1], rate=rate.shape, relay_snr=link.shape)
    return is_decodable(parts, mask, rate, link)


def _checked_set(h: Any, mask: Any, *others: Any) -> tuple[Array, Array]:
    parts = checked_channel(h, *others)
    return parts, checked_mask("mask", mask, parts.shape[:-2], "h[..., 0]")
