"""Algorithm 1, the greedy iterative user scheduler (GIUS)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._arguments import Values
from hstc_jax._blocks import tiled
from hstc_jax.csi._chain import Chain, Picks
from hstc_jax.csi._columns import has_spare_copy, strongest_up_to, to_bits, to_snr
from hstc_jax.csi._problem import Problem, checked
from hstc_jax.csi._schedule import Schedule, solve


def gius(
    snr: Values, rate: Values, *, relay_snr: Values = math.inf, num_scheduled: Values | None = None
) -> Schedule:
    """The lexicographically largest feasible schedule (Algorithm 1), in O(N·K).

    Each step takes the strongest user x with x + W_r + 1 ≤ T, where T is the interference and
    noise that the earlier picks can still bear, and W_r is the least that the r users still to
    come can add. That reserve is exact, so the paper's backtracking never happens.
    """
    return solve(greedy_picks, checked(snr, rate, relay_snr, num_scheduled))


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
        snr = to_snr(pick)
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
