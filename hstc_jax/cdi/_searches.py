"""Run a loop that calls a selector again and again, as the two limits do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.domains import RATE
from hstc_jax._core.laws import Law
from hstc_jax.cdi import _optimal, _select
from hstc_jax.cdi._groups import Groups, each_choice
from hstc_jax.cdi._outage import total_outage
from hstc_jax.cdi._uplink import Uplink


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
    if exact and not uplink.is_papers:
        raise ValueError(
            "exact is for the paper's model: equal targets, Rayleigh users, no receiver"
        )
    capacity = _optimal.checked_capacity(None, uplink.mean_snr.shape[-1], size) if exact else 0
    # A draw's whole loop as one kernel compiles sooner, but has no place for a law's tables.
    by_draw = uplink.is_papers and (uplink.link is None or isinstance(uplink.link.fading, Law))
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
