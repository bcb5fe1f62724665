"""The most users, and the highest rate, that meet an outage target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values, batch_shape, real
from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.derivatives import known_root
from hstc_jax._core.distributions import Distribution, FadingLike
from hstc_jax._core.domains import PROBABILITY, RATE
from hstc_jax._core.elementary import divide, exp
from hstc_jax._core.orders import tree_where
from hstc_jax.cdi import _optimal, _select
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_choice
from hstc_jax.cdi._outage import total_outage
from hstc_jax.cdi._relaxed import checked_size
from hstc_jax.cdi._uplink import UPLINK_NDIM, Uplink, checked
from hstc_jax.sic import Receiver


class Search(NamedTuple):
    """A problem, or a batch of them. A choice is opaque, and has places on its last axis.

    `choose(rate, count)` gives one, and whether a better may lie past the selector's limits.
    `outage(choice, rate, count)` is of both hops. A `count` of None is all the places.
    """

    choose: Callable[[Array, Any], tuple[Array, Array]]
    outage: Callable[[Array, Array, Any], Array]
    strongest: Array
    available: Array
    rate: Array
    target: Array
    valid: Array


def searched(
    loop: Callable[[Search], tuple[Any, ...]], uplink: Uplink, target: Array, size: int, exact: bool
) -> tuple[Array, ...]:
    """Run a `loop` that returns a choice, its count, whether it is valid, and more.

    The first two become an order. The uplink's rate and the `target` have the whole batch.
    """
    if exact and not uplink.is_paper_model:
        raise ValueError(
            "exact is for the paper's model: equal targets, Rayleigh users, no receiver"
        )
    capacity = _optimal.checked_capacity(None, uplink.mean_snr.shape[-1], size) if exact else 0
    # A draw's whole loop as one kernel compiles sooner, but has no place for a distribution's
    # tables.
    by_draw = uplink.is_paper_model and (
        uplink.link is None or isinstance(uplink.link.fading, Distribution)
    )
    run = _by_draw if by_draw else _as_a_batch
    return run(loop, *lax.stop_gradient((uplink, target)), size, capacity)


def _by_draw(loop: Any, uplink: Uplink, target: Array, size: int, capacity: int) -> Any:
    def one_draw(groups: Groups, rate: Array, every: Array, link: Any, target: Array) -> Any:
        place = jnp.arange(size, dtype=jnp.int32)

        def choose(rate: Array, count: Any) -> tuple[Array, Array]:
            given = groups, rate, every if count is None else count, size
            if not capacity:
                return _select.good_ranks(*given), jnp.asarray(False)
            ranks, proven = _optimal.best_ranks(*given, capacity)
            return ranks, ~proven

        def outage(ranks: Array, rate: Array, count: Any) -> Array:
            used = None if count is None else place < count
            return total_outage(Uplink(groups.mean_snr(ranks), used, rate, link))

        strongest = 0 * groups.available + place
        search = Search(choose, outage, strongest, groups.available, rate, target, groups.valid)
        ranks, count, valid, *more = loop(search)
        return groups._replace(valid=valid).order(ranks, count), valid, *more

    width = max(
        _select.width_of(uplink.mean_snr.shape[-1], size), _optimal.width_of(size, capacity)
    )
    link = jax.tree.map(lambda x: jnp.broadcast_to(x, target.shape), uplink.link)
    return each_choice(one_draw, uplink, None, size, width, link, target)


def _as_a_batch(loop: Any, uplink: Uplink, target: Array, size: int, capacity: int) -> Any:
    def choose(rate: Array, count: Any) -> tuple[Array, Array]:
        if not capacity:
            order = _select.good_order(uplink._replace(rate=rate), count, size)
            return order, jnp.zeros(target.shape, bool)
        order, proven = _optimal.best_order(uplink._replace(rate=rate), count, size, capacity)
        return order, ~proven

    def outage(order: Array, rate: Array, count: Any) -> Array:
        used = None if count is None else order >= 0
        return total_outage(uplink._replace(rate=rate).taken(order, used))

    whole = uplink.spread()
    strongest = lax.top_k(jnp.where(whole.present, whole.mean_snr, 0), size)[1]
    valid = uplink.valid() & RATE.holds(uplink.rate)
    search = Search(choose, outage, strongest, whole.num_present, uplink.rate, target, valid)
    order, count, valid, *more = loop(search)
    used = lax.broadcasted_iota(jnp.int32, order.shape, order.ndim - 1) < count[..., None]
    return jnp.where(used & valid[..., None], order, -1), valid, *more


SEARCH_LIMIT = 64
_MAX_ROUNDS = 20
_LOG_RATES = (-70.0, 4.7)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Limit(Selection):
    """A `Selection` that meets an outage target. Its `outage` is that of both hops.

    Attributes:
        num_scheduled: (...) the number K of groups, after which `order` is −1. It is 0 if even one
            user misses the target.
        rate: (...) each user's rate in bit/s/Hz, before its weight.
        capped: (...) whether a larger answer may lie past a limit of the search, which is
            `search_limit`, or with `exact` the capacity of `optimal`.
    """

    num_scheduled: Int[Array, "*batch"]
    rate: Float[Array, "*batch"]
    capped: Bool[Array, "*batch"]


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
    uplink = checked(mean_snr, rate, mask, link, model, rates=RATE)
    size = min(checked_size(search_limit, "search_limit"), uplink.mean_snr.shape[-1])
    return _max_scheduled(*_with_target(uplink, max_outage), size, exact)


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
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    uplink, _, size = checked_choice(mean_snr, 1, num_scheduled, None, mask, link, model)
    return _max_rate(*_with_target(uplink, max_outage), size, exact)


def _with_target(uplink: Uplink, max_outage: Any) -> tuple[Uplink, Array]:
    target = real("max_outage", max_outage, uplink.rate.dtype, PROBABILITY)
    batch = batch_shape(mean_snr=uplink.batch, max_outage=target.shape)
    return uplink._replace(rate=jnp.broadcast_to(uplink.rate, batch)), jnp.broadcast_to(
        target, batch
    )


def _most_users(search: Search) -> tuple[Array, ...]:
    def halve(state: Any) -> Any:
        meets, might_meet, best, doubt, valid = state
        count = (meets + might_meet + 1) // 2
        choice, unproven = search.choose(search.rate, count)
        outage = search.outage(choice, search.rate, count)
        valid &= ~jnp.isnan(outage)
        higher = count, might_meet, choice, doubt, valid
        lower = meets, count - 1, best, unproven, valid
        return tree_where(
            meets < might_meet, tree_where(outage <= search.target, higher, lower), state
        )

    size, valid = search.strongest.shape[-1], search.valid & PROBABILITY.holds(search.target)
    most = jnp.where(valid, jnp.minimum(search.available, size), 0)
    start = (0 * most, most, search.strongest, most < 0, valid)
    count, _, choice, doubt, valid = lax.while_loop(lambda s: (s[0] < s[1]).any(), halve, start)
    return choice, count, valid, doubt | ((count == size) & (size < search.available))


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def _max_scheduled(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    order, valid, capped = searched(_most_users, uplink, target, size, exact)
    outage = jnp.where(valid, total_outage(uplink.taken(order, order >= 0)), jnp.nan)
    return Limit(order, outage, (order >= 0).sum(-1, dtype=jnp.int32), uplink.rate, capped)


def _excess_outage(rate: Array, chosen: Uplink, target: Array) -> Array:
    return total_outage(chosen._replace(rate=rate)) - target


def _over_slope(function: Any, x: Array, y: Array) -> Array:
    slope = jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
    return jnp.where(x == 0, 0, divide(y, jnp.where(x == 0, 1, slope)))


def _supportable_rate(search: Search, choice: Array) -> Array:
    """The highest rate at which these groups meet the target, by bisection of its logarithm."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low * jnp.sqrt(divide(high, low))
        meets = search.outage(choice, middle, None) <= search.target
        return tree_where(meets, (middle, high), (low, middle))

    low, high = (exp(jnp.full_like(search.target, end)) for end in _LOG_RATES)
    rate = lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 7, halve, (low, high))[0]
    return jnp.where(rate > low, rate, 0)


