"""`select`: the groups with the least outage, judged by the system's own best route.

All orders are judged on the same random numbers, place by place, so their errors mostly cancel.

Some systems are only simulated. Counting cannot see an outage that is rarer than one in the trials.
But a rare outage comes from one user's deep fade. So on further trials one user is made faint, and
its SINR tells how deep a fade it could tolerate. The tail of its distribution, continued as a
power, gives the probability of that fade. This extrapolation varies little but has a bias, so it
counts only within the count's own error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import SHARED, STATIC, batched_jit
from hstc_jax._core.blocks import block_size, each_search, flatten, unflatten
from hstc_jax._core.domains import MAX_SUBSETS, RATE
from hstc_jax._core.elementary import divide, exp, log, power_of
from hstc_jax._core.part import shape_of
from hstc_jax._core.routes import PATHS, route_of
from hstc_jax._core.rows import by_falling, of_each
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.streams import Streams
from hstc_jax._core.subsets import Enumeration
from hstc_jax._core.trials import checked_trials
from hstc_jax._model.decoding import floats_per_draw, link_snr, receive, signals_of
from hstc_jax._model.listing import Listed
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._model.sampling import Fades, at_mean, draw
from hstc_jax._solvers.assumptions import assumptions_of
from hstc_jax._solvers.estimate.paths import estimate, estimated_first_hop, solver_of
from hstc_jax._solvers.outage.paths import Solver, either_fails, second_hop
from hstc_jax._solvers.select.exchange import exchanged
from hstc_jax._solvers.select.exhaustive import best_groups
from hstc_jax._solvers.select.groups import Selection
from hstc_jax._solvers.select.monotone import good_order
from hstc_jax._solvers.uplink import uplink_of, whole_shapes

_TAIL = 64  # a distribution's tail is the weakest of each so many draws
_MAX_DOUBT = 10  # failures, by which the extrapolation may move the count


class Trials(NamedTuple):
    """Fades at a mean SNR of 1, for each place of an order, and the tail of their power.

    The first axis of all but the `shared` fades is for the groups if their distributions differ.
    `users` is then (places, blocks, 1, trials), and `power` (places, trials). A `share` of the
    powers lie below the `edge`, where their CDF falls as a power of the order `diversity`.
    """

    users: Array
    shared: Fades
    power: Array
    share: float
    edge: Array
    diversity: Array

    @classmethod
    def drawn(cls, model: Model, keys: tuple[Array, ...], places: int, trials: int) -> Self:
        users, groups = model.users, model.num_users
        distributions_differ = (groups,) in (shape_of(users.fading), shape_of(users.correlation))

        def of_group(group: Array) -> Fades:
            alike = users._taken(jnp.full(places, group))
            alike = alike._with(mean_snr=jnp.ones_like(alike.mean_snr))
            return draw(model._with(users=alike), keys, (trials,))

        each = lax.map(of_group, jnp.arange(groups if distributions_differ else 1, dtype=jnp.int32))
        unit = jnp.moveaxis(each.users, 4, 1)
        power = (power_of(unit).sum(-1) if jnp.iscomplexobj(unit) else unit).mean((2, 3))
        power = jnp.maximum(power, jnp.finfo(power.dtype).tiny ** 0.5)
        count = max(2, places * trials // _TAIL)
        tail = -lax.top_k(-power.reshape(len(power), -1), count)[0]
        depth = log(divide(tail[:, -1:], tail[:, :-1])).mean(1)  # Hill's estimator
        diversity = divide(1, jnp.maximum(depth, 0.01))
        shared = jax.tree.map(lambda x: x[0], Fades(None, each.link, None, each.interference))
        return cls(unit, shared, power, count / (places * trials), tail[:, -1], diversity)

    def first_hop_outage(self, model: Model, order: Array) -> Array:
        """For a `model` of the groups that the `order` lists, with any link that adds noise."""
        place, trials = jnp.arange(len(order), dtype=jnp.int32), self.power.shape[-1]
        group, means = order * int(len(self.users) > 1), model.users.mean_snr
        unit, more, count = self.users[group, place], trials // 2, (order >= 0).sum(dtype=jnp.int32)

        # The faint user has just the SNR that it would need against noise alone.
        faint = jnp.arange(more, dtype=jnp.int32) % count
        level = divide(required_snr(model._targets()), means)
        scale = divide(level[:, None], self.power[group, place, :more])
        scale = jnp.where(place[:, None] == faint[None], scale, 1)
        scale = jnp.pad(scale, ((0, 0), (trials, 0)), constant_values=1) * means[:, None]

        def again(fades: Any, axis: int) -> Any:
            if fades is None:
                return None
            return jnp.concatenate([fades, lax.slice_in_dim(fades, 0, more, axis=axis)], axis)

        users = at_mean(again(jnp.moveaxis(unit, 0, 3), 2), scale.T)
        fades = Fades(users, again(self.shared.link, 3), None, again(self.shared.interference, 2))
        signals = signals_of(model, fades, order)
        margin = receive(model.relay, signals).margin()[0, 0]

        supportable = divide(divide(level, self.edge[group])[faint], margin[trials:])
        below = self.share * exp(self.diversity[group][faint] * log(supportable))
        expected = jnp.minimum(below, 1).mean() * (trials * count).astype(means.dtype)
        counted = (margin[:trials] < 1).sum(dtype=means.dtype)
        doubt = jnp.minimum(2 * jnp.sqrt(counted + 1), _MAX_DOUBT)
        failures = jnp.clip(expected, counted - doubt, counted + doubt)
        return (failures + 1e-3 * jnp.minimum(expected, counted + 50)) / trials  # to break ties


_ESTIMATED_TRIALS, _SIMULATED_TRIALS = 256, 4096  # to judge one order
_MAX_THINNING = _MAX_ESTIMATED_ANTENNAS = 8
_MAX_RELAYS = 8  # that add to those trials
_MIN_PASSES = 6  # of the exchanges, from all their starts. Trying every order may cost less.


class Search(NamedTuple):
    """`judges` say how each path's outage is found, from so many `trials` if it is not exact."""

    size: int
    exhaustive: bool
    judges: tuple[Solver, ...]
    trials: tuple[int, ...]


