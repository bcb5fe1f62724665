"""Algorithm 1, the greedy iterative user scheduler (GIUS)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import Values
from hstc_jax._core.rows import over_draws
from hstc_jax._core.slots.request import checked
from hstc_jax.csi._presorted import Users
from hstc_jax.csi._problem import Problem
from hstc_jax.csi._schedule import Picks, Schedule, scheduled_by
from hstc_jax.csi._search import Pick, strongest_at_most
from hstc_jax.csi._unequal import greedy
from hstc_jax.csi._weakest_chain import Chain


def gius(
    snr: Users,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    rate_weights: Values | None = None,
    margin_db: Values | None = None,
) -> Schedule:
    """The lexicographically largest feasible schedule (Algorithm 1).

    Each step takes the strongest user x with x + W_r + 1 ≤ T, where T is the interference and
    noise that the earlier picks can still bear, and W_r is the least that the r users still to
    come can add. That reserve is exact, so the paper's backtracking never happens.

    With `rate_weights`, users are taken by falling S·(1 + 1/g), and K is that of `max_scheduled`.
    """
    request = checked(snr, rate, relay_snr, num_scheduled, rate_weights, margin_db)
    return scheduled_by(gius_picks, request) if request.weights is None else greedy(request)


class _Descent(NamedTuple):
    """The `budget` is T, for the picks so far."""

    snr: Array
    total: Array
    budget: Array
    last: Pick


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
