"""Grow feasible sets of users, one user a level, from the last to be decoded to the first.

A user joins a set as its new first if its SINR against the set meets the target. That changes no
later user's SINR, and every feasible set can be built so.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape
from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.domains import MAX_ENUMERATED
from hstc_jax._core.elementary import LN2, log1p
from hstc_jax._core.rows import first_true, least, materialised, of_each
from hstc_jax._core.shannon import carried
from hstc_jax._core.slots import REQUEST_NDIM, Request, Target, target_of
from hstc_jax._model.antennas import valid_users
from hstc_jax._model.whitening import Vectors, whitened
from hstc_jax._solvers.antennas import stage_sinr
from hstc_jax._solvers.schedule.picks import Schedule

_USER_BITS = 32 - MAX_ENUMERATED
_NO_SET = np.uint32(2**32 - 1)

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


@batched_jit(core_ndim=(3, REQUEST_NDIM, STATIC))
def enumerate_sets(parts: Array, request: Request, max_sets: int) -> Schedule:
    """The optimum, from every feasible set. It is NaN if one size has more than `max_sets`."""
    users, antennas = parts.shape[-3:-1]
    if users > MAX_ENUMERATED:
        raise ValueError(
            f"with antennas, exhaustive takes {MAX_ENUMERATED} users at most, not {users:,}; "
            "use schedule"
        )
    width = min(max_sets, math.comb(users, users // 2))
    if users * antennas * width >= 2**31:
        raise ValueError(f"max_sets = {width:,} is too many to index with these users and antennas")
    search = functools.partial(
        largest_set,
        tokens=2 ** np.arange(users, dtype=np.uint32),
        width=width,
        keep=jax.vmap(functools.partial(_each_once, width), 1, (1, 1, 0)),
    )
    return scheduled(search, block_size(2 * users * antennas * width), parts, request)


def _each_once(width: int, nats: Array, codes: Array) -> tuple[Array, Array, Array]:
    """The sets by rising code. A word holds a set and its newcomer, as one array sorts fastest."""
    nats, codes = nats.reshape(-1, width), codes.reshape(-1, width)
    user = lax.broadcasted_iota(jnp.uint32, codes.shape, 0)
    words = jnp.where(nats < jnp.inf, codes << _USER_BITS | user, _NO_SET)
    words = jnp.sort(words.ravel(), stable=False)
    sets = words >> _USER_BITS
    new = (words != _NO_SET) & jnp.append(True, sets[1:] != sets[:-1])
    words = jnp.sort(jnp.where(new, words, _NO_SET), stable=False)[:width]

    alive = words != _NO_SET
    newcomer = jnp.where(alive, words % 2**_USER_BITS, 0)
    parents = jnp.where((nats < jnp.inf).any(0), codes[0] - 1, 0)
    parent = jnp.searchsorted(lax.cummax(parents), (words >> _USER_BITS) - (1 << newcomer))
    index = newcomer.astype(jnp.int32) * width + jnp.where(alive, parent, 0).astype(jnp.int32)
    return index, alive, new.sum(dtype=jnp.int32) > width
