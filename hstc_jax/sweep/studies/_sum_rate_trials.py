"""The trials of the sum-rate study: what is drawn, and what each relay sees of it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import csi
from hstc_jax._core.domains import MAX_SUBSETS
from hstc_jax._core.shannon import effective_snr
from hstc_jax._model.decoding import undistorted_snr, useful_snr
from hstc_jax._model.sampling import Sources, at_mean
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.studies._assumptions import assumptions_in, channels_held, floats_per_draw
from hstc_jax.sweep.studies._draws import Draws, dropped_users, shared_fadings, shown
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
_SCHEDULER_KEYS = 1  # changing it changes what a stored run would go on with


def prepare(grid: Grid, schedulers: tuple[str, ...], trials: int) -> dict[str, np.ndarray]:
    """A draw has `num_users` places, of which `users_present` are filled."""
    present, system = grid["num_users"], system_values(grid, for_outage=False)
    values = system | linear(
        grid, "mean_snr", "user_gains", "num_scheduled", "max_nodes", "margin_db"
    )
    values["users_present"] = present
    each = assumptions_in(grid, for_outage=False)
    is_plain = all(map(is_for_csi, set(each)))
    is_plain &= not values["beam_antennas"].any()
    if "exhaustive" in schedulers and is_plain and "rate_weights" not in grid:
        _refuse_hopeless_enumeration(values)
    may_pad = is_plain and set(schedulers) <= set(SCHEDULERS) - {"exhaustive"}
    places = _padded(present, trials * len(schedulers)) if may_pad else present
    width = places + channels_held(grid, places)
    width = width * np.maximum(floats_per_draw(grid), _NUMBERS_PER_USER)
    return values | {
        **shared_fadings(system, width),
        "num_users": places,
        "numbers_a_trial": width,
        "is_open_ended": np.array([searches(x, schedulers) for x in each]),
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


def draw(streams: Any, **shared: Any) -> tuple[Array, list[Sources]]:
    return streams.key(_SCHEDULER_KEYS), Draws(streams, shared["num_users"]).shared(shared)


def trial(
    draws: tuple[Array, list[Sources]], streams: Any, schedulers: Mapping[str, Any], **point: Any
) -> dict[str, Any]:
    (keys, drawn), count = draws, point["num_users"]
    seen = {"key": keys}
    if "cell_radius_m" in point:
        seen["mean_snr"] = dropped_users(streams, point, count)
    means, paths = listed_means(point, count, seen.get("mean_snr")), paths_at(point)

    def at_relay(path: Point, fades: Fades) -> Any:
        slots = _slots(path_at(path, means), fades, keys, path)
        return {name: slots.metrics(name, x) for name, x in schedulers.items()}, slots.seen

    each, units = [], list(map(_by_relay, Draws(streams, count).at(point, drawn)))
    if len(paths) == 1 and "num_relays" not in point:
        found, heard = at_relay(paths[0], jax.tree.map(lambda x: x[0], units[0]))
        return found | {"draws": seen | heard}
    for index, fades in enumerate(units):
        found, by_relay = lax.map(functools.partial(at_relay, paths[index]), fades)
        each.append(found)
        seen |= shown(by_relay, paths[index], index)
    found = jax.tree.map(lambda *x: jnp.concatenate(x), *each)
    return {name: of_best_relay(found[name]) for name in schedulers} | {"draws": seen}


def _by_relay(fades: Fades) -> Fades:
    """With the relays on the first axis."""
    link = None if fades.link is None else jnp.moveaxis(fades.link, 2, 1)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), fades.replace(link=link))


def _slots(whole: System, unit: Fades, keys: Array, point: Point) -> Slots:
    """The scheduler knows the link's SNR, so to it the link is steady, if one number says all."""
    net, link = whole._in(whole.users.mean_snr.dtype), unit.link
    users, reported, others = jax.tree.map(
        lambda x: x.swapaxes(0, 1) if net.num_blocks > 1 else x[0],
        (unit.users, unit.reported, unit.interference),
    )
    users, reported = jax.tree.map(lambda x: _of_those_present(x, net, point), (users, reported))
    fades = Fades(users, None, reported, others)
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
