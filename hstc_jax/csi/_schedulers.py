"""The schedulers: the paper's two, the optimum, the baselines, and the choice of a path."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import (
    Values,
    as_array,
    batch_shape,
    float_dtype,
    per_user,
    real,
    whole,
)
from hstc_jax._core.domains import LINK_SNR, MAX_SUBSETS, NON_NEGATIVE, RATE, SNR
from hstc_jax._core.slots import checked
from hstc_jax._core.subsets import checked_limit
from hstc_jax._solvers.arguments import checked_links
from hstc_jax._solvers.schedule.bounds import lower_bound_picks
from hstc_jax._solvers.schedule.exhaustive import exhaustive_schedule
from hstc_jax._solvers.schedule.gius import gius_schedule
from hstc_jax._solvers.schedule.lbus import lbus_picks
from hstc_jax._solvers.schedule.optimal import OptimalSchedule, optimal_schedule
from hstc_jax._solvers.schedule.picks import Schedule, scheduled_by
from hstc_jax._solvers.schedule.relays import PathSchedule, best_relay, best_visible
from hstc_jax._solvers.schedule.tdma import tdma_rate

MAX_NODES = 200_000
TOLERANCE = 1e-6


def gius(
    snr: Values,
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
    return gius_schedule(checked(snr, rate, relay_snr, num_scheduled, rate_weights, margin_db))


def lbus(
    snr: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    margin_db: Values | None = None,
) -> Schedule:
    """Schedule as many users as fit, from the lower bound (LBUS, the paper's Algorithm 2).

    It takes the strongest user first, the strongest possible user last, and the weakest that will
    do in between. The last user is found by bisection. Unlike the paper, it checks the first user's
    own target.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        A `Schedule`.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.lbus([17.0, 10.0, 9.0, 7.0, 5.0], rate=1.0).order)
        [ 0  2  3 -1 -1]
    """
    request = checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db)
    return scheduled_by(lbus_picks, request)


def optimal(
    snr: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    max_nodes: Values = MAX_NODES,
    tolerance: Values = TOLERANCE,
    rate_weights: Values | None = None,
    margin_db: Values | None = None,
) -> OptimalSchedule:
    """Find the schedule of K users with the highest sum rate, by branch and bound.

    This is the optimum of the paper's Problem 2(a), and is never worse than `gius`. Among schedules
    that fill the satellite link, it seeks the highest sum rate at the relay.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        max_nodes: (...) the most steps in one draw's search.
        tolerance: (...) how far from the best total SNR the result may be, as a fraction of it.
        rate_weights: (..., N) factors of `rate`, to give each user its own target.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        An `OptimalSchedule`. Where it is `proven`, no schedule of K users has more than
        `1 + tolerance` times its total SNR, or it already fills the satellite link. With
        `rate_weights`, that vouches for K too. Elsewhere it is the best that the search found.

    Example:
        >>> from hstc_jax import csi
        >>> best = csi.optimal([17.0, 10.0, 9.0, 7.0, 5.0], rate=1.0)
        >>> print(best.order, best.proven)
        [ 0  2  3 -1 -1] True
    """
    request = checked(snr, rate, relay_snr, num_scheduled, rate_weights, margin_db)
    max_nodes = whole("max_nodes", max_nodes)
    tolerance = real("tolerance", tolerance, request.snr.dtype, NON_NEGATIVE)
    batch = batch_shape(snr=request.batch, max_nodes=max_nodes.shape, tolerance=tolerance.shape)
    if batch != request.batch:
        request = request._replace(rate=jnp.broadcast_to(request.rate, batch))
    return optimal_schedule(request, max_nodes, tolerance)


def exhaustive(
    snr: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    max_subsets: int = MAX_SUBSETS,
    rate_weights: Values | None = None,
    margin_db: Values | None = None,
) -> Schedule:
    """Find the schedule with the highest sum rate by trying every subset of K users.

    This is the optimum of the paper's Problem 2(a), which `optimal` finds far sooner. N can be 1000
    at most. With `rate_weights` it tries all :math:`2^N` subsets, each in its best order.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        max_subsets: the most subsets to try for one draw, a plain int.
        rate_weights: (..., N) factors of `rate`, to give each user its own target.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        A `Schedule`.

    Raises:
        ValueError: before any subset is tried, if a draw has more than `max_subsets`. Under `jit`
            or `vmap`, where K is not known in time, that draw's sum rate is NaN.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.exhaustive([17.0, 10.0, 9.0, 7.0, 5.0], rate=1.0).order)
        [ 0  2  3 -1 -1]
    """
    request = checked(snr, rate, relay_snr, num_scheduled, rate_weights, margin_db)
    return exhaustive_schedule(request, checked_limit(max_subsets))


def opportunistic(
    snr: Values, rate: Values, *, relay_snr: Values = math.inf, margin_db: Values | None = None
) -> Schedule:
    """Schedule the strongest user alone, or nobody if either hop misses the target.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        A `Schedule` of one user at most.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.opportunistic([5.0, 15.0, 7.0], rate=1.0).order)
        [ 1 -1 -1]
    """
    return scheduled_by(lower_bound_picks, checked(snr, rate, relay_snr, 1, margin_db=margin_db))


def tdma(snr: Values, *, relay_snr: Values = math.inf) -> Float[Array, "*batch"]:
    r"""Compute the sum rate when the users take equal turns (TDMA).

    There is no target rate and no power boost. For the N users who are present, it is

    .. math::
        \frac{1}{N} \sum_i \log_2\left(1 + \min(S_i, S_{DR})\right).

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.

    Returns:
        (...) the sum rate, in bit/s/Hz.

    Example:
        >>> from hstc_jax import csi
        >>> print(f"{csi.tdma([3.0, 15.0]):.1f}")
        3.0
    """
    dtype = float_dtype(snr, relay_snr)
    snr = per_user("snr", snr, dtype, SNR, keep_tiny=True)
    relay_snr = real("relay_snr", relay_snr, dtype, LINK_SNR)
    batch_shape(snr=snr.shape[:-1], relay_snr=relay_snr.shape)
    return tdma_rate(snr, relay_snr)


def best_path(
    snr: Values,
    rate: Values,
    relay_snr: Values,
    *,
    visible: Values | None = None,
    scheduler: Callable[..., Schedule] = gius,
) -> PathSchedule:
    """Choose the relay and the satellite for a slot, and schedule the users on that path.

    The best path serves the most users, and then has the highest sum rate. Each relay uses its best
    visible satellite.

    Args:
        snr: (..., relays, N) each user's linear SNR at each relay. For `mimo.schedule`, give the
            channels, (..., relays, N, L).
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (..., relays, satellites) the linear SNR of each satellite link.
        visible: (..., relays, satellites) false for a link that is not there, whose SNR may then
            hold any value.
        scheduler: a function that is called as `scheduler(snr, rate, relay_snr=...)`.

    Returns:
        A `PathSchedule`.

    Example:
        >>> from hstc_jax import csi
        >>> found = csi.best_path([[9.0, 2.0], [3.0, 8.0]], 1.0, relay_snr=[[2.0], [50.0]])
        >>> print(found.relay, found.order)
        1 [1 0]
    """
    users = as_array("snr", snr, absent=0)
    own_axes = 1 + jnp.iscomplexobj(users)
    dtype = float_dtype(users.real if hasattr(snr, "dtype") else None, rate, relay_snr)
    rate, relays = real("rate", rate, dtype, RATE), users.shape[:-own_axes]
    if not relays:
        raise ValueError(f"snr needs an axis of relays before its users, not shape {users.shape}")
    links, visible = checked_links(
        "relay_snr", relay_snr, LINK_SNR, visible, users, own_axes, dtype
    )
    batch_shape(snr=relays[:-1], rate=rate.shape, relay_snr=links.shape[:-2])

    satellite, best = best_visible(links, visible)
    found = scheduler(users, rate[..., None], relay_snr=best)
    if not isinstance(found, Schedule):
        raise ValueError(f"scheduler must return a Schedule, not {type(found).__name__}")
    return best_relay((found.order, found.mask, found.num_scheduled, found.sum_rate), satellite)
