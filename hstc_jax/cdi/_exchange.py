"""`select` beyond the paper's model: build an order, then exchange one group at a time.

A group that joins goes to its place by falling μ²/g, which is the best order to first order in the
outage. The group that was taken out may come back at any place, which mends the rest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.elementary import log
from hstc_jax._core.take import either
from hstc_jax.cdi._closed_forms import width_of
from hstc_jax.cdi._orders import Candidates, each_order
from hstc_jax.cdi._uplink import Uplink

_MAX_PASSES = 100
_LEVELS = 7


class _Walk(NamedTuple):
    order: Array
    cost: Array
    step: Array
    last_gain: Array


def by_exchanges(uplink: Uplink, count: Array | None, size: int) -> Array:
    width = (uplink.mean_snr.shape[-1] + size) * width_of(size, uplink.users)

    def search(groups: Candidates, count: Array) -> Array:
        return exchanged(
            groups.cost, groups.mean, groups.sinr, count, size, uplink.receiver is None
        )

    return each_order(search, uplink, count, size, width)


def _starts(log_mean: Array, log_sinr: Array, present: Array, levels: int) -> tuple[Array, Array]:
    """For each start, a score of the groups that begin it, least first; and whether it has one.

    One start is greedy. One takes the lowest targets, which can be decoded if any can. The others
    take groups of like power, which suffer least from imperfect cancellation, at so many `levels`.
    """
    top = jnp.where(present, log_mean, -jnp.inf).max()
    bottom = jnp.where(present, log_mean, jnp.inf).min()
    depths = np.linspace(0, 1, levels).tolist()
    alike = [jnp.abs(log_mean - (top + (bottom - top) * depth)) for depth in depths]
    scores = jnp.stack([log_mean, jnp.minimum(log_sinr, 1000), *alike])
    return scores[:, :-1], jnp.arange(len(scores), dtype=jnp.int32) > 0


def exchanged(
    cost_of: Callable[[Array], Array],
    mean: Array,
    sinr: Array,
    count: Array,
    size: int,
    is_perfect: bool,
) -> Array:
    """A good order for one draw, whose groups need these SINRs. The last stands for an empty place.

    `cost_of` takes (places, orders). An absent group has a `mean` of 0. Unless cancellation
    `is_perfect`, it tries more starts.
    """
    empty, present = len(mean) - 1, mean > 0
    place, index = (jnp.arange(n, dtype=jnp.int32) for n in (size, empty))
    log_mean, log_sinr = (log(jnp.where(present, x, 1)) for x in (mean, sinr))
    priority = jnp.where(present, 2 * log_mean - log_sinr, -jnp.inf)

    def move(score: Array, scored: Array, state: _Walk) -> _Walk:
        """The first `count` steps take out an empty place, and so build the order."""
        order, cost, step, _ = state
        building, out = step < count, step % count
        rest = jnp.where(place < out, order, jnp.append(order[1:], jnp.int32(empty)))
        free = present[:-1] & (index[None] != rest[:, None]).all(0)
        favourite = lax.argmin(jnp.where(free, score, jnp.inf), 0, jnp.int32)
        free &= ~(building & scored) | (index == favourite)

        natural = (priority[rest][:, None] > priority[None, :-1]).sum(0, dtype=jnp.int32)
        joins = jnp.concatenate([index, jnp.full_like(place, order[out])])[None]
        at = jnp.concatenate([natural, place])[None]
        others = jnp.where(place[:, None] < at, rest[:, None], jnp.roll(rest, 1)[:, None])
        orders = jnp.where(place[:, None] == at, joins, others)
        allowed = jnp.concatenate([free, ~building & (place < count)])
        costs = jnp.where(allowed, cost_of(orders), jnp.inf)

        pick = jnp.argmin(costs)
        better = _Walk(orders[:, pick], costs[pick], step + 1, step)
        return either(building | (better.cost < cost), better, state._replace(step=step + 1))

    def going(state: _Walk) -> Array:
        return (state.step <= state.last_gain + count) & (state.step < _MAX_PASSES * count)

    def walk(best: _Walk, start: tuple[Array, Array]) -> tuple[_Walk, None]:
        found = lax.while_loop(going, functools.partial(move, *start), nothing)
        return either(found.cost < best.cost, found, best), None

    none = 0 * count
    nothing = _Walk(none + jnp.full_like(place, empty), mean[-1] + jnp.inf, none, none)
    starts = _starts(log_mean, log_sinr, present, 1 if is_perfect else _LEVELS)
    return lax.scan(walk, nothing, starts)[0].order
