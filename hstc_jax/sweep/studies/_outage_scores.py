"""The groups that each selector takes, and their outage by the best route and by simulation."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import cdi
from hstc_jax._core.orders import by_user
from hstc_jax._core.routes import CLOSED_FORMS, RELAYS, has_route
from hstc_jax._core.rows import materialised
from hstc_jax._core.shannon import required_snr
from hstc_jax._model.counting import Failures, counted, failures, packed
from hstc_jax._model.parts import Paths
from hstc_jax._model.sampling import with_means
from hstc_jax._solvers.assumptions import assumptions_of
from hstc_jax._solvers.estimate.paths import Hops, hop_by_hop, solver_of
from hstc_jax._solvers.outage.paths import Solver, either_fails
from hstc_jax._solvers.select.paths import as_searched, chosen_order, search_for
from hstc_jax.sweep._events import Events
from hstc_jax.sweep.studies._assumptions import STATIC
from hstc_jax.sweep.studies._own_schedulers import call_per_trial, order_named, takes
from hstc_jax.sweep.studies._parameters import Grid
from hstc_jax.sweep.studies._systems import Point, points_of, receiver_at, system_at
from hstc_jax.system import Fades, System

_OF_THE_SYSTEM = ("select", "exhaustive")


class Choice(NamedTuple):
    """Each is (rows, places), in decoding order. One row may stand for all trials.

    There are mean SNRs for each path.
    """

    order: Array
    mean_snr: tuple[Array, ...]
    weights: Array | None


def listed_groups(point: Point) -> Array:
    return jnp.asarray(point["group_mean_snr"])[None] * point.get("user_power", 1)


def _selected(name: str, paths: Paths, point: Point) -> Array:
    """The order of `net.select`, whose outage would only add to the wait."""
    trials = point.get("search_trials")
    search = search_for(paths, point["num_scheduled"], name == "exhaustive", trials)
    return chosen_order(paths, jnp.int32(point["places_used"]), jax.random.key(0), search)


@functools.partial(jax.jit, static_argnums=0)
def _listed_paths(static: tuple[tuple[str, Any], ...], traced: Point) -> Paths:
    """Compiled, because Python takes longer to check a system than a search takes to solve it."""
    point = {**dict(static), **traced}
    return system_at(point, listed_groups(point))._paths()


def solved_ahead(values: Grid, schedulers: Sequence[str]) -> dict[str, np.ndarray]:
    """The orders of listed groups where they take a search, which each block would repeat."""
    known: dict[Any, Array] = {}
    places = values["num_scheduled"].max()

    def started(name: str, point: Point) -> Any:
        if not point["is_solved"]:
            return [[]]
        static = {x: y for x, y in point.items() if x in STATIC or isinstance(y, bool)}
        traced = {x: np.asarray(y) for x, y in point.items() if x not in static}
        paths = _listed_paths(tuple(static.items()), traced)
        leaves, structure = jax.tree.flatten(as_searched(paths))
        sizes = point["num_scheduled"], point.get("search_trials")
        key = name, sizes, structure, *(np.asarray(x).tobytes() for x in leaves)
        if key not in known:
            known[key] = _selected(name, paths, point)
        return known[key]

    def solved(name: str) -> np.ndarray:
        """No order is read until all are started, so the device works while Python goes on."""
        orders = jax.device_get([started(name, point) for point in points_of(values)])
        return np.array([[*x, *[-1] * (places - len(x))] for (x,) in orders])

    names = [name for name in schedulers if name in _OF_THE_SYSTEM and values["is_solved"].any()]
    return {f"order_of_{name}": solved(name) for name in names}


def choice_of(
    name: str, function: Any, net: Any, keys: Array, point: Point
) -> tuple[Choice, dict[str, Array]]:
    """And the selector's own metrics."""
    first = net.paths[0]
    means, weights = first.users.mean_snr, first.users.rate_weights
    rate, count, size = first._rate, point["places_used"], point["num_scheduled"]
    for_each, metrics = jnp.broadcast_to(means, (len(keys), net.num_users)), dict[str, Array]()
    if name == "relaxed_bound":
        ideal = cdi.relaxed_optimum(means.max(-1), rate, count, size=size).mean_snr
        places = jnp.arange(size, dtype=jnp.int32)[None]
        return Choice(jnp.where(places < count, places, -1), (ideal,), None), metrics
    if function is not None:
        asked = {x: value for x, value in _offered(first, point).items() if takes(function, x)}
        result = call_per_trial(name, function, for_each, keys, net, point["rate"], size, **asked)
        needs = 1 if weights is None else jnp.sqrt(required_snr(rate * weights))[None]
        order = order_named(name, result, for_each / needs, size)
    elif name == "aoius":
        order = cdi.aoius(keys, for_each, rate, count, size=size).order
    elif name == "optimal":
        best = cdi.optimal(means, rate, count, size=size)
        order, metrics["proven"] = (
            best.order,
            jnp.broadcast_to(best.proven.astype(jnp.int32), len(keys)),
        )
    elif point["is_solved"]:
        order = point[f"order_of_{name}"][None, :size]
    else:
        order = _selected(name, net._paths(), point)
    take = cdi.Selection(order, rate).take
    taken = tuple(take(path.users.mean_snr) for path in net.paths)
    return Choice(order, taken, None if weights is None else take(weights)), metrics


