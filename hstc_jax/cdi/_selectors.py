"""The selectors, and the most users or the highest rate that meet an outage target."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import Values, float_dtype, real, static_count
from hstc_jax._core.distributions import FadingLike
from hstc_jax._core.domains import MAX_SCHEDULED, MAX_SUBSETS, NON_NEGATIVE, PROBABILITY, RATE
from hstc_jax._core.subsets import checked_limit
from hstc_jax._solvers.arguments import checked_choice, checked_uplink, refuse_many_choices
from hstc_jax._solvers.select.aoius import AoiusSelection, aoius_selection
from hstc_jax._solvers.select.exhaustive import best_groups
from hstc_jax._solvers.select.groups import Selection
from hstc_jax._solvers.select.limits import Limit, highest_rate, most_groups
from hstc_jax._solvers.select.monotone import good_selection
from hstc_jax._solvers.select.optimal import OptimalSelection, capacity_for, optimal_selection
from hstc_jax._solvers.uplink import Uplink
from hstc_jax.sic import Receiver

MAX_ITERATIONS = 200
SEARCH_LIMIT = 64


def select(
    mean_snr: Values,
    rate: Values,
    num_scheduled: Values,
    *,
    size: int | None = None,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
) -> Selection:
    """Choose K of the M groups for a low outage. This is the selector to use by default.

    It solves the paper's Problem 3 nearly, and with no randomness. It assigns groups to the
    positions of `relaxed_optimum`, shifts all positions together while that gains, and then moves
    one at a time as `aoius` does, but only for the better. Time and memory are about O(M·K).

    With `rate_weights`, a `receiver` or `user_fading` it chooses the decoding order too, by
    exchanging one group at a time from several starts, in O(M·K²). The satellite link changes the
    choice only with `rate_weights`.

    Args:
        mean_snr: (..., M) the groups' linear mean SNRs, in any order.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: the number K of groups to choose. It must be a plain int unless you give
            `size`.
        size: the most that K can be, a plain int. K may then be traced or an array, so that one
            compilation serves every K, and the result is `size` long.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.

    Returns:
        A `Selection`.

    Example:
        >>> from hstc_jax import cdi
        >>> chosen = cdi.select([50.0, 3.0, 200.0, 10.0, 120.0], rate=0.1, num_scheduled=3)
        >>> print(chosen.order, f"{chosen.outage:.4f}")
        [2 0 3] 0.0440
    """
    more = {"link": (fading, relay_power), "model": (rate_weights, receiver, user_fading)}
    return good_selection(*checked_choice(mean_snr, rate, num_scheduled, size, mask, **more))


def aoius(
    key: Array,
    mean_snr: Values,
    rate: Values,
    num_scheduled: Values,
    *,
    size: int | None = None,
    delta: Values = 0.0,
    max_iterations: int = MAX_ITERATIONS,
    mask: Values | None = None,
) -> AoiusSelection:
    """Choose K of the M groups by alternating optimisation (AOIUS, the paper's Algorithm 3).

    From a random start, it moves each position in turn to the group nearest its optimum. The
    nearest group is not always the better one, so the outage can rise, and the iteration can cycle.
    As in the paper, a start whose outage is within `delta` of 1 is returned as it is. `select` has
    neither weakness.

    Args:
        key: a JAX random key. With an array of keys, one for each draw, no start depends on the
            rest of the batch.
        mean_snr: (..., M) the groups' linear mean SNRs, in any order.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: the number K of groups to choose. It must be a plain int unless you give
            `size`.
        size: the most that K can be, a plain int. K may then be traced or an array, so that one
            compilation serves every K, and the result is `size` long.
        delta: stop when an iteration changes the outage by this much or less. It is one number.
        max_iterations: stop after this many in any case, a plain int.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.

    Returns:
        An `AoiusSelection`.

    Example:
        >>> import jax
        >>> from hstc_jax import cdi
        >>> groups = [50.0, 3.0, 200.0, 10.0, 120.0]
        >>> chosen = cdi.aoius(jax.random.key(0), groups, rate=0.1, num_scheduled=3)
        >>> print(chosen.order, chosen.converged)
        [2 0 3] True
    """
    uplink, count, size = checked_choice(mean_snr, rate, num_scheduled, size, mask)
    delta = real("delta", delta, float_dtype(uplink.rate), NON_NEGATIVE)
    if delta.ndim:
        raise ValueError(f"delta must be one number, not of shape {delta.shape}")
    most = static_count("max_iterations", max_iterations, 0)
    return aoius_selection(uplink, count, _for_each_draw(key, uplink.batch), delta, size, most)


def _for_each_draw(key: Array, batch: tuple[int, ...]) -> Array:
    """The data of a Threefry key for each draw."""
    if np.ndim(key) == 0 or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return jax.random.bits(key, (*batch, 2), jnp.uint32)
    if key.shape != batch:
        raise ValueError(f"key must be one key or one for each draw, {batch}, not {key.shape}")
    if jax.random.key_impl(key) != "threefry2x32":
        raise ValueError("keys for each draw must be of JAX's default kind, threefry2x32")
    return jax.random.key_data(key)


def optimal(
    mean_snr: Values,
    rate: Values,
    num_scheduled: Values,
    *,
    size: int | None = None,
    capacity: int | None = None,
    mask: Values | None = None,
) -> OptimalSelection:
    """Find the K groups with the least first-hop outage, decoded strongest first.

    This is the exact optimum of the paper's Problem 3, by a recursion over convex hulls of partial
    choices. Time can grow as M·K·capacity, so use `select` for thousands of groups.

    Args:
        mean_snr: (..., M) the groups' linear mean SNRs, in any order.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: the number K of groups to choose. It must be a plain int unless you give
            `size`.
        size: the most that K can be, a plain int. K may then be traced or an array, so that one
            compilation serves every K, and the result is `size` long.
        capacity: the most points that a hull keeps, a plain int. A larger hull is thinned, and the
            result is then not `proven`. The default is 8·M, up to 2048.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.

    Returns:
        An `OptimalSelection`.

    Example:
        >>> from hstc_jax import cdi
        >>> best = cdi.optimal([50.0, 3.0, 200.0, 10.0, 120.0], rate=0.1, num_scheduled=3)
        >>> print(best.order, best.proven)
        [2 0 3] True
    """
    uplink, count, size = checked_choice(mean_snr, rate, num_scheduled, size, mask)
    capacity = None if capacity is None else static_count("capacity", capacity, 2)
    return optimal_selection(uplink, count, size, capacity_for(uplink, size, capacity))


def exhaustive(
    mean_snr: Values,
    rate: Values,
    num_scheduled: Values,
    *,
    size: int | None = None,
    max_subsets: int = MAX_SUBSETS,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
) -> Selection:
    """Find the K groups with the least outage by trying every subset.

    This is the optimum of the paper's Problem 3, which `optimal` finds far sooner. With
    `rate_weights`, a `receiver` or `user_fading`, each of a subset's K! orders is tried too, and
    counts as a subset.

    Args:
        mean_snr: (..., M) the groups' linear mean SNRs, in any order.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: the number K of groups to choose. It must be a plain int unless you give
            `size`.
        size: the most that K can be, a plain int. K may then be traced or an array, so that one
            compilation serves every K, and the result is `size` long.
        max_subsets: the most subsets to try for one draw, a plain int.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.

    Returns:
        A `Selection`.

    Raises:
        ValueError: before any subset is tried, if there are more than `max_subsets`. If
            `num_scheduled` is traced, the outage is NaN.

    Example:
        >>> from hstc_jax import cdi
        >>> print(cdi.exhaustive([50.0, 3.0, 200.0, 10.0, 120.0], rate=0.1, num_scheduled=3).order)
        [2 0 3]
    """
    more = {"link": (fading, relay_power), "model": (rate_weights, receiver, user_fading)}
    uplink, count, size = checked_choice(mean_snr, rate, num_scheduled, size, mask, **more)
    groups, max_subsets = uplink.num_users, checked_limit(max_subsets)
    refuse_many_choices(num_scheduled, groups, max_subsets, not uplink.is_paper_model)
    return best_groups(uplink, count, size, max_subsets)


def max_scheduled(
    mean_snr: Values,
    rate: Values,
    max_outage: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    exact: bool = False,
    search_limit: int = SEARCH_LIMIT,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
) -> Limit:
    """Find the most groups that can transmit within an outage target, the paper's K₀.

    It bisects on K with `select`. So the answer always meets the target, and falls short of the
    true K only where `select`'s small loss crosses it.

    Args:
        mean_snr: (..., M) the groups' linear mean SNRs, in any order.
        rate: (...) each user's target rate, in bit/s/Hz.
        max_outage: (...) the outage probability that must not be passed.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        exact: choose the groups by `optimal` in place of `select`. It needs the paper's model.
        search_limit: the largest K to try, a plain int.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.

    Returns:
        A `Limit`.

    Example:
        >>> from hstc_jax import cdi
        >>> limit = cdi.max_scheduled([50.0, 3.0, 200.0, 10.0, 120.0], rate=0.1, max_outage=0.05)
        >>> print(limit.num_scheduled, limit.order)
        3 [ 2  0  3 -1 -1]
    """
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    uplink = checked_uplink(mean_snr, rate, mask, link, model, rates=RATE)
    size = min(static_count("search_limit", search_limit, most=MAX_SCHEDULED), uplink.num_users)
    return most_groups(*_with_target(uplink, max_outage, exact), size, exact)


def max_rate(
    mean_snr: Values,
    num_scheduled: int,
    max_outage: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    exact: bool = False,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
) -> Limit:
    """Find the highest rate at which K groups can transmit within an outage target.

    It alternates between the rate that the chosen groups allow and the best groups for that rate.

    Args:
        mean_snr: (..., M) the groups' linear mean SNRs, in any order.
        num_scheduled: the number K of groups, a plain int.
        max_outage: (...) the outage probability that must not be passed.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        exact: choose the groups by `optimal` in place of `select`. It needs the paper's model.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.

    Returns:
        A `Limit`. Its `rate` is differentiable in the arguments, and 0 if no positive rate will do.

    Example:
        >>> from hstc_jax import cdi
        >>> limit = cdi.max_rate([50.0, 3.0, 200.0, 10.0, 120.0], num_scheduled=2, max_outage=0.05)
        >>> print(f"{limit.rate:.2f}", limit.order)
        0.41 [2 3]
    """
    more = {"link": (fading, relay_power), "model": (rate_weights, receiver, user_fading)}
    uplink, _, size = checked_choice(mean_snr, 1, num_scheduled, None, mask, **more)
    return highest_rate(*_with_target(uplink, max_outage, exact), size, exact)


def _with_target(uplink: Uplink, max_outage: Any, exact: bool) -> tuple[Uplink, Array]:
    if exact and not uplink.is_paper_model:
        raise ValueError(
            "exact is for the paper's model: equal targets, Rayleigh users, no receiver"
        )
    target = real("max_outage", max_outage, uplink.rate.dtype, PROBABILITY)
    uplink = uplink.widened(max_outage=target)
    return uplink, jnp.broadcast_to(target, uplink.batch)
