"""The most users, and the highest rate, that meet an outage target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values, batch_shape, real
from hstc_jax._core.derivatives import known_root
from hstc_jax._core.domains import RATE, Domain
from hstc_jax._core.elementary import divide, exp
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.take import gather
from hstc_jax.cdi import _optimal, _select
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_draw
from hstc_jax.cdi._outage import total_outage
from hstc_jax.cdi._relaxed import checked_size
from hstc_jax.cdi._uplink import UPLINK_AXES, Link, Uplink, checked
from hstc_jax.channel import ShadowedRician

PROBABILITY = Domain("between 0 and 1, both excluded", 0, 1)
SEARCH_LIMIT = 64
_MAX_ROUNDS = 20
_LOG_RATES = (-70.0, 4.7)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Limit(Selection):
    """A `Selection` that meets an outage target, with the `outage` of both hops.

    Attributes:
        num_scheduled: K; `order` is -1 from there on. 0 if even one user misses the target.
        rate: each user's rate in bit/s/Hz.
        capped: whether a larger answer may lie past a limit of the search: `search_limit`, or
            with `exact` the capacity of `optimal`.
    """

    num_scheduled: Int[Array, "*batch"]
    rate: Float[Array, "*batch"]
    capped: Bool[Array, "*batch"]


def max_scheduled(
    mean_snr: Values,
    rate: Values,
    max_outage: Values,
    fading: ShadowedRician | None = None,
    relay_power: Values | None = None,
    *,
    exact: bool = False,
    search_limit: int = SEARCH_LIMIT,
    mask: Values | None = None,
) -> Limit:
    """The largest K, up to `search_limit`, whose outage is `max_outage` or less (the paper's K_0).

    It bisects on K with `select`, so the answer always meets the target, and falls short of the
    true K only where `select`'s small loss crosses it. `exact` uses `optimal`.
    """
    uplink = checked(mean_snr, rate, mask, fading, relay_power, RATE)
    size = min(checked_size(search_limit, "search_limit"), uplink.mean_snr.shape[-1])
    return _max_scheduled(*_with_target(uplink, max_outage), size, exact)


def max_rate(
    mean_snr: Values,
    num_scheduled: int,
    max_outage: Values,
    fading: ShadowedRician | None = None,
    relay_power: Values | None = None,
    *,
    exact: bool = False,
    mask: Values | None = None,
) -> Limit:
    """The highest rate at which K groups have an outage of `max_outage` or less.

    It alternates between the rate that the chosen groups can bear and the best groups for that
    rate, by `select` or, with `exact`, by `optimal`. The rate is differentiable in the arguments.
    """
    uplink, _, size = checked_choice(mean_snr, 1, num_scheduled, None, mask, fading, relay_power)
    return _max_rate(*_with_target(uplink, max_outage), size, exact)


def _with_target(uplink: Uplink, max_outage: Any) -> tuple[Uplink, Array]:
    target = real("max_outage", max_outage, uplink.rate.dtype, PROBABILITY)
    batch = batch_shape(mean_snr=uplink.batch, max_outage=target.shape)
    rate, link, target = jax.tree.map(
        lambda x: jnp.broadcast_to(x, batch), (uplink.rate, uplink.link, target)
    )
    return uplink._replace(rate=rate, link=link), target


def _selector(uplink: Uplink, size: int, exact: bool) -> tuple[Callable[..., Any], int]:
    """A function from groups, rate and count to ranks and a doubt; and the memory that it needs."""
    groups = uplink.mean_snr.shape[-1]
    capacity = _optimal.checked_capacity(None, groups, size) if exact else 0

    def choose(groups: Groups, rate: Array, count: Array) -> tuple[Array, Array]:
        if not exact:
            return _select.good_ranks(groups, rate, count, size), jnp.asarray(False)
        ranks, proven = _optimal.best_ranks(groups, rate, count, size, capacity)
        return ranks, ~proven

    return choose, max(_select.width_of(groups, size), _optimal.width_of(size, capacity))


@kernel(UPLINK_AXES, 0, STATIC, STATIC)
def _max_scheduled(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    choose, width = _selector(uplink, size, exact)
    place = jnp.arange(size, dtype=jnp.int32)

    def one_draw(
        groups: Groups, rate: Array, link: Link | None, target: Array
    ) -> tuple[Array, ...]:
        def halve(state: Any) -> Any:
            meets, might_meet, best, doubt, valid = state
            count = (meets + might_meet + 1) // 2
            ranks, unproven = choose(groups, rate, count)
            outage = total_outage(Uplink(groups.mean_snr(ranks), place < count, rate, link))
            good = outage <= target
            return (
                jnp.where(good, count, meets),
                jnp.where(good, might_meet, count - 1),
                jnp.where(good, ranks, best),
                jnp.where(good, doubt, unproven),
                valid & ~jnp.isnan(outage),
            )

        most, valid = jnp.minimum(groups.available, size), groups.valid & PROBABILITY.holds(target)
        start = (0 * most, most, 0 * most + place, most < 0, valid)
        count, _, ranks, doubt, valid = lax.while_loop(lambda s: s[0] < s[1], halve, start)
        capped = doubt | ((count == size) & (size < groups.available))
        return groups._replace(valid=valid).order(ranks, count), capped, valid

    order, capped, valid = each_draw(one_draw, uplink, width, uplink.link, target)
    chosen = uplink._replace(mean_snr=gather(uplink.mean_snr, order), mask=order >= 0)
    outage = jnp.where(valid, total_outage(chosen), jnp.nan)
    return Limit(order, outage, (order >= 0).sum(-1, dtype=jnp.int32), uplink.rate, capped)


def _excess_outage(rate: Array, chosen: Uplink, target: Array) -> Array:
    return total_outage(chosen._replace(rate=rate)) - target


def _over_slope(function: Any, x: Array, y: Array) -> Array:
    return divide(y, jax.jvp(function, (x,), (jnp.ones_like(x),))[1])


def _bearable_rate(mean_snr: Array, link: Link | None, target: Array) -> Array:
    """The highest rate at which these groups meet the target, by bisection of its logarithm."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low * jnp.sqrt(divide(high, low))
        meets = total_outage(Uplink(mean_snr, None, middle, link)) <= target
        return jnp.where(meets, middle, low), jnp.where(meets, high, middle)

    low, high = (exp(jnp.full_like(target, end)) for end in _LOG_RATES)
    return lax.fori_loop(0, jnp.finfo(target.dtype).nmant + 7, halve, (low, high))[0]


@kernel(UPLINK_AXES, 0, STATIC, STATIC)
def _max_rate(uplink: Uplink, target: Array, size: int, exact: bool) -> Limit:
    choose, width = _selector(uplink, size, exact)
    count = jnp.int32(size)

    def one_draw(groups: Groups, _: Array, link: Link | None, target: Array) -> tuple[Array, ...]:
        def again(state: Any) -> Any:
            best, rate, _, left = state
            # The first round has no rate to choose for, and tries the strongest groups.
            ranks, doubt = choose(groups, jnp.where(rate > 0, rate, 1), count)
            ranks = jnp.where(rate > 0, ranks, best)
            new = _bearable_rate(groups.mean_snr(ranks), link, target)
            rose = new > rate
            return (
                jnp.where(rose, ranks, best),
                jnp.maximum(new, rate),
                doubt,
                jnp.where(rose, left - 1, 0),
            )

        none = 0 * groups.available
        start = (
            none + jnp.arange(size, dtype=jnp.int32),
            jnp.zeros_like(target),
            none < 0,
            none + _MAX_ROUNDS,
        )
        ranks, rate, doubt, _ = lax.while_loop(lambda state: state[3] > 0, again, start)
        valid = groups.valid & PROBABILITY.holds(target)
        return groups._replace(valid=valid).order(ranks, count), rate, doubt

    order, rate, doubt = each_draw(one_draw, uplink, width, uplink.link, target)
    chosen = Uplink(gather(uplink.mean_snr, order), None, rate, uplink.link)
    rate = known_root(_excess_outage, _over_slope, rate, chosen, target)
    outage = total_outage(chosen._replace(rate=rate))
    counts = (order >= 0).sum(-1, dtype=jnp.int32)
    return Limit(order, outage, counts, jnp.where(jnp.isnan(outage), jnp.nan, rate), doubt)
