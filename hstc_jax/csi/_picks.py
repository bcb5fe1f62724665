"""GIUS, LBUS and Theorem 1's lower bound, and the users that have the SNRs which they pick."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.compiler import tiled
from hstc_jax._core.elementary import accurate_exp, accurate_log1p
from hstc_jax._core.rows import to_bits, to_float
from hstc_jax._core.slots.chain import Chain, row_of, weakest_chain
from hstc_jax._core.slots.columns import (
    Problem,
    has_spare_copy,
    index_of,
    strongest_up_to,
    weakest_from,
)
from hstc_jax._core.slots.found import Found

# The paper's ceiling on the last user only starts the bisection, so it may as well be generous.
_CEILING_MARGIN = 1.001


class Picks(NamedTuple):
    """A schedule by SNR: row r holds the user that r others are decoded after."""

    snr: Float[Array, "users draws"]
    total: Float[Array, " draws"]
    length: Int[Array, " draws"]


def under_strongest(problem: Problem, chain: Chain) -> Picks:
    """The chain with its top user replaced by the strongest: Theorem 1's lower bound."""
    top = chain.length - 1
    is_top = lax.broadcasted_iota(jnp.int32, chain.snr.shape, 0) == top[None]
    total = jnp.where(top >= 0, problem.strongest + row_of(chain.sum_below, top), 0)
    return Picks(jnp.where(is_top, problem.strongest[None], chain.snr), total, chain.length)


class _Descent(NamedTuple):
    snr: Array
    total: Array
    budget: Array
    last: Array
    copies_taken: Array


def greedy_picks(problem: Problem, chain: Chain) -> Picks:
    users, count = problem.users, chain.length
    below_top = tiled(count).max() - 1

    def pick_next(step: Array, state: _Descent) -> _Descent:
        # Draws line up at their last user, so that one row of the chain serves the whole block.
        row = below_top - 1 - step
        active = row < count - 1
        limit = to_bits(jnp.maximum(state.budget - 1 - chain.sum_below[row], 0))
        again = has_spare_copy(
            users, state.last, state.copies_taken, active & (limit >= state.last)
        )
        ceiling = jnp.minimum(limit, state.last - 1)
        below = strongest_up_to(users, ceiling)
        pick = jnp.where(again, state.last, jnp.where(below <= ceiling, below, 0))
        # Rounding can leave the budget an ulp short of the chain's own user, who always fits.
        pick = jnp.where(active, jnp.maximum(pick, to_bits(chain.snr[row])), state.last)
        snr = to_float(pick)
        budget = jnp.minimum(state.budget - snr, snr * problem.bearing)
        return _Descent(
            lax.dynamic_update_index_in_dim(state.snr, snr, row, 0),
            jnp.where(active, state.total + snr, state.total),
            jnp.where(active, budget, state.budget),
            pick,
            jnp.where(pick == state.last, state.copies_taken + active.astype(jnp.int32), 1),
        )

    first = problem.strongest
    start = _Descent(
        jnp.broadcast_to(first, users.shape),
        first,
        first * problem.bearing,
        to_bits(first),
        jnp.ones_like(count),
    )
    end = lax.fori_loop(jnp.int32(0), below_top, pick_next, start)
    return Picks(end.snr, jnp.where(count > 0, end.total, 0), count)


def lower_bound_picks(problem: Problem, chain: Chain) -> Picks:
    users, count, sinr = problem.users, chain.length, problem.sinr

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        works, might_work = bracket
        undecided = works < might_work
        floor = might_work - ((might_work - works) >> 1)
        trial = problem._replace(most=jnp.where(undecided, count, 0))
        fits = weakest_chain(trial, floor).length == count
        return (
            jnp.where(undecided & fits, weakest_from(users, floor), works),
            jnp.where(undecided & ~fits, strongest_up_to(users, floor - 1), might_work),
        )

    shrink = problem.bearing * accurate_exp((2 - count).astype(sinr.dtype) * accurate_log1p(sinr))
    ceiling = jnp.maximum(problem.strongest * shrink * _CEILING_MARGIN - 1, chain.snr[0])
    weakest = to_bits(chain.snr[0])
    highest = jnp.where(count > 1, strongest_up_to(users, to_bits(ceiling)), weakest)
    last, _ = lax.while_loop(lambda b: tiled(b[0] < b[1]).any(), halve, (weakest, highest))
    return under_strongest(problem, weakest_chain(problem._replace(most=count), last))


def locate(problem: Problem, picks: Picks) -> Found:
    """Find the users that have the picked SNRs. XLA drops this where only rates are used."""
    index = lax.broadcasted_iota(jnp.int32, problem.users.shape, 0)

    def place(position: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        order, mask, last_snr, last_user = state
        snr = row_of(picks.snr, picks.length - 1 - position)
        user = index_of(problem.users, snr, jnp.where(snr == last_snr, last_user, -1))
        user = jnp.where(position < picks.length, user, -1)
        order = lax.dynamic_update_index_in_dim(order, user, position, 0)
        return order, mask | (index == user[None]), snr, user

    start = (
        jnp.full_like(problem.users, -1, jnp.int32),
        jnp.zeros_like(problem.users, bool),
        jnp.zeros_like(picks.total),
        jnp.zeros_like(picks.length),
    )
    order, mask, _, _ = lax.fori_loop(jnp.int32(0), tiled(picks.length).max(), place, start)
    return Found(order.T, mask.T, picks.length, picks.total, problem.valid)
