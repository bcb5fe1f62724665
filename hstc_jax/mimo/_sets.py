"""Grow feasible sets of users, one user a level, from the last to be decoded to the first.

A user joins a set as its new first if its SINR against the set meets the target. That changes no
later user's SINR, and every feasible set can be built so.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape
from hstc_jax._core.blocks import flatten, search_blocks, unflatten
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.elementary import LN2, log1p
from hstc_jax._core.rows import first_true, least, materialised, of_each
from hstc_jax._core.shannon import carried
from hstc_jax._core.slots import Request, Target, checked, target_of
from hstc_jax._model.antennas import checked_channel, valid_users
from hstc_jax._model.whitening import Vectors, whitened
from hstc_jax.csi import Schedule
from hstc_jax.mimo._sinr import stage_sinr

# From the nats and codes of all larger sets: the index of each to keep, whether it is one, and
# whether any that should have been kept was not. Sets are on the first axis, and draws on the last.
Keep = Callable[[Array, Array], tuple[Array, Array, Array]]


class Choice(NamedTuple):
    """`rank` rises from the last user to be decoded, and is inf for the others.

    `nats` is the sum rate, ln det(I + Σ h·hᴴ).
    """

    rank: Array
    size: Array
    nats: Array

    def replaced(self, where: Array, other: "Choice") -> "Choice":
        flags = where[None], where, where
        return Choice(*map(jnp.where, flags, other, self))


class _Level(NamedTuple):
    """Sets of one size, after the users' axis. A `code` is the sum of the members' tokens."""

    vectors: Vectors
    rank: Array
    nats: Array
    code: Array


_of_each = functools.partial(materialised, of_each)


def least_set(costs: Array, codes: Array) -> tuple[Array, Array, Array]:
    """`least` at its set's first index, so that rounding picks no order; and that set's code."""

    def first_alike(costs: Array, codes: Array, code: Array) -> Array:
        return first_true((codes == code) & (costs < jnp.inf))

    index, value = least(costs)
    code = _of_each(codes, index[None])
    return materialised(first_alike, costs, codes, code), value, code


def largest_set(
    vectors: Vectors, sinr: Array, most: Array, tokens: np.ndarray, width: int, keep: Keep
) -> tuple[Choice, Array]:
    """The best of the largest sets found, keeping `width` a level; and whether any was lost."""
    users, draws = vectors.real.shape[1:]
    user = lax.broadcasted_iota(jnp.int32, (users, 1, 1), 0)

    def grow(state: tuple[Array, _Level, Choice, Array]) -> Any:
        size, level, best, lost = state
        power = level.vectors.power
        fits = (power >= sinr[None, None]) & (level.rank == jnp.inf) & (size < most)[None, None]
        nats = jnp.where(fits, level.nats[None] + log1p(power), jnp.inf).reshape(-1, draws)
        codes = (level.code[None] + tokens[:, None, None]).reshape(-1, draws)

        def rank_of(index: Array) -> Array:
            joins = user == lax.div(index, np.int32(width))[None]
            return jnp.where(joins, size.astype(sinr.dtype), _of_each(level.rank, index % width))

        top, value, _ = least_set(jnp.where(nats < jnp.inf, -nats, jnp.inf), codes)
        larger = Choice(rank_of(top[None])[:, 0], best.size + 1, -value)

        index, alive, more = keep(nats, codes)
        parents = jax.tree.map(lambda x: _of_each(x, index % width), level.vectors)
        level = _Level(
            whitened(parents, parents.pick(lax.div(index, np.int32(width)), alive)),
            rank_of(index),
            jnp.where(alive, _of_each(nats, index), jnp.inf),
            _of_each(codes, index),
        )
        return size + 1, level, best.replaced(value < jnp.inf, larger), lost | more

    nobody = jnp.full_like(vectors.real[0], jnp.inf)
    zero = jnp.zeros_like(nobody[0])
    empty = _Level(
        jax.tree.map(lambda x: jnp.repeat(x[:, :, None], width, 2), vectors),
        jnp.repeat(nobody[:, None], width, 1),
        jnp.where(np.arange(width)[:, None] == 0, zero[None], jnp.inf),
        jnp.zeros_like(zero, jnp.uint32, (width, draws)),
    )
    start = jnp.int32(0), empty, Choice(nobody, zero.astype(jnp.int32), zero), zero > 0
    return lax.while_loop(lambda x: (x[1].nats[0] < jnp.inf).any(), grow, start)[2:]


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
