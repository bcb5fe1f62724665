"""Theorem 1: how many users can be served, and bounds on the best sum rate."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from hstc_jax._core.arguments import Values
from hstc_jax._core.slots import checked
from hstc_jax._solvers.schedule.bounds import Bounds, bounds_of, can_serve, served
from hstc_jax._solvers.schedule.unequal import greedy


def max_scheduled(
    snr: Values,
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


def is_feasible(
    snr: Values,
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
    return can_serve(checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db))


def bounds(
    snr: Values,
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
    return bounds_of(checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db))
