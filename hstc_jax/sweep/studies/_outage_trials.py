"""The trials of the outage study: what is drawn, and who chooses among it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.shannon import effective_snr
from hstc_jax._model.decoding import useful_snr
from hstc_jax._model.sampling import at_unit_mean
from hstc_jax.sweep.studies._assumptions import assumptions_in, channels_held, floats_per_draw
from hstc_jax.sweep.studies._draws import Layout, Shared, dropped_users, each_relay, of_path, shown
from hstc_jax.sweep.studies._outage import SCHEDULERS, groups_of, is_searched
from hstc_jax.sweep.studies._outage_scores import Scores, choice_of, listed_groups, solved_ahead
from hstc_jax.sweep.studies._own_schedulers import takes
from hstc_jax.sweep.studies._parameters import Grid, users_reported
from hstc_jax.sweep.studies._relaying import num_paths
from hstc_jax.sweep.studies._systems import Point, linear, paths_at, system_at, system_values
from hstc_jax.system import Fades, System

# A selector's loops wait for the slowest trial of a block, so blocks of them are kept small.
_SELECTOR_WIDTH = 2**13
# Changing these changes what a stored run would go on with.
_GROUPS, _FADES, _SCHEDULER_KEYS, _ESTIMATES = 0, 1, 3, 4


class _Draws(NamedTuple):
    """`groups` is None where the scenario lists them."""

    groups: Array | None
    fades: Shared
    scheduler_keys: Array


def prepare(grid: Grid, schedulers: tuple[str, ...], trials: int) -> dict[str, np.ndarray]:
    """An order has `num_scheduled` places and K `places_used`, so that all K compile once.

    A search or an estimate draws for every place, so it gets no more than K.
    """
    values = system_values(grid, for_outage=True)
    values |= linear(grid, "max_mean_snr", "group_mean_snr", "user_power", "search_trials")
    random, groups = "num_groups" in grid, groups_of(grid)
    counts, fades = grid["num_scheduled"], grid.get("fades_per_trial", np.ones(1, int))
    searched = np.array([is_searched(x) for x in assumptions_in(grid, for_outage=True)])
    has_own = not set(schedulers) <= set(SCHEDULERS)  # they get K as a plain int
    size = np.where(searched | has_own, counts, np.minimum(counts.max(), groups))
    width = fades * (size + channels_held(grid, size)) * floats_per_draw(grid)
    width = width * grid.get("num_relays", 1) * num_paths(grid)
    if "num_blocks" in grid:  # the estimator then draws a pool of candidates for each fade
        width = np.maximum(width, np.minimum(32 * width, 2**24))
    if random or has_own or "aoius" in schedulers:
        width = np.maximum(width, np.maximum(_SELECTOR_WIDTH, size * (groups + size + 32)))
    values |= {
        "num_groups": groups,
        "num_scheduled": size,
        "places_used": counts,
        "fades_per_trial": fades,
        "numbers_a_trial": width,
        "is_open_ended": np.array([random or "aoius" in schedulers]),
        "reports_age": np.array(["correlation" in grid]),
        "users_reported": users_reported(grid, groups),
        "is_solved": searched & (not random),
    }
    return values | solved_ahead(values, schedulers)


def _layout(point: Point) -> Layout:
    """Places come first, so that a user's fades do not depend on the largest K."""
    tries = point["fades_per_trial"]
    return Layout(_FADES, (point["num_scheduled"], point.get("num_blocks", 1), tries), (tries,))


def draw(streams: Any, **shared: Any) -> _Draws:
    def groups(key: Array) -> Array:
        return 1 - jax.random.uniform(key, (shared["num_groups"],))

    return _Draws(
        None if "group_mean_snr" in shared else jax.vmap(groups)(streams.fast_key(_GROUPS)),
        _layout(shared).shared(streams, shared, ages=shared["reports_age"]),
        streams.key(_SCHEDULER_KEYS),
    )


def trial(
    draws: _Draws, streams: Any, schedulers: Mapping[str, Any], **point: Any
) -> dict[str, Any]:
    keys, groups = draws.scheduler_keys, point["num_groups"]
    if "cell_radius_m" in point:
        mean_snr = dropped_users(streams, point, groups)
    elif draws.groups is None:  # listed groups are one row, which is solved once
        mean_snr = listed_groups(point)
    else:
        mean_snr = point["max_mean_snr"] * draws.groups * point.get("user_power", 1)
    net = system_at(point, mean_snr)
    choices, own = zip(*(choice_of(*x, net, keys, point) for x in schedulers.items()), strict=True)
    rows = max(len(x) for x in jax.tree.leaves(choices)), point["num_scheduled"]
    chosen = jax.tree.map(
        lambda *each: jnp.stack([jnp.broadcast_to(x, rows) for x in each]), *choices
    )
    paths = enumerate(zip(net.paths, paths_at(point), strict=True))
    fades, seen = zip(*(_fades(*x, index, streams, draws.fades) for index, x in paths), strict=True)
    scores = Scores(net.paths, chosen, fades, streams.key(_ESTIMATES), point)

    found: dict[str, Any] = {}
    for place, (name, function) in enumerate(schedulers.items()):
        at_random = name == "aoius" if function is None else takes(function, "key")
        independent = draws.groups is None and not at_random
        found[name] = scores.of(place, independent=independent, names_users=name != "relaxed_bound")
        found[name] |= own[place]
    mean_snr = jnp.broadcast_to(net.paths[0].users.mean_snr, (len(keys), groups))
    drawn = {name: x for of_one in seen for name, x in of_one.items()}
    return found | {"draws": {"mean_snr": mean_snr, **drawn, "key": keys}}


def _fades(net: System, point: Point, path: int, streams: Any, drawn: Shared) -> tuple[Fades, Any]:
    """A path's, as `Scores` takes them, and as `replay` shows them."""

    def at_relay(streams: Any, shared: Shared | None) -> Any:
        model, unit, link, others = _layout(point).at_relay(net, streams, point, shared)
        users = jnp.moveaxis(at_unit_mean(model, unit).users, 1, 3)
        relay_snr: Any = math.inf
        if net.link is not None:
            relay_snr = effective_snr(useful_snr(model, Fades(None, link)))
        heard = {"fades": users} | ({} if others is None else {"interference": others})
        seen = {name: x if "num_blocks" in point else x[:, 0] for name, x in heard.items()}
        seen["relay_snr"] = jnp.broadcast_to(relay_snr, (len(users), point["fades_per_trial"]))
        return users, others, link, seen

    own_streams, shared = of_path(path, streams, drawn)
    *heard, link, seen = each_relay(at_relay, own_streams, point, shared)
    users, others = jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0)[:, :, None], heard)
    link = None if link is None else jnp.moveaxis(link, 0, 2)[:, :, :, None]
    return Fades(users, link, interference=others), shown(seen, point, path)
