"""One pass of alternating optimisation: move each position to the zero of its h, in turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._elementary import divide, exp, log, log1p
from hstc_jax.cdi._cost import Positions, sum_before
from hstc_jax.cdi._groups import Groups

_MAX_NEWTON_STEPS = 60


def _cost_of_position(lam: Array, where: Positions, k: Array) -> Callable[[Array], Array]:
    """The terms of the cost that depend on position k, as a function of its λ."""
    index = jnp.arange(len(lam), dtype=jnp.int32)
    share = jnp.where(index == k, 0, lam * where.growth)
    before = sum_before(share)
    ratio, later = where.ratio, where.used & (index > k)

    def cost(own_lam: Array) -> Array:
        own = own_lam * where.growth[k]
        after = log1p(divide(ratio * (before + own), jnp.where(later, share, 1)))
        return (
            where.sinr * own
            + log1p(divide(ratio * before[k], own))
            + jnp.where(later, after, 0).sum()
        )

    return cost


class _Bracket(NamedTuple):
    low: Array
    high: Array
    x: Array
    change: Array
    steps: Array


def _zero_of_h(cost: Callable[[Array], Array], low: Array, start: Array, high: Array) -> Array:
    """The λ in [low, high] nearest to the zero of h = −d cost/dλ, by guarded Newton in log λ."""

    def slope(x: Array) -> Array:
        return jax.jvp(lambda x: cost(exp(x)), (x,), (jnp.ones_like(x),))[1]

    def improve(state: _Bracket) -> _Bracket:
        x = state.x
        value, curvature = jax.jvp(slope, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, state.low), jnp.where(value < 0, state.high, x)
        # Newton steps are cut to 1, or they could leap between the flat ends of the slope.
        new = jnp.clip(x - jnp.clip(divide(value, jnp.abs(curvature)), -1, 1), low, high)
        new = jnp.where(jnp.isnan(new), low, new)
        return _Bracket(low, high, new, jnp.abs(new - x), state.steps + 1)

    def unsettled(state: _Bracket) -> Array:
        tolerance = jnp.sqrt(jnp.finfo(start.dtype).eps)
        return (state.change > tolerance) & (state.steps < _MAX_NEWTON_STEPS)

    x = log(start)
    first = _Bracket(log(low), log(high), x, jnp.ones_like(x), jnp.zeros_like(x, jnp.int32))
    return exp(lax.while_loop(unsettled, improve, first).x)


def one_pass(groups: Groups, ranks: Array, where: Positions, *, monotone: bool) -> Array:
    """New ranks for positions 2 to K, each between those of its neighbours.

    The paper takes the group nearest to the zero. With `monotone`, the better of the two groups
    around it is taken, and only if it lowers the outage.
    """
    lam = groups.lam

    def move(k: Array, ranks: Array) -> Array:
        first = ranks[k - 1] + 1
        last = jnp.where(k + 1 < where.num_used, ranks[(k + 1) % len(ranks)], groups.available) - 1
        cost = _cost_of_position(lam[ranks], where, k)
        zero = _zero_of_h(cost, lam[first], lam[ranks[k]], lam[last])
        above = jnp.searchsorted(lam, zero).astype(jnp.int32)
        around = jnp.clip(jnp.stack([above - 1, above]), first, last)
        if monotone:
            around = jnp.append(ranks[k], around)
            scores = jax.vmap(cost)(lam[around])
        else:
            scores = jnp.abs(lam[around] - zero)
        return ranks.at[k].set(around[jnp.argmin(scores)])

    return lax.fori_loop(jnp.int32(1), jnp.minimum(where.num_used, groups.available), move, ranks)
