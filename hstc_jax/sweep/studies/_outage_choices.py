"""The groups that each selector takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import cdi
from hstc_jax._core.shannon import required_snr
from hstc_jax.sweep.studies._own_schedulers import call_per_trial, order_named, takes
from hstc_jax.sweep.studies._parameters import Grid
from hstc_jax.sweep.studies._systems import Point, points_of, receiver_at, system_at
from hstc_jax.system import System
from hstc_jax.system._selection import as_searched, chosen_order, search_for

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


def _selected(name: str, net: Any, point: Point) -> Array:
    """The order of `net.select`, whose outage would only add to the wait."""
    paths, trials = net._paths(), point.get("search_trials")
    search = search_for(paths, point["num_scheduled"], name == "exhaustive", trials)
    return chosen_order(paths, jnp.int32(point["places_used"]), jax.random.key(0), search)


def solved_ahead(values: Grid, schedulers: Sequence[str]) -> dict[str, np.ndarray]:
    """The orders of listed groups where they take a search, which each block would repeat."""
    known: dict[Any, np.ndarray] = {}

    def solved(name: str, point: Point) -> np.ndarray:
        order = np.full(values["num_scheduled"].max(), -1)
        if point["is_solved"]:
            net = system_at(point, listed_groups(point))
            leaves, structure = jax.tree.flatten(as_searched(net._paths()))
            sizes = point["num_scheduled"], point.get("search_trials")
            key = name, sizes, structure, *(np.asarray(x).tobytes() for x in leaves)
            if key not in known:
                known[key] = np.asarray(_selected(name, net, point))[0]
            order[: len(known[key])] = known[key]
        return order

    names = [name for name in schedulers if name in _OF_THE_SYSTEM and values["is_solved"].any()]
    return {f"order_of_{x}": np.array([solved(x, at) for at in points_of(values)]) for x in names}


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
        order = _selected(name, net, point)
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
