"""What `schedule` and `exhaustive` share: their arguments, and the way back to a `Schedule`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape
from hstc_jax._core.blocks import flatten, search_blocks, unflatten
from hstc_jax._core.columns import least
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.elementary import LN2, log1p
from hstc_jax._core.shannon import carried
from hstc_jax._core.slots.request import Request, Target, checked, target_of
from hstc_jax._model.antennas import checked_channel, valid_users
from hstc_jax._model.whitening import Vectors
from hstc_jax.csi import Schedule
from hstc_jax.mimo._sets import Choice
from hstc_jax.mimo._sinr import stage_sinr


def checked_request(h: Any, rate: Any, relay_snr: Any, num_scheduled: Any) -> tuple[Array, Request]:
    """The request has the users' shape, and none of their values."""
    parts = checked_channel(h, rate, relay_snr)
    request = checked(jnp.zeros(parts.shape[-3], parts.dtype), rate, relay_snr, num_scheduled)
    batch_shape(h=parts.shape[:-3], **{"rate, relay_snr and num_scheduled": request.batch})
    return parts, request


def scheduled(
    search: Callable[[Vectors, Array, Array], tuple[Choice, Array]],
    size: int,
    parts: Array,
    request: Request,
) -> Schedule:
    """`search(vectors, sinr, most)` gives a choice and whether it failed, for `size` draws."""

    def on_block(parts: Array, target: Target) -> tuple[Array, ...]:
        valid = target.valid & valid_users(parts).all(-1)
        vectors = Vectors.of(jnp.where(valid[:, None, None, None], parts, 0))
        # Not even a target that rounds to 0 lets an absent user in.
        sinr = jnp.maximum(jnp.where(valid, target.sinr, 1), jnp.finfo(parts.dtype).tiny)
        choice, failed = search(vectors, sinr, target.most)
        valid &= ~failed
        served = valid & (choice.size >= target.fewest)
        mask = served[None] & (choice.rank < jnp.inf)
        count, nats = (jnp.where(served, x, 0) for x in choice[1:])
        return _listed(choice.rank, mask).T, mask.T, count, nats, valid

    batch = batch_shape(h=parts.shape[:-3], rate=request.batch)
    target = Target(*(flatten(x, batch) for x in target_of(request)))
    found = search_blocks(on_block, size, flatten(parts, batch, 3), target)
    order, mask, count, nats, valid = unflatten(found, batch)
    nats = known_value(lambda *given: log1p(stage_sinr(*given)).sum(-1), nats, parts, order)
    rate = carried(nats * (1 / LN2), request.relay_snr)
    return Schedule(order, mask, count, jnp.where(valid, rate, jnp.nan))


def _listed(rank: Array, mask: Array) -> Array:
    """The members by falling rank, then -1."""

    def take_first(left: Array, _: None) -> tuple[Array, Array]:
        first, value = least(jnp.where(left, -rank, jnp.inf))
        return left & (user != first[None]), jnp.where(value < jnp.inf, first, -1)

    user = lax.broadcasted_iota(jnp.int32, rank.shape, 0)
    return lax.scan(take_first, mask, length=len(rank))[1]
