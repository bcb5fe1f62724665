"""The order that decodes a set of users if any does."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from hstc_jax._core.arguments import Values, batch_shape, checked_mask, real
from hstc_jax._core.domains import LINK_SNR, RATE
from hstc_jax._core.elementary import divide
from hstc_jax._core.kernels import kernel
from hstc_jax._core.slots.request import target_sinr, targets_carried
from hstc_jax.mimo._arguments import checked_channel, valid_users
from hstc_jax.mimo._columns import least
from hstc_jax.mimo._sinr import stage_sinr
from hstc_jax.mimo._whitening import Vectors, whitened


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


def _against_all(vectors: Vectors, joining: range) -> Array:
    """The powers, once those that are `joining` all interfere."""

    def add(index: Array, rest: Vectors) -> Vectors:
        return whitened(rest, rest.at(index))

    return lax.fori_loop(jnp.int32(joining.start), jnp.int32(joining.stop), add, vectors).power


def _as_first(vectors: Vectors) -> Array:
    """Each user's SINR s against all the others, from two forms that are each exact at one end.

    With itself among the interference, its power is s/(1 + s). And the same steps on the transposed
    channel give 1/(1 + s), which is the diagonal of (I + Hᴴ·H)⁻¹.
    """
    antennas, users, *batch = vectors.real.shape
    index = (lax.broadcasted_iota(jnp.int32, (users, users, *batch), axis) for axis in (0, 1))
    identity = jnp.equal(*index).astype(vectors.real.dtype)
    parts = zip((identity, 0 * identity), vectors, strict=True)
    transposed = Vectors(*(jnp.concatenate([x, y.swapaxes(0, 1)], 1) for x, y in parts))
    error = _against_all(transposed, range(users, users + antennas))[:users]
    return divide(_against_all(vectors, range(users)), error)


def _best_first(parts: Array) -> Array:
    vectors = Vectors.of(parts)
    users = lax.broadcasted_iota(jnp.int32, vectors.real.shape[1:], 0)

    def take_best(left: Array, _: None) -> tuple[Array, Array]:
        sinr = _as_first(jax.tree.map(lambda x: jnp.where(left[None], x, 0), vectors))
        best, value = least(jnp.where(left, -sinr, jnp.inf))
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
