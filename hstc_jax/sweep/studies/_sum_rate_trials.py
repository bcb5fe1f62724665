"""The trials of the sum-rate study: what is drawn, and what each relay sees of it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import csi
from hstc_jax._core.domains import MAX_SUBSETS
from hstc_jax._core.shannon import effective_snr
from hstc_jax._model.decoding import undistorted_snr, useful_snr
from hstc_jax._model.sampling import at_mean, at_unit_mean
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.studies._assumptions import assumptions_in, channels_held, floats_per_draw
from hstc_jax.sweep.studies._draws import Layout, Shared, dropped_users, each_relay, of_path, shown
from hstc_jax.sweep.studies._parameters import Grid, users_reported
from hstc_jax.sweep.studies._sum_rate import SCHEDULERS, is_for_csi, searches
from hstc_jax.sweep.studies._sum_rate_scores import Slots, alone, of_any_count, of_best_relay
from hstc_jax.sweep.studies._systems import (
    Point,
    linear,
    listed_means,
    path_at,
    paths_at,
    points_of,
    system_values,
)
from hstc_jax.system import Fades, System

_CHEAP_PADDING = 20_000_000  # absent users, summed over all decisions
_NUMBERS_PER_USER = 4  # that a scheduler holds
_PILOT_DRAWS = 256
# Changing these changes what a stored run would go on with.
_FADES, _SCHEDULER_KEYS = 0, 1


def prepare(grid: Grid, schedulers: tuple[str, ...], trials: int) -> dict[str, np.ndarray]:
    """A draw has `num_users` places, of which `users_present` are filled."""
    present, values = grid["num_users"], system_values(grid, for_outage=False)
    values |= linear(grid, "mean_snr", "user_gains", "num_scheduled", "max_nodes", "margin_db")
    values["users_present"] = present
    each = assumptions_in(grid, for_outage=False)
    is_plain = all(map(is_for_csi, set(each)))
    is_plain &= not values["beam_antennas"].any()
    if "exhaustive" in schedulers and is_plain and "rate_weights" not in grid:
        _refuse_hopeless_enumeration(values)
    may_pad = is_plain and set(schedulers) <= set(SCHEDULERS) - {"exhaustive"}
    places = _padded(present, trials * len(schedulers)) if may_pad else present
    return values | {
        "num_users": places,
        "numbers_a_trial": (places + channels_held(grid, places))
        * np.maximum(floats_per_draw(grid), _NUMBERS_PER_USER),
        "is_open_ended": np.array([searches(x, schedulers) for x in each]),
        "reports_age": np.array(["correlation" in grid]),
        "users_reported": users_reported(grid, present),
    }


def _padded(users: np.ndarray, decisions: int) -> np.ndarray:
    """A small N is padded with absent users, where that costs less than compiling for it."""
    places, size = np.zeros_like(users), int(users.max())
    for count in np.unique(users)[::-1].tolist():
        if (size - count) * decisions * int((users == count).sum()) > _CHEAP_PADDING:
            size = count
        places[users == count] = size
    return places


def _refuse_hopeless_enumeration(values: Grid) -> None:
    """K depends on the draw, so a small pilot sample stands in for the sweep."""
    pilot = Streams(jnp.uint32(0), jnp.arange(_PILOT_DRAWS, dtype=jnp.uint32))
    for point in points_of(values):
        users = point["users_present"]
        if math.comb(min(users, 64), min(users, 64) // 2) <= MAX_SUBSETS:
            continue
        in_cell = dropped_users(pilot, point, users) if "cell_radius_m" in point else None
        means = jnp.broadcast_to(listed_means(point, users, in_cell), (_PILOT_DRAWS, users))
        net = path_at(paths_at(point)[0], means).replace(link=None, num_relays=1, num_satellites=1)
        snr = alone(net, net.sample(jax.random.key(0)))
        most = np.asarray(csi.max_scheduled(snr, net._rate, **of_any_count(point)))
        asked = point.get("num_scheduled", most)
        for count in np.unique(np.where(asked <= most, asked, 0)).tolist():
            if math.comb(users, count) > MAX_SUBSETS:
                raise ValueError(
                    f"exhaustive would try C({users}, {count}) subsets for one draw, past "
                    f"{MAX_SUBSETS:,}; use optimal"
                )


def _layout(point: Point) -> Layout:
    blocks = point.get("num_blocks", 1)
    return Layout(_FADES, (blocks,) * (blocks > 1) + (point["num_users"],), ())


def draw(streams: Any, **shared: Any) -> tuple[Array, Shared]:
    drawn = _layout(shared).shared(streams, shared, ages=shared["reports_age"])
    return streams.key(_SCHEDULER_KEYS), drawn


def trial(
    draws: tuple[Array, Shared], streams: Any, schedulers: Mapping[str, Any], **point: Any
) -> dict[str, Any]:
    (keys, drawn), count = draws, point["num_users"]
    seen = {"key": keys}
    if "cell_radius_m" in point:
        seen["mean_snr"] = dropped_users(streams, point, count)
    means, paths = listed_means(point, count, seen.get("mean_snr")), paths_at(point)

    def at_relay(path: Point, streams: Any, shared: Shared | None) -> Any:
        slots = _slots(path_at(path, means), streams, shared, keys, path)
        return {
            name: slots.metrics(name, function) for name, function in schedulers.items()
        }, slots.seen

    if len(paths) == 1 and "num_relays" not in point:
        found, at_relays = at_relay(paths[0], streams, drawn)
        return found | {"draws": seen | at_relays}
    each = []
    for index, path in enumerate(paths):
        own_streams, shared = of_path(index, streams, drawn)
        found, by_relay = each_relay(functools.partial(at_relay, path), own_streams, path, shared)
        each.append(found)
        seen |= shown(by_relay, path, index)
    found = jax.tree.map(lambda *x: jnp.concatenate(x), *each)
    return {name: of_best_relay(found[name]) for name in schedulers} | {"draws": seen}


def _slots(whole: System, streams: Any, shared: Shared | None, keys: Array, point: Point) -> Slots:
    """The scheduler knows the link's SNR, so to it the link is steady, if one number says all."""
    net, unit, link, others = _layout(point).at_relay(whole, streams, point, shared)
    fades = jax.tree.map(lambda x: _of_those_present(x, net, point), at_unit_mean(net, unit))
    if others is not None:
        fades = replace(fades, interference=others if net.num_blocks > 1 else others[:, 0])
    if net.link is None:
        return Slots(whole.replace(num_relays=1), fades, keys, point)
    if link is not None and not net._hops_are_independent and net.num_blocks > 1:
        link = jnp.transpose(link)
        fades = replace(fades, link=link if net.num_satellites > 1 else link[:, 0])
        return Slots(whole.replace(num_relays=1), fades, keys, point)
    if net._hops_are_independent:
        steady = {"power": effective_snr(useful_snr(net, Fades(None, link))), "distortion": None}
    else:
        snr = undistorted_snr(net, Fades(None, link))[0]
        steady = {"power": jnp.maximum(snr, jnp.finfo(snr.dtype).tiny)}
    known = whole.link.replace(fading=None, interference=None, **steady)
    return Slots(whole.replace(link=known, num_relays=1, num_satellites=1), fades, keys, point)


def _of_those_present(unit: Array, net: Any, point: Point) -> Array:
    means = net.users.mean_snr
    means = means[:, None] if means.ndim > 1 and net.num_blocks > 1 else means
    present = jnp.arange(net.num_users, dtype=jnp.int32) < point["users_present"]
    return at_mean(unit, jnp.where(jnp.broadcast_to(present, means.shape), means, 0))
