"""Theorem 1: how many users can be served, and bounds on the best sum rate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.elementary import divide
from hstc_jax._core.rows import reduce_rows
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.slots import REQUEST_NDIM, Request, checked, sum_rate, with_margin
from hstc_jax.csi._presorted import Snrs
from hstc_jax.csi._schedule import Picks, scheduled_by
from hstc_jax.csi._search import Problem, each_block
from hstc_jax.csi._unequal import greedy
from hstc_jax.csi._weakest_chain import Chain, weakest_chain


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


def max_scheduled(
    snr: Snrs,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    rate_weights: Values | None = None,
    margin_db: Values | None = None,
) -> Int[Array, "*batch"]:
    """Count the most users that both hops can serve at once, the paper's K.

    With `rate_weights` the count is exact, unless the satellite link is what limits it and there
    are more than 12 users. It can then fall short of the true K, which `optimal` proves.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        rate_weights: (..., N) factors of `rate`, to give each user its own target.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        (...) the number of users. −1 marks a bad traced argument.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.max_scheduled([17.0, 10.0, 9.0, 7.0, 5.0], rate=1.0))
        3
    """
    request = checked(snr, rate, relay_snr, None, rate_weights, margin_db)
    if request.weights is None:
        return served(request)
    first = greedy(request)
    return jnp.where(jnp.isnan(first.sum_rate), -1, first.num_scheduled)


@batched_jit(core_ndim=(REQUEST_NDIM,))
def served(request: Request) -> Array:
    """K, or -1 for a bad traced argument."""
    return each_block(lambda x: jnp.where(x.valid, weakest_chain(x).length, -1), request)


def is_feasible(
    snr: Snrs,
    rate: Values,
    num_scheduled: Values,
    *,
    relay_snr: Values = math.inf,
    margin_db: Values | None = None,
) -> Bool[Array, "*batch"]:
    """Test whether some set of this many users can all meet the target, by Theorem 1(i).

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        num_scheduled: (...) the number of users to serve.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        (...) booleans.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.is_feasible([17.0, 10.0, 9.0, 7.0, 5.0], 1.0, num_scheduled=[3, 4]))
        [ True False]
    """
    return _is_feasible(checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db))


@batched_jit(core_ndim=(REQUEST_NDIM,))
def _is_feasible(request: Request) -> Array:
    count = served(request)
    return count >= jnp.maximum(
        jnp.broadcast_to(jnp.asarray(request.num_scheduled), count.shape), 0
    )


def bounds(
    snr: Snrs,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    margin_db: Values | None = None,
) -> Bounds:
    r"""Bound the best sum rate from below and above, by Theorem 1(ii) and (iii).

    Let :math:`g = 2^R - 1`, and let W be the least total SNR of any K − 1 users who meet the target
    together. Then the best schedule's total SNR lies within

    .. math::
        S_{\max} + W \le \sum_k S_k \le S_{\max} \left(1 + \frac{1}{g}\right) - 1.

    When K = 1 both sides are the strongest SNR. Each bound is log2(1 + its side), capped by the
    satellite link's capacity. These are the paper's bounds exactly. `files.schedule` and the
    command give the lesser of the upper one and the users' sum capacity, log2(1 + ΣS).

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        A `Bounds` of shape (...).

    Example:
        >>> from hstc_jax import csi
        >>> found = csi.bounds([17.0, 10.0, 9.0, 7.0, 5.0], rate=1.0)
        >>> print(f"{found.lower:.2f} {found.upper:.2f}")
        4.91 5.09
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


@batched_jit(core_ndim=(REQUEST_NDIM,))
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
