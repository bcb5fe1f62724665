"""Algorithm 1, the greedy iterative user scheduler (GIUS)."""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import select

from hstc_jax._core.arguments import Values
from hstc_jax._core.rows import Rows, Stack
from hstc_jax._core.slots.request import Target, checked
from hstc_jax.csi import _picks as unsorted
from hstc_jax.csi._chain import Chain
from hstc_jax.csi._presorted import Users
from hstc_jax.csi._schedule import Schedule
from hstc_jax.csi._solve import Scheduler, solve
from hstc_jax.csi._unequal import greedy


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
    return solve(_GIUS, request) if request.weights is None else greedy(request)


def greedy_total(users: Rows, target: Target, chain: Chain) -> Array:
    """Going down from the strongest, take each user that fits. Returns their total SNR."""
    reserve = Stack(chain.sum_below, chain.joins)  # W_r is on top
    left, total = chain.length, jnp.zeros_like(users[0])
    budget = limit = jnp.full_like(total, jnp.inf)  # T, and T − 1 − W_r
    for snr, members_below in zip(users[::-1], chain.count_below[::-1], strict=True):
        # Rounding can leave the limit an ulp short of the chain's own member, who always fits.
        take = (left > 0) & ((snr <= limit) | (left > members_below))
        rest, own = budget - snr, snr * target.bearing
        budget_after = select(rest < own, rest, own)
        limit = select(take, budget_after - 1 - reserve.under_top, limit)
        budget, total = select(take, budget_after, budget), select(take, total + snr, total)
        left = select(take, left - 1, left)
        reserve.pop(take)
    return total


_GIUS = Scheduler(greedy_total, unsorted.greedy_picks)