def link_matters(paths: Paths) -> bool:
    """Otherwise it is the same for any choice, and the first hop alone ranks them."""
    model = paths[0]
    return len(paths) > 1 or model.users.rate_weights is not None or not model._hops_are_independent


def as_searched(paths: Paths) -> Paths:
    return paths if link_matters(paths) else (paths[0]._with(link=None, num_satellites=1),)


def search_for(paths: Paths, size: int, exhaustive: bool = False, trials: Any = None) -> Search:
    relays = min(sum(model.num_relays for model in paths), _MAX_RELAYS)

    def on_path(model: Model) -> tuple[Solver, int]:
        judge, blocks, antennas = solver_of(model), model.num_blocks, model.relay.antennas
        if {"cdi": blocks > 1, "mimo": antennas > _MAX_ESTIMATED_ANTENNAS}.get(judge.route):
            judge = Solver("simulation")
        default = _ESTIMATED_TRIALS
        if judge.route == "simulation":  # with much diversity a trial costs more, and varies less
            thinning = max(blocks // 2, 1) * max(antennas // 4, 1)
            default = _SIMULATED_TRIALS // min(thinning, _MAX_THINNING)
        # Each relay multiplies what a wrong choice costs.
        return judge, default * relays if trials is None else checked_trials(trials, 2)

    return Search(size, bool(exhaustive), *zip(*map(on_path, as_searched(paths)), strict=True))


def assumptions_of_all(paths: Paths) -> set[str]:
    return set().union(*map(assumptions_of, paths), [PATHS] * (len(paths) > 1))


def is_ordered(paths: Paths) -> bool:
    """Whether the order of a list of users matters on any path."""
    return any(model.relay.decoding == "in_order" for model in paths)


def selection(
    paths: Paths, count: Array | None, key: Array, size: int, exhaustive: bool, trials: Any
) -> Selection:
    search, solvers = search_for(paths, size, exhaustive, trials), tuple(map(solver_of, paths))
    order, most = chosen_order(paths, count, key, search), max(search.trials)
    if trials is None and any(solver.route == "simulation" for solver in solvers):
        most = max(most, _SIMULATED_TRIALS)
    return Selection(order, _outage_of_choice(paths, order, key, solvers, most))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _outage_of_choice(paths: Paths, order: Array, key: Array, *judged: Any) -> Array:
    # A bad draw's order is empty, which would have no outage.
    listing = jnp.where(order[..., :1] < 0, -2, order)
    return estimate(paths, listing, jax.random.fold_in(key, 1), *judged).estimate


def chosen_order(paths: Paths, count: Array | None, key: Array, search: Search) -> Array:
    if route_of("select", assumptions_of_all(paths)) == "cdi":
        return _by_closed_form(paths[0], count, search)
    return _in_general(paths, count, key, search)


@batched_jit(core_ndim=(model_ndim, 0, STATIC))
def _by_closed_form(model: Model, count: Array | None, search: Search) -> Array:
    listed, link = Listed.of(model, None), model.link if link_matters((model,)) else None
    rate = jnp.broadcast_arrays(model._rate, 0 if count is None else count)[0]
    shapes = whole_shapes(model.users.fading, model.num_users, search.judges[0].max_m)
    uplink = uplink_of(listed, rate=rate, link=link, users=shapes)
    if search.exhaustive:
        order = best_groups(uplink, count, search.size, MAX_SUBSETS).order
    else:
        order = good_order(uplink, count, search.size)
    return jnp.where(jnp.broadcast_to(listed.valid[..., None], order.shape), order, -1)


@batched_jit(core_ndim=(model_ndim, 0, SHARED, STATIC))
def _in_general(paths: Paths, count: Array | None, key: Array, search: Search) -> Array:
    paths, groups = lax.stop_gradient(paths), paths[0].num_users
    count = jnp.int32(search.size) if count is None else count
    flags = [x._is_valid() for x in paths] + [RATE.holds(x.users.rate) for x in paths]
    flags = jnp.broadcast_arrays((count >= 1) & (count <= search.size), *flags)
    valid = functools.reduce(jnp.logical_and, flags)
    batch = jnp.broadcast_shapes(paths[0].shape, valid.shape)
    valid, paths = jnp.broadcast_to(valid, batch), as_searched(paths)

    rows = tuple(model._in_rows(batch) for model in paths)
    counts = flatten(jnp.where(valid, jnp.broadcast_to(count, batch), 0), batch)
    words = jax.random.bits(key, (1, 2), jnp.uint32)
    pairs = zip(paths, search.trials, strict=True)
    numbers = 4 * sum(floats_per_draw(model, search.size) * trials for model, trials in pairs)
    one_draw = functools.partial(_search, search, block_size(numbers))
    width = numbers * (groups + search.size)
    order = unflatten(each_search(one_draw, width, counts, rows, words), batch)
    return jnp.where(valid[..., None] & (order < groups), order, -1)


def _search(search: Search, at_once: int, count: Array, paths: Paths, words: Array) -> Array:
    key, groups = jax.random.wrap_key_data(words, impl="threefry2x32"), paths[0].num_users
    keys = [key] if len(paths) == 1 else jax.random.split(key, len(paths))
    judges = list(map(functools.partial(_log_outage, search.size), paths, keys, *search[2:]))
    mean = jnp.pad(sum(model.users.mean_snr for model in paths), (0, 1))
    sinr = jnp.pad(jnp.broadcast_to(required_snr(paths[0]._targets()), groups), (0, 1))

    def in_one_order(orders: Array) -> Array:
        """Where the relay sets the order itself, that of the list must not move the draws."""
        if is_ordered(paths):
            return orders
        rank = jnp.argsort(jnp.argsort(mean)).astype(jnp.int32)
        return of_each(orders, by_falling(rank[orders]))

    def cost(orders: Array) -> Array:
        listed = in_one_order(jnp.where(orders < groups, orders, groups))
        listed = jnp.where(listed < groups, listed, -1).T
        at_a_time = min(at_once, len(listed))
        costs = lax.map(lambda x: sum(judge(x) for judge in judges), listed, batch_size=at_a_time)
        return jnp.where(jnp.isnan(costs), jnp.finfo(costs.dtype).max, costs)

    size, ordered = search.size, is_ordered(paths)
    choices = math.perm(groups, size) if ordered else math.comb(groups, min(size, groups // 2))
    if search.exhaustive or choices <= _MIN_PASSES * size * (groups + size):
        every = Enumeration(groups, size, ordered, MAX_SUBSETS)
        order = every.least(cost, count, at_once, mean[0])[1]
    else:
        is_perfect = all(x.relay.receiver is None and x._hops_are_independent for x in paths)
        order = exchanged(cost, mean, sinr, count, size, is_perfect)
    return in_one_order(order[:, None])[:, 0]


def _log_outage(
    size: int, model: Model, key: Array, judge: Solver, trials: int
) -> Callable[[Array], Array]:
    """A path's, as a function of an order."""
    relays, model, streams = model.num_relays, model._with(num_relays=1), Streams(key)
    keys = streams[0], streams[1], streams[2]
    drawn = Trials.drawn(model, keys, size, trials) if judge.route == "simulation" else None

    def outage(order: Array) -> Array:
        listed = Listed.of(model, order)
        if drawn is None:
            first = estimated_first_hop(judge, listed, key, trials).estimate
        else:
            first = drawn.first_hop_outage(listed.model, order)
        if model.link is None or not model._hops_are_independent:
            return first
        if drawn is None or judge.link_is_exact:
            return either_fails(first, second_hop(listed, each=False))
        snr = jnp.asarray(link_snr(model, drawn.shared))
        fails = required_snr(uplink_of(listed).targets().sum()) > snr
        return either_fails(first, fails.mean(dtype=first.dtype))

    tiny = jnp.finfo(model.users.rate.dtype).tiny
    return lambda order: relays * log(jnp.maximum(outage(order), 4 * tiny))