def _highest_rate(search: Search) -> tuple[Array, ...]:
    def again(state: Any) -> Any:
        best, rate, doubt, left = state
        # The first round has no rate to choose for, and tries the strongest groups.
        chosen = search.choose(jnp.where(rate > 0, rate, 1), None)
        choice, doubt = tree_where(rate > 0, chosen, (best, doubt))
        new = _supportable_rate(search, choice)
        going = tree_where(
            new > rate, (choice, new, doubt, left - 1), (best, rate, doubt, 0 * left)
        )
        return tree_where(left > 0, going, state)

    count = jnp.full_like(search.available, search.strongest.shape[-1])
    valid = search.valid & PROBABILITY.holds(search.target) & (count <= search.available)
    rounds = jnp.where(valid, jnp.int32(_MAX_ROUNDS), 0)
    start = (search.strongest, jnp.zeros_like(search.target), rounds < 0, rounds)
    choice, rate, doubt, _ = lax.while_loop(lambda state: (state[3] > 0).any(), again, start)
    return choice, count, valid, rate, doubt


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def _max_rate(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    order, _, rate, doubt = searched(_highest_rate, uplink, target, size, exact)
    chosen = uplink.taken(order, None)
    rate = known_root(_excess_outage, _over_slope, rate, chosen, target)
    outage = total_outage(chosen._replace(rate=rate))
    counts = (order >= 0).sum(-1, dtype=jnp.int32)
    return Limit(order, outage, counts, jnp.where(jnp.isnan(outage), jnp.nan, rate), doubt)
