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

from hstc_jax._core.columns import first_true, least, of_each
from hstc_jax._core.elementary import log1p
from hstc_jax._core.rows import materialised
from hstc_jax._model.whitening import Vectors, whitened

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