def _offered(net: System, point: Point) -> dict[str, Any]:
    """What `cdi.select` would be told of the system, and the sizes that it has no word for."""
    offered = {x: point[x] for x in ("rate_weights", "relay_antennas", "num_blocks") if x in point}
    if point.get("whole_m", 0) > 1:
        offered["user_fading"] = net.users.fading
    elif (receiver := receiver_at(point)) is not None:
        offered["receiver"] = receiver
    if point.keys() >= {"rate_weights", "relay_power"}:  # the second hop then depends on the choice
        offered |= {"fading": net.link.fading, "relay_power": net.link.power}
    return offered


def _for_all(fades: Fades) -> Fades:
    """With an axis for the schedulers before the trials'."""
    users, others = jax.tree.map(lambda x: x[:, :, None], (fades.users, fades.interference))
    return Fades(users, None if fades.link is None else fades.link[:, :, :, None], None, others)


class Scores:
    """Schedulers are on the first axis of `chosen`, so that all this compiles once for them all.

    The users' `fades` have a mean of 1, and the batch of all fades is (trials, tries).
    """

    def __init__(
        self,
        paths: Sequence[System],
        chosen: Choice,
        fades: Sequence[Fades],
        keys: Array,
        point: Point,
    ) -> None:
        self.paths, self.chosen, self.point, self.tries = (
            paths,
            chosen,
            point,
            point["fades_per_trial"],
        )
        self.used = jnp.arange(point["num_scheduled"], dtype=jnp.int32) < point["places_used"]
        self.solvers = [solver_of(net._checked()) for net in paths]
        self.failed = self._simulated(fades)
        self.hops = [self._by_route(path, keys) for path in range(len(paths))]

    def _system_of(self, path: int, mean_snr: Array, weights: Array | None) -> System:
        """A bad choice has a mean of 0 in a place that is used, and so no outage but NaN."""
        net, used = self.paths[path], jnp.broadcast_to(self.used, mean_snr.shape)
        weights = None if weights is None else jnp.where(used, weights, 1)
        users = net.users._with(mean_snr=jnp.where(used, mean_snr, 1), rate_weights=weights)
        return net._with(users=users)

    def _of_each_path(self, chosen: Choice) -> list[System]:
        return [self._system_of(*x, chosen.weights) for x in enumerate(chosen.mean_snr)]

    def _simulated(self, fades: Sequence[Fades]) -> Failures:
        """Counts for each scheduler and trial; -1 where they mean nothing."""
        chosen, users = (
            jax.tree.map(lambda x: x[:, :, None], self.chosen),
            self.point["users_reported"],
        )
        nets = tuple(x._in(chosen.mean_snr[0].dtype) for x in self._of_each_path(chosen))

        def words(nets: Any, fades: Sequence[Fades], order: Array) -> list[Array]:
            heard = [with_means(net, _for_all(x)) for net, x in zip(nets, fades, strict=True)]
            return packed(failures(nets, heard, order, users))

        counts = counted(materialised(words, nets, fades, chosen.order), jnp.uint32(self.tries))
        is_bad = (self.chosen.order[..., 0] < 0) | (counts[0] > 0)
        counts = jnp.where(is_bad[None], -1, counts)
        return Failures._make([*counts[:4], counts[4:]])

    def _by_route(self, path: int, keys: Array) -> Hops:
        solver, given = self.solvers[path], (self.chosen.mean_snr[path], self.chosen.weights)

        def hops(key: Array, *each: Any) -> Hops:
            net = self._system_of(path, *each)._checked()
            return hop_by_hop(net, self.used, key, solver, max(2, self.tries))

        if solver.route in (*CLOSED_FORMS, "simulation"):
            return hops(keys[0], *given)
        keys = jax.vmap(jax.random.fold_in, (0, None))(keys, path) if path else keys
        shape = len(self.chosen.order), len(keys), len(self.used)
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), given)
        return jax.vmap(functools.partial(jax.vmap(hops), keys))(*each)

    def of(self, place: int, *, independent: bool, names_users: bool) -> dict[str, Any]:
        def events(counts: Array) -> Events:
            return Events(counts[place], self.tries, independent)

        def each_trial(values: Array) -> Array:
            return jnp.broadcast_to(values[place], self.failed.outage.shape[1:])

        def best(factors: Sequence[Any], counts: Array, solvers: Sequence[Solver] = ()) -> Any:
            """The product of what the routes found, or else the simulation's count."""
            if any(x is None for x in factors):
                return events(counts)
            value = functools.reduce(jnp.multiply, map(each_trial, factors))
            if all(solver.route in CLOSED_FORMS for solver in solvers):
                return value
            # One trial's few fades tell nothing of their error, so the sweep judges all together.
            nan = jnp.full_like(value, jnp.nan)
            return cdi.Estimate(value, nan, nan, nan, value < 0)

        found = {
            "outage": best([x.outage for x in self.hops], self.failed.outage, self.solvers),
            "first_hop_outage": best([self.hops[0].first], self.failed.first_hop, self.solvers[:1]),
            "second_hop_outage": best([self.hops[0].second], self.failed.second_hop),
        }
        if names_users:
            found["simulated_outage"] = events(self.failed.outage)
        net = self.paths[0]
        if "is_perfect" in self.point:
            found["closed_form"] = jnp.int32(
                all(solver.route in CLOSED_FORMS for solver in self.solvers)
            )
        elif net.users.rate_weights is not None or net.relay.receiver is not None:
            found["outage_floor"] = each_trial(self._floor)
        for user in range(self.point["users_reported"] * names_users):
            counts = self.failed.users[user]
            lost = best([None if x is None else x[..., user] for x in self._exact_by_user], counts)
            share = (
                lost.count.astype(self._targets.dtype) / self.tries
                if isinstance(lost, Events)
                else lost
            )
            found[f"user_{user}_outage"] = lost
            found[f"simulated_user_{user}_outage"] = events(counts)
            found[f"user_{user}_goodput"] = each_trial(self._targets[..., user]) * (1 - share)
        return found

    @functools.cached_property
    def _floor(self) -> Array:
        (_, (means,), weights), (net,) = self.chosen, self.paths
        model = {"mask": self.used, "rate_weights": weights, "receiver": net.relay.receiver}
        first = cdi.outage_floor(means, net._rate, **model)
        return either_fails(first, self.hops[0].second) ** net.num_relays

    def _by_group(self, by_place: Array) -> Array:
        return by_user(by_place, self.chosen.order, self.point["users_reported"])

    @functools.cached_property
    def _targets(self) -> Array:
        weights = self.chosen.weights
        return self._by_group(self.point["rate"] * (jnp.ones(1) if weights is None else weights))

    @functools.cached_property
    def _exact_by_user(self) -> list[Array | None]:
        """For each path."""
        nets = self._of_each_path(self.chosen)
        beside = {RELAYS} if len(nets) > 1 else set()
        if not all(has_route("user_outage", assumptions_of(x._checked()) | beside) for x in nets):
            return [None]
        return [self._by_group(net.user_outage(self.used)) for net in nets]
