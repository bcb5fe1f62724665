"""Algorithm 1, the greedy iterative user scheduler (GIUS)."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import Values
from hstc_jax._core.blocks import short_loops
from hstc_jax._core.rows import over_draws
from hstc_jax._core.slots import checked
from hstc_jax.csi._presorted import Snrs
from hstc_jax.csi._schedule import Picks, Schedule, scheduled_by
from hstc_jax.csi._search import Pick, Problem, strongest_at_most
from hstc_jax.csi._unequal import greedy
from hstc_jax.csi._weakest_chain import Chain


def gius(
    snr: Snrs,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    rate_weights: Values | None = None,
    margin_db: Values | None = None,
) -> Schedule:
    r"""Greedily schedule as many users as fit, strongest first (GIUS, the paper's Algorithm 1).

    Each step takes the strongest user whose SNR S leaves room for the users still to come:

    .. math::
        S + W_r + 1 \le T.

    T is the interference and noise that the earlier picks can still tolerate, and W is the least
    that the r remaining users can add. That reserve is exact, so the paper's backtracking never
    happens.

    With `rate_weights`, users are taken by falling S·(1 + 1/g), where g is the user's target SINR,
    and K is that of `max_scheduled`.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        rate_weights: (..., N) factors of `rate`, to give each user its own target.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        A `Schedule`.

    Example:
        >>> from hstc_jax import csi
        >>> schedule = csi.gius([17.0, 10.0, 9.0, 7.0, 5.0], rate=1.0)
        >>> print(schedule.order, f"{schedule.sum_rate:.2f}")
        [ 0  1  4 -1 -1] 5.04
    """
    request = checked(snr, rate, relay_snr, num_scheduled, rate_weights, margin_db)
    return scheduled_by(gius_picks, request) if request.weights is None else greedy(request)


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
