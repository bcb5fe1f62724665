"""`select`: the groups with the least outage, judged by the system's own best route.

All orders are judged on the same random numbers, place by place, so their errors mostly cancel.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, flatten, unflatten
from hstc_jax._core.columns import by_falling, of_each
from hstc_jax._core.domains import MAX_SUBSETS, RATE
from hstc_jax._core.kernels import SHARED, STATIC, Whole, is_whole, kernel
from hstc_jax._core.routes import route_of
from hstc_jax._core.searches import each_search
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.streams import Streams
from hstc_jax._core.subsets import Enumeration
from hstc_jax._core.trials import checked_trials
from hstc_jax._model.decoding import link_snr
from hstc_jax._model.part import shape_of, widened
from hstc_jax._model.parts import Model, own_axes
from hstc_jax._model.sampling import Fades
from hstc_jax.cdi._exchange import exchanged
from hstc_jax.cdi._exhaustive import best_groups
from hstc_jax.cdi._select import good_order
from hstc_jax.cdi._uplink import Link
from hstc_jax.system._assumptions import assumptions_of
from hstc_jax.system._estimates import estimated_first_hop, judge_of
from hstc_jax.system._outage import Listed, Way, either_fails, second_hop
from hstc_jax.system._ranking import Trials

_ESTIMATED_TRIALS, _SIMULATED_TRIALS = 256, 4096  # to judge one order
_MOST_THINNING = _MOST_ESTIMATED_ANTENNAS = 8
_MOST_RELAYS = 8  # that add to those trials
_FEWEST_PASSES = 6  # of the exchanges, from all their starts. Trying every order may cost less.


class Search(NamedTuple):
    """`judge` is how an order's first hop is found, from so many `trials` if it is not exact."""

    size: int
    exhaustive: bool
    judge: Way
    trials: int
    link_is_exact: bool


def search_for(model: Model, size: int, exhaustive: bool = False, trials: Any = None) -> Search:
    judge, link_is_exact = judge_of(model)
    blocks, antennas = model.num_blocks, model.relay.antennas
    is_costly = {"cdi": blocks > 1, "mimo": antennas > _MOST_ESTIMATED_ANTENNAS}.get(judge.route)
    if is_costly or (not link_is_exact and model.users.rate_weights is not None):
        judge = Way("simulation")
    default = _ESTIMATED_TRIALS
    if judge.route == "simulation":  # with much diversity a trial costs more, and varies less
        default = _SIMULATED_TRIALS // min(
            max(blocks // 2, 1) * max(antennas // 4, 1), _MOST_THINNING
        )
    default *= min(model.num_relays, _MOST_RELAYS)  # each multiplies what a wrong choice costs
    trials = default if trials is None else checked_trials(trials, 2)
    return Search(size, bool(exhaustive), judge, trials, link_is_exact)


def chosen_order(model: Model, count: Array | None, key: Array, search: Search) -> Array:
    if route_of("select", assumptions_of(model)) == "cdi":
        return _by_closed_form(model, count, search)
    return _in_general(model, count, key, search)


@kernel(own_axes, 0, STATIC)
def _by_closed_form(model: Model, count: Array | None, search: Search) -> Array:
    listed, link = Listed.of(model, None), model.link
    rate = jnp.broadcast_arrays(model.users.rate, 0 if count is None else count)[0]
    uplink = listed.uplink(rate=rate, users=listed.whole_shapes(search.judge.most_m))
    if link is not None and uplink.weights is not None:  # otherwise it is the same for any choice
        uplink = uplink._replace(link=Link(link.fading, link.power))
    if search.exhaustive:
        order = best_groups(uplink, count, search.size, MAX_SUBSETS).order
    else:
        order = good_order(uplink, count, search.size)
    return jnp.where(jnp.broadcast_to(listed.valid[..., None], order.shape), order, -1)


