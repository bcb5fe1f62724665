"""Theorem 1: how many users can be served, and bounds on the best sum rate."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.elementary import divide
from hstc_jax._core.rows import reduce_rows
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.slots import REQUEST_NDIM, Request, sum_rate, with_margin
from hstc_jax._solvers.schedule.picks import Picks, scheduled_by
from hstc_jax._solvers.schedule.search import Problem, each_block
from hstc_jax._solvers.schedule.weakest_chain import Chain, weakest_chain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounds:
    """Bounds on the best sum rate, from `bounds`. Both are 0 if nobody is served.

    Attributes:
        lower: (...) a sum rate that some schedule reaches, in bit/s/Hz.
        upper: (...) a sum rate that no schedule passes, in bit/s/Hz.
    """

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]


@batched_jit(core_ndim=(REQUEST_NDIM,))
def served(request: Request) -> Array:
    """K, or -1 for a bad traced argument."""
    return each_block(lambda x: jnp.where(x.valid, weakest_chain(x).length, -1), request)


@batched_jit(core_ndim=(REQUEST_NDIM,))
def can_serve(request: Request) -> Array:
    count, asked = jnp.broadcast_arrays(served(request), jnp.asarray(request.num_scheduled))
    return count >= jnp.maximum(asked, 0)


def lower_bound_picks(problem: Problem, chain: Chain) -> Picks:
    """The chain with the strongest user in place of its top member."""
    top = chain.length - 1
    is_top = lax.broadcasted_iota(jnp.int32, chain.snr.shape, 0) == top[None]
    others = reduce_rows(
        jnp.add, lambda at, sums: jnp.where(at, sums, 0), is_top, chain.sum_below[:-1]
    )
    total = jnp.where(top >= 0, problem.strongest + others, 0)
    return Picks(jnp.where(is_top, problem.strongest[None], chain.snr), total, chain.length)


@batched_jit(core_ndim=(REQUEST_NDIM,))
def bounds_of(request: Request) -> Bounds:
    lower = scheduled_by(lower_bound_picks, request)
    strongest, rate, relay_snr, count = jnp.broadcast_arrays(
        request.snr.max(-1), request.rate, request.relay_snr, lower.num_scheduled
    )
    margin_db = jax.tree.map(lambda x: jnp.broadcast_to(x, rate.shape), request.margin_db)
    others = divide(strongest, with_margin(required_snr(rate), margin_db)) - 1
    total = jnp.where(count > 0, strongest + jnp.where(count > 1, others, 0), 0)
    upper = sum_rate(total, relay_snr, ~jnp.isnan(lower.sum_rate))
    # Where the bounds meet, rounding must not cross them.
    return Bounds(lower.sum_rate, jnp.where(upper < lower.sum_rate, lower.sum_rate, upper))
