"""Algorithm 1, the greedy iterative user scheduler (GIUS)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import short_loops
from hstc_jax._core.rows import over_draws
from hstc_jax._core.slots import Request
from hstc_jax._solvers.schedule.picks import Picks, Schedule, scheduled_by
from hstc_jax._solvers.schedule.search import Pick, Problem, strongest_at_most
from hstc_jax._solvers.schedule.unequal import greedy
from hstc_jax._solvers.schedule.weakest_chain import Chain


class _Descent(NamedTuple):
    """The `budget` is T, for the picks so far."""

    snr: Array
    total: Array
    budget: Array
    last: Pick


@short_loops()
def gius_picks(problem: Problem, chain: Chain) -> Picks:
    """Algorithm 1. Each draw starts with its strongest user, and all end together at r = 0."""
    first, count = problem.strongest, chain.length
    rounds = over_draws(jnp.maximum, count) - 1

    def pick_next(step: Array, state: _Descent) -> _Descent:
        r = rounds - 1 - step
        started = r < count - 1
        ceiling = state.budget - 1 - chain.sum_below[r]
        # Rounding can leave the ceiling an ulp short of the chain's own member, who always fits.
        least = jnp.where(started, chain.snr[r], first)
        snr, copies = strongest_at_most(problem.users, ceiling, state.last, least)
        added = jnp.where(started, snr, 0)
        return _Descent(
            lax.dynamic_update_index_in_dim(state.snr, snr, r, 0),
            state.total + added,
            jnp.minimum(state.budget - added, snr * problem.inverse_sinr),
            Pick(snr, jnp.where(started, copies, 1)),
        )

    rows = jnp.broadcast_to(first, problem.users.shape)
    start = _Descent(rows, first, first * problem.inverse_sinr, Pick.start(first, copies=1))
    end = lax.fori_loop(jnp.int32(0), rounds, pick_next, start)
    return Picks(end.snr, jnp.where(count > 0, end.total, 0), count)


def gius_schedule(request: Request) -> Schedule:
    return scheduled_by(gius_picks, request) if request.weights is None else greedy(request)
