"""Theorem 1: how many users can be served, and bounds on the best sum rate."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values
from hstc_jax._core.elementary import divide
from hstc_jax._core.kernels import kernel
from hstc_jax._core.rows import reduce_rows
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.slots.found import sum_rate
from hstc_jax._core.slots.request import REQUEST_AXES, Request, checked, with_margin
from hstc_jax.csi._presorted import Users
from hstc_jax.csi._problem import Problem, each_block
from hstc_jax.csi._schedule import Picks, scheduled_by
from hstc_jax.csi._unequal import greedy
from hstc_jax.csi._weakest_chain import Chain, weakest_chain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounds:
    """Bounds on the best sum rate, in bit/s/Hz. Both are 0 if nobody is served."""

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]


def max_scheduled(
    snr: Users,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    rate_weights: Values | None = None,
    margin_db: Values | None = None,
) -> Int[Array, "*batch"]:
    """The paper's K: the most users that both hops can serve. -1 marks a bad traced argument.

    With `rate_weights` it is exact unless the satellite link is what limits it and there are more
    than 12 users. It can then fall short of the true K, which `optimal` proves.
    """
    request = checked(snr, rate, relay_snr, None, rate_weights, margin_db)
    if request.weights is None:
        return served(request)
    first = greedy(request)
    return jnp.where(jnp.isnan(first.sum_rate), -1, first.num_scheduled)


@kernel(REQUEST_AXES)
def served(request: Request) -> Array:
    """K, or -1 for a bad traced argument."""
    return each_block(lambda x: jnp.where(x.valid, weakest_chain(x).length, -1), request)


def is_feasible(
    snr: Users,
    rate: Values,
    num_scheduled: Values,
    *,
    relay_snr: Values = math.inf,
    margin_db: Values | None = None,
) -> Bool[Array, "*batch"]:
    """Theorem 1(i): whether some `num_scheduled` users can all be served at `rate`."""
    return _is_feasible(checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db))


@kernel(REQUEST_AXES)
def _is_feasible(request: Request) -> Array:
    count = served(request)
    return count >= jnp.maximum(
        jnp.broadcast_to(jnp.asarray(request.num_scheduled), count.shape), 0
    )


def bounds(
    snr: Users,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    margin_db: Values | None = None,
) -> Bounds:
    """Theorem 1(ii) and (iii), each capped by C(S_DR).

    The lower bound is C(S_max + W_{K−1}), with W the sums of the weakest chain. The upper bound
    is C(S_max·(1 + 1/g) − 1) for g = 2^rate − 1, or C(S_max) when K = 1.
    """
    return _bounds(checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db))


def lower_bound_picks(problem: Problem, chain: Chain) -> Picks:
    """The chain with the strongest user in place of its top member."""
    top = chain.length - 1
    is_top = lax.broadcasted_iota(jnp.int32, chain.snr.shape, 0) == top[None]
    others = reduce_rows(
        jnp.add, lambda at, sums: jnp.where(at, sums, 0), is_top, chain.sum_below[:-1]
    )
    total = jnp.where(top >= 0, problem.strongest + others, 0)
    return Picks(jnp.where(is_top, problem.strongest[None], chain.snr), total, chain.length)


def _largest_total(strongest: Array, sinr: Array, count: Array) -> Array:
    others = jnp.where(count > 1, divide(strongest, sinr) - 1, 0)
    return jnp.where(count > 0, strongest + others, 0)


@kernel(REQUEST_AXES)
def _bounds(request: Request) -> Bounds:
    lower = scheduled_by(lower_bound_picks, request)
    strongest, rate, relay_snr, count = jnp.broadcast_arrays(
        request.snr.max(-1), request.rate, request.relay_snr, lower.num_scheduled
    )
    margin_db = jax.tree.map(lambda x: jnp.broadcast_to(x, rate.shape), request.margin_db)
    total = _largest_total(strongest, with_margin(required_snr(rate), margin_db), count)
    upper = sum_rate(total, relay_snr, ~jnp.isnan(lower.sum_rate))
    # Where the bounds meet, rounding must not cross them.
    return Bounds(lower.sum_rate, jnp.where(upper < lower.sum_rate, lower.sum_rate, upper))
