"""The trials of the outage study: what is drawn, and who chooses among it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.routes import route_of
from hstc_jax._core.shannon import effective_snr
from hstc_jax._model.decoding import useful_snr
from hstc_jax._model.sampling import Sources
from hstc_jax.sweep.studies._assumptions import assumptions_in, channels_held, floats_per_draw
from hstc_jax.sweep.studies._draws import Draws, dropped_users, shared_fadings, shown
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
_GROUPS, _SCHEDULER_KEYS, _ESTIMATES = 0, 3, 4


class _Draws(NamedTuple):
    """`groups` is None where the scenario lists them."""

    groups: Array | None
    fades: list[Sources]
    scheduler_keys: Array


def prepare(grid: Grid, schedulers: tuple[str, ...], trials: int) -> dict[str, np.ndarray]:
    """An order has `num_scheduled` places and K `places_used`, so that all K compile once.

    A search or an estimate draws for every place, so it gets no more than K.
    """
    system, each = system_values(grid, for_outage=True), assumptions_in(grid, for_outage=True)
    if "is_perfect" in system:  # where that opens no quicker route, all receivers compile once
        helps = np.array([route_of("estimate_outage", x) != "simulation" for x in each])
        system["is_perfect"] = system["is_perfect"] & helps
    values = system | linear(grid, "max_mean_snr", "group_mean_snr", "user_power", "search_trials")
    random, groups = "num_groups" in grid, groups_of(grid)
    counts, fades = grid["num_scheduled"], grid.get("fades_per_trial", np.ones(1, int))
    searched = np.array([is_searched(x) for x in each])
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
        "users_reported": users_reported(grid, groups),
        "is_solved": searched & (not random),
    }
    return values | solved_ahead(values, schedulers) | shared_fadings(system, width)


def _draws_of(streams: Any, point: Point) -> Draws:
    return Draws(streams, point["num_scheduled"], point["fades_per_trial"])


def draw(streams: Any, **shared: Any) -> _Draws:
    def groups(key: Array) -> Array:
        return 1 - jax.random.uniform(key, (shared["num_groups"],))

    return _Draws(
        None if "group_mean_snr" in shared else jax.vmap(groups)(streams.fast_key(_GROUPS)),
        _draws_of(streams, shared).shared(shared),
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
    fades = _draws_of(streams, point).at(point, draws.fades)
    scores = Scores(net.paths, chosen, fades, streams.key(_ESTIMATES), point)

    found: dict[str, Any] = {}
    for place, (name, function) in enumerate(schedulers.items()):
        at_random = name == "aoius" if function is None else takes(function, "key")
        independent = draws.groups is None and not at_random
        found[name] = scores.of(place, independent=independent, names_users=name != "relaxed_bound")
        found[name] |= own[place]
    mean_snr = jnp.broadcast_to(net.paths[0].users.mean_snr, (len(keys), groups))
    seen = {"mean_snr": mean_snr, "key": keys}
    for index, path in enumerate(paths_at(point)):
        seen |= shown(_seen(net.paths[index], fades[index], path), path, index)
    return found | {"draws": seen}


def _seen(net: System, fades: Fades, point: Point) -> dict[str, Array]:
    """What `replay` shows of a path, with the relays first."""
    relay_snr: Any = math.inf
    if net.link is not None:
        relay_snr = effective_snr(useful_snr(net._checked(), fades))
    heard = {"fades": fades.users, "interference": fades.interference}
    heard = {name: x for name, x in heard.items() if x is not None}
    seen = jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2) if "num_blocks" in point else x[0], heard)
    return seen | {"relay_snr": jnp.broadcast_to(relay_snr, fades.users.shape[1:4])}
