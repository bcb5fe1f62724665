"""The weakest chain: again and again, take the weakest user that is decodable above the others.

It lies below every feasible schedule, user by user. So its length is the paper's K, and the sum
W_r of its first r members is the least interference that any r users can add.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.blocks import short_loops
from hstc_jax._core.slots import Request
from hstc_jax._solvers.schedule.search import Pick, Problem, each_block, index_of, weakest_at_least


class Chain(NamedTuple):
    """Row r holds the member with r others below it, and their sum W_r.

    Rows past the chain's end hold nothing useful. `length` is 0 if the request cannot be met.
    """

    snr: Float[Array, "users draws"]
    sum_below: Float[Array, "sums draws"]
    length: Int[Array, " draws"]


class _Growth(NamedTuple):
    row: Array
    chain: Chain
    total: Array
    last: Pick


@short_loops()
def weakest_chain(problem: Problem, floor: Array | None = None) -> Chain:
    """Grow the chain from the users at or above `floor`, up to `problem.most` long."""

    def needed(state: _Growth) -> Array:
        return problem.sinr * (1 + state.total)

    def any_can_grow(state: _Growth) -> Array:
        return ((state.row < problem.most) & (needed(state) <= problem.strongest)).any()

    def grow(state: _Growth) -> _Growth:
        row, chain, total, last = state
        member = weakest_at_least(users, needed(state), last)
        total += member.snr
        chain = Chain(
            lax.dynamic_update_index_in_dim(chain.snr, member.snr, row, 0),
            lax.dynamic_update_index_in_dim(chain.sum_below, total, row + 1, 0),
            chain.length + (member.snr < jnp.inf).astype(jnp.int32),
        )
        return _Growth(row + 1, chain, total, member)

    users, zero = problem.users, jnp.zeros_like(problem.strongest)
    sums = jnp.empty_like(users, shape=(len(users) + 1, users.shape[1]))
    sums = sums.at[0].set(lax.optimization_barrier(zero))  # or XLA makes all of it a constant
    if floor is None:  # an absent user's 0 must not join, even where the target rounds to 0
        floor = zero + jnp.finfo(zero.dtype).tiny
    empty = Chain(jnp.empty_like(users), sums, jnp.zeros_like(problem.most))
    start = _Growth(jnp.int32(0), empty, zero, Pick.start(floor))
    chain = lax.while_loop(any_can_grow, grow, start).chain
    length = jnp.minimum(chain.length, problem.most)
    return chain._replace(length=jnp.where(length >= problem.fewest, length, 0))


@short_loops()
def chain_members(request: Request) -> tuple[Array, Array, Array, Array, Array]:
    """Each member's SNR, index and W_r on a last axis; K; and whether the arguments were good.

    Of equal users, the lowest member is the one with the highest index.
    """

    def on_block(problem: Problem) -> tuple[Array, ...]:
        chain, backwards = weakest_chain(problem), problem.users[::-1]

        def place(row: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            members, last_snr, last = state
            snr = chain.snr[row]
            found = index_of(backwards, snr, jnp.where(snr == last_snr, last, -1))
            return members.at[row].set(len(backwards) - 1 - found), snr, found

        start = jnp.zeros_like(backwards, jnp.int32), jnp.zeros_like(problem.sinr), 0 * chain.length
        members = lax.fori_loop(jnp.int32(0), chain.length.max(), place, start)[0]
        used = lax.broadcasted_iota(jnp.int32, members.shape, 0) < chain.length[None]
        rows = (jnp.where(used, x, 0).T for x in (chain.snr, members, chain.sum_below[:-1]))
        return *rows, chain.length, problem.valid

    return each_block(on_block, request)
