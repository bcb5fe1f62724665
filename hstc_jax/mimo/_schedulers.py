"""The most users, and then the highest sum rate, for a relay with several antennas."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, has_concrete_nan, static_count
from hstc_jax._core.domains import MAX_SETS
from hstc_jax._core.slots import Request, checked
from hstc_jax._model.antennas import checked_channel
from hstc_jax._solvers.schedule.mmse_search import search_sets
from hstc_jax._solvers.schedule.mmse_sets import enumerate_sets
from hstc_jax._solvers.schedule.picks import Schedule


def schedule(
    h: Values, rate: Values, *, relay_snr: Values = math.inf, num_scheduled: Values | None = None
) -> Schedule:
    r"""Schedule as many users as fit under MMSE-SIC, and then raise their sum rate.

    It grows the eight feasible sets that interfere least, and then swaps members, in O((K +
    32)·K·N·L) a draw. Every schedule is feasible, but K and the sum rate can fall short of
    `exhaustive`'s. With one antenna this is `csi.gius`. Up to the satellite link's capacity, the
    sum rate is

    .. math::
        \log_2 \det\left(I + \sum_k h_k h_k^H\right).

    Args:
        h: (..., N, L) complex channels of N users to L antennas, scaled so that a row's squared
            length is its user's SNR. A row of zeros marks an absent user.
        rate: (...) each user's target rate, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.

    Returns:
        A `csi.Schedule`. For the users' SINRs, give its `order` to `sinr`.

    Example:
        >>> from hstc_jax import mimo
        >>> found = mimo.schedule([[3, 0], [0, 2j], [0.5, 0.5]], rate=2.0)
        >>> print(found.mask, f"{found.sum_rate:.2f}")
        [ True  True False] 5.64
    """
    return search_sets(*_checked_request(h, rate, relay_snr, num_scheduled))


def _checked_request(
    h: Any, rate: Any, relay_snr: Any, num_scheduled: Any
) -> tuple[Array, Request]:
    """The request has the users' shape, and none of their values."""
    parts = checked_channel(h, rate, relay_snr)
    request = checked(jnp.zeros(parts.shape[-3], parts.dtype), rate, relay_snr, num_scheduled)
    batch_shape(h=parts.shape[:-3], **{"rate, relay_snr and num_scheduled": request.batch})
    return parts, request


def exhaustive(
    h: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    max_sets: int = MAX_SETS,
) -> Schedule:
    """Find the most users, and then the highest sum rate, by trying every feasible set.

    The relay uses MMSE-SIC. Subsets of a feasible set are feasible, so only feasible sets are
    extended. It takes up to 27 users.

    Args:
        h: (..., N, L) complex channels of N users to L antennas, scaled so that a row's squared
            length is its user's SNR. A row of zeros marks an absent user.
        rate: (...) each user's target rate, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        max_sets: the most sets of one size to hold, a plain int. The default holds all of them for
            N ≤ 16. Time and memory grow with it.

    Returns:
        A `csi.Schedule`.

    Raises:
        ValueError: if a draw needs more than `max_sets`. Under `jit`, its sum rate is NaN.

    Example:
        >>> from hstc_jax import mimo
        >>> print(mimo.exhaustive([[3, 0], [0, 2j], [0.5, 0.5]], rate=2.0).mask)
        [ True  True False]
    """
    parts, request = _checked_request(h, rate, relay_snr, num_scheduled)
    found = enumerate_sets(parts, request, static_count("max_sets", max_sets))
    if has_concrete_nan(found.sum_rate):
        raise ValueError(
            f"a draw has more than max_sets = {max_sets:,} feasible sets of one size; raise that, "
            "or use mimo.schedule"
        )
    return found
