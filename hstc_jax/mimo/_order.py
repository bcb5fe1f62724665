"""The order that decodes a set of users if any does."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from hstc_jax._core.arguments import Values, batch_shape, checked_mask, real
from hstc_jax._core.domains import LINK_SNR, RATE
from hstc_jax._core.kernels import kernel
from hstc_jax._core.slots.request import target_sinr, targets_carried
from hstc_jax._model.antennas import checked_channel, valid_users
from hstc_jax._model.ordering import best_first, mmse_as_first
from hstc_jax._model.whitening import Vectors
from hstc_jax.mimo._sinr import stage_sinr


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
    return _decoding_order(*_checked_set(h, mask))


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
    present = (vectors.power > 0) & valid_users(parts).all(-1)[None]
    return jnp.moveaxis(best_first(functools.partial(mmse_as_first, vectors), present), 0, -1)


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