@kernel(own_axes, 0, SHARED, STATIC)
def _in_general(model: Model, count: Array | None, key: Array, search: Search) -> Array:
    model, groups = lax.stop_gradient(model), model.num_users
    if model.users.rate_weights is None:  # the second hop is then the same for any choice
        model = model._with(link=None, num_satellites=1)
    count = jnp.int32(search.size) if count is None else count
    valid, count, rate = jnp.broadcast_arrays(model._is_valid(), count, model.users.rate)
    batch = jnp.broadcast_shapes(model.shape, valid.shape)
    valid = jnp.broadcast_to(
        valid & RATE.holds(rate) & (count >= 1) & (count <= search.size), batch
    )

    def as_rows(value: Any, axes: int) -> Any:
        value = widened(value, batch + (shape_of(value)[-1:] or (1,)) * axes)
        return jax.tree.map(lambda x: flatten(x, batch, axes), value)

    rows = jax.tree.map(
        lambda x: Whole([jnp.asarray(y)[None] for y in x.arrays]) if is_whole(x) else x,
        model._with(num_relays=1)._mapped(as_rows),
        is_leaf=is_whole,
    )
    counts = flatten(jnp.where(valid, jnp.broadcast_to(count, batch), 0), batch)
    words = jax.random.bits(key, (1, 2), jnp.uint32)
    numbers = 4 * search.size * model.relay.antennas * model.num_blocks * search.trials
    one_draw = functools.partial(_search, search, block_size(numbers))
    width = numbers * (groups + search.size)
    order = unflatten(each_search(one_draw, width, rows, counts, words), batch)
    return jnp.where(valid[..., None] & (order < groups), order, -1)


def _search(search: Search, at_once: int, model: Model, count: Array, words: Array) -> Array:
    key, groups = jax.random.wrap_key_data(words, impl="threefry2x32"), model.num_users
    mean = jnp.pad(model.users.mean_snr, (0, 1))
    sinr = jnp.pad(jnp.broadcast_to(required_snr(model.users._targets()), groups), (0, 1))
    outage_of = _outage_of(search, model, key)

    def in_one_order(orders: Array) -> Array:
        """Where the relay sets the order itself, that of the list must not move the draws."""
        if model.relay.decoding == "in_order":
            return orders
        rank = jnp.argsort(jnp.argsort(mean)).astype(jnp.int32)
        return of_each(orders, by_falling(rank[orders]))

    def cost(orders: Array) -> Array:
        orders = jnp.where(orders < groups, orders, groups)
        listed = in_one_order(orders)
        listed = jnp.where(listed < groups, listed, -1).T
        costs = lax.map(outage_of, listed, batch_size=min(at_once, len(listed)))
        return jnp.where(jnp.isnan(costs), jnp.finfo(costs.dtype).max, costs)

    is_ordered, size = model.relay.decoding == "in_order", search.size
    choices = math.perm(groups, size) if is_ordered else math.comb(groups, min(size, groups // 2))
    if search.exhaustive or choices <= _FEWEST_PASSES * size * (groups + size):
        every = Enumeration(groups, size, is_ordered, MAX_SUBSETS)
        order = every.least(cost, count, at_once, mean[0])[1]
    else:
        order = exchanged(cost, mean, sinr, count, search.size, model.relay.receiver)
    return in_one_order(order[:, None])[:, 0]


def _outage_of(search: Search, model: Model, key: Array) -> Callable[[Array], Array]:
    """One relay's outage, as a function of an order."""
    streams, is_simulated = Streams(key), search.judge.route == "simulation"
    keys = streams[0], streams[1], streams[2]
    trials = Trials.drawn(model, keys, search.size, search.trials) if is_simulated else None

    def outage(order: Array) -> Array:
        listed = Listed.of(model, order)
        if trials is None:
            first = estimated_first_hop(search.judge, listed, key, search.trials).estimate
        else:
            first = trials.first_hop_outage(listed.model, order)
        if model.link is None:
            return first
        if search.link_is_exact:
            return either_fails(first, second_hop(listed, each=False))
        assert trials is not None
        link = jnp.asarray(link_snr(model, Fades(None, trials.link)))
        fails = required_snr(listed.uplink().targets().sum()) > link
        return either_fails(first, fails.mean(dtype=first.dtype))

    return outage
