"""The weakest chain: going up from the weakest user, take each one that is decodable.

It lies below every feasible schedule, user by user. So its length is the paper's K, and its
running sums are the least room that the users still to be scheduled can need.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._blocks import tiled
from hstc_jax.csi._columns import has_spare_copy, to_bits, to_snr, weakest_from
from hstc_jax.csi._problem import Problem


class Chain(NamedTuple):
    """Row r holds the (r+1)-th weakest member and W_r, the sum of those below it.

    Rows from `length` on hold nothing useful. `length` is 0 if the request cannot be met.
    """

    snr: Float[Array, "users draws"]
    sum_below: Float[Array, "users draws"]
    length: Int[Array, " draws"]


class Picks(NamedTuple):
    """A schedule by SNR: row r holds the user that r others are decoded after."""

    snr: Float[Array, "users draws"]
    total: Float[Array, " draws"]
    length: Int[Array, " draws"]


class _Growth(NamedTuple):
    row: Array
    chain: Chain
    total: Array
    last: Array
    copies_taken: Array


def weakest_chain(problem: Problem, floor: Array | None = None) -> Chain:
    """Grow the chain from the users at or above `floor` (as bits), up to `problem.most` long."""
    users = problem.users

    def needed(state: _Growth) -> Array:
        return problem.sinr * (1 + state.total)

    def growing(state: _Growth) -> Array:
        room = (state.chain.length == state.row) & (state.row < problem.most)
        return room & (needed(state) <= problem.strongest)

    def grow(state: _Growth) -> _Growth:
        row, chain, total, last, copies_taken = state
        active, least = growing(state), to_bits(needed(state))
        again = has_spare_copy(users, last, copies_taken, active & (least <= last) & (row > 0))
        least = jnp.maximum(least, last + 1)
        above = weakest_from(users, least)
        pick = jnp.where(again, last, above)
        found = again | (active & (above >= least))
        chain = Chain(
            lax.dynamic_update_index_in_dim(chain.snr, to_snr(pick), row, 0),
            lax.dynamic_update_index_in_dim(chain.sum_below, total, row, 0),
            chain.length + found.astype(jnp.int32),
        )
        return _Growth(
            row + 1, chain, total + to_snr(pick), pick, jnp.where(again, copies_taken + 1, 1)
        )

    zero, none = jnp.zeros_like(problem.strongest), jnp.zeros_like(problem.most)
    rows = jnp.zeros_like(users, zero.dtype)
    below_floor = to_bits(zero) if floor is None else floor - 1
    start = _Growth(jnp.int32(0), Chain(rows, rows, none), zero, below_floor, none)
    chain = lax.while_loop(lambda state: tiled(growing(state)).any(), grow, start).chain
    return chain._replace(length=jnp.where(chain.length >= problem.fewest, chain.length, 0))


def row_of(rows: Float[Array, "users draws"], row: Int[Array, " draws"]) -> Float[Array, " draws"]:
    """One row for each draw."""
    return jnp.take_along_axis(rows, jnp.maximum(row, 0)[None], axis=0, mode="clip")[0]


def under_strongest(problem: Problem, chain: Chain) -> Picks:
    """The chain with its top user replaced by the strongest: Theorem 1's lower bound."""
    top = chain.length - 1
    is_top = lax.broadcasted_iota(jnp.int32, chain.snr.shape, 0) == top[None]
    total = jnp.where(top >= 0, problem.strongest + row_of(chain.sum_below, top), 0)
    return Picks(jnp.where(is_top, problem.strongest[None], chain.snr), total, chain.length)
