"""The trials of the sum-rate study: what is drawn, and what each relay sees of it."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import csi
from hstc_jax._core.domains import MAX_SUBSETS
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.studies._channels import (
    aged_users,
    dropped_users,
    each_relay,
    fresh_fades,
    hops,
    linear,
    relay_snr_of,
    satellite_gain,
    user_fades,
    user_law,
    user_vectors,
)
from hstc_jax.sweep.studies._diversity import numbers_a_fade, prepared
from hstc_jax.sweep.studies._parameters import Grid
from hstc_jax.sweep.studies._sum_rate import SCHEDULERS
from hstc_jax.sweep.studies._sum_rate_scores import measured, of_any_count, of_best_relay

_CHEAP_PADDING = 20_000_000  # absent users, summed over all decisions
_NUMBERS_A_USER = 4  # that a scheduler holds
_PILOT_DRAWS = 256
_LIMITS = ("relay_snr", "num_scheduled", "rate_weights", "margin_db")
# Changing these changes what a stored run would go on with.
_FADES, _SCHEDULER_KEYS = 0, 1


def prepare(grid: Grid, schedulers: tuple[str, ...], trials: int) -> dict[str, np.ndarray]:
    """A draw has `num_users` places, of which `users_present` are filled."""
    present = grid["num_users"]
    values = (
        linear(grid, "mean_snr", "relay_snr", "user_gains", "rate_weights")
        | hops(grid)
        | prepared(grid)
        | {"users_present": present}
    )
    as_given = ("rate", "num_scheduled", "max_nodes", "correlation", "margin_db")
    values |= {name: grid[name] for name in as_given if name in grid}
    if "exhaustive" in schedulers and not grid.keys() & {"rate_weights", "relay_antennas"}:
        _refuse_hopeless_enumeration(values)
    may_pad = set(schedulers) <= set(SCHEDULERS) - {"exhaustive"} and "relay_antennas" not in grid
    places = _padded(present, trials * len(schedulers)) if may_pad else present
    width = places * np.maximum(numbers_a_fade(grid), _NUMBERS_A_USER)
    values["reports_age"] = np.array(["correlation" in grid])
    return values | {"num_users": places, "numbers_a_trial": width}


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
    for row in range(max(map(len, values.values()))):
        point = {name: x[row % len(x)] for name, x in values.items()}
        users = int(point["users_present"])
        if math.comb(min(users, 64), min(users, 64) // 2) <= MAX_SUBSETS:
            continue
        law, shape = user_law(point), (_PILOT_DRAWS, users)
        fades = (
            np.random.default_rng(0).exponential(size=shape)
            if law is None
            else law.sample(jax.random.key(0), shape)
        )
        means = point.get("mean_snr")
        if means is None:
            pilot = Streams(jnp.uint32(0), jnp.arange(_PILOT_DRAWS, dtype=jnp.uint32))
            means = dropped_users(pilot, point, users)
        snr = fades * point.get("user_gains", 1) * means
        most = np.asarray(csi.max_scheduled(snr, point["rate"], **of_any_count(point)))
        asked = point.get("num_scheduled", most)
        for count in np.unique(np.where(asked <= most, asked, 0)).tolist():
            if math.comb(users, count) > MAX_SUBSETS:
                raise ValueError(
                    f"exhaustive would try C({users}, {count}) subsets for one draw, past "
                    f"{MAX_SUBSETS:,}; use optimal"
                )


def _fades(streams: Any, law: Any, num_users: int, point: Mapping[str, Any]) -> Array:
    """With the trials on the last axis, as the schedulers search them."""
    snr = jax.vmap(lambda key: user_fades(law, key, num_users), out_axes=1)(
        streams.fast_key(_FADES)
    )
    # Flattened, they are stored in this order; XLA would transpose them at each grid point.
    snr = lax.optimization_barrier(snr.ravel()).reshape(snr.shape)
    return snr * point["user_gains"][:, None] if "user_gains" in point else snr


def draw(streams: Any, num_users: int, reports_age: bool, **shared: Any) -> tuple[Any, ...]:
    """The users are Rayleigh's. Any other law may differ between points, so `trial` draws it."""
    users = _fades(streams, None, num_users, shared)
    fresh = fresh_fades(streams, num_users) if reports_age else None
    return streams.key(_SCHEDULER_KEYS), users, satellite_gain(streams, shared, ()), fresh


def trial(
    draws: tuple[Any, ...], streams: Any, schedulers: Mapping[str, Any], **point: Any
) -> dict[str, Any]:
    keys, *at_first_relay = draws
    shown = {"key": keys}
    if "cell_radius_m" in point:
        shown["mean_snr"] = dropped_users(streams, point, point["num_users"])

    def at_relay(streams: Any, users: Any = None, gain: Any = None, fresh: Any = None) -> Any:
        limits = {name: x for name, x in point.items() if name in _LIMITS}
        if "relay_power" in point:
            limits["relay_snr"] = relay_snr_of(gain, streams, point, ())
        users = _users(users, streams, shown.get("mean_snr"), point)
        relay_snr = jnp.broadcast_to(limits.get("relay_snr", math.inf), len(keys))
        seen = {"h" if "relay_antennas" in point else "snr": users}
        if "correlation" in point:
            means = _means(shown.get("mean_snr"), point)
            fresh = fresh_fades(streams, point["num_users"]) if fresh is None else fresh
            seen["aged_snr"] = aged_users(fresh, users, means, point["correlation"])
        found = measured(schedulers, users, seen.get("aged_snr"), keys, limits, point)
        return found, seen | {"relay_snr": relay_snr}

    if "num_relays" in point:
        each, seen = each_relay(at_relay, streams, point)
        found = {name: of_best_relay(each[name]) for name in schedulers}
        seen = jax.tree.map(lambda x: x.swapaxes(0, 1), seen)
    else:
        found, seen = at_relay(streams, *at_first_relay)
    return found | {"draws": shown | seen}


def _means(in_cell: Array | None, point: Mapping[str, Any]) -> Array:
    means = point["mean_snr"][None, None] if in_cell is None else in_cell
    return means * point["user_gains"][None] if "user_gains" in point else means


def _users(drawn: Any, streams: Any, in_cell: Array | None, point: Mapping[str, Any]) -> Array:
    """Their SNRs, from those that were `drawn` if they will do; or their vectors."""
    count = point["num_users"]
    if "relay_antennas" in point:
        h = jax.vmap(lambda key: user_vectors(key, (count,), point))(streams.fast_key(_FADES))
        return h * jnp.sqrt(_means(in_cell, point))[..., None].astype(h.dtype)
    law = user_law(point)
    users = drawn if drawn is not None and law is None else _fades(streams, law, count, point)
    if in_cell is not None:
        users *= in_cell.T
    present = jnp.arange(count, dtype=jnp.int32)[:, None] < point["users_present"]
    return (jnp.where(present, users, 0) * point.get("mean_snr", 1.0)).T
