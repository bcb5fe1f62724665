"""The trials of the outage study: what is drawn, and what is measured on it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import cdi
from hstc_jax._core.domains import RECEIVER, has_closed_form
from hstc_jax.sweep._events import Events
from hstc_jax.sweep.studies._channels import (
    dropped_users,
    hops,
    linear,
    link_law,
    relay_snr_of,
    satellite_gain,
    user_fades,
    user_law,
)
from hstc_jax.sweep.studies._hops import USER_LAW
from hstc_jax.sweep.studies._outage import SCHEDULERS
from hstc_jax.sweep.studies._outage_scores import (
    Chosen,
    below,
    first_hop,
    first_hop_floor,
    is_exact,
    missed_at_relay,
    model_of,
)
from hstc_jax.sweep.studies._own_schedulers import call_per_trial, chosen_order, takes
from hstc_jax.sweep.studies._parameters import Grid

# A selector's loops wait for the slowest trial of a block, so blocks of them are kept small.
_SELECTOR_WIDTH = 2**13
# Changing these changes what a stored run would go on with.
_GROUPS, _FADES, _SCHEDULER_KEYS = 0, 1, 3


class _Draws(NamedTuple):
    """Trials are on the first axis. `groups` is None where the scenario lists them.

    The `fades` are Rayleigh's. Any other law may differ between points, so `trial` draws it.
    """

    groups: Array | None
    fades: Array
    gain: Any
    scheduler_keys: Array


def prepare(grid: Grid, schedulers: tuple[str, ...], trials: int) -> dict[str, np.ndarray]:
    """An order has `num_scheduled` places and K `places_used`, so that all K compile once."""
    values = linear(grid, "max_mean_snr", "group_mean_snr", "user_power") | hops(grid)
    values |= linear(grid, "rate_weights", "decoding", *RECEIVER)
    if grid.keys() & {"decoding", *USER_LAW}:
        values["whole_m"] = _whole_m(values, grid)
    random = "num_groups" in grid
    groups = grid["num_groups"] if random else np.array(values["group_mean_snr"].shape[1:])
    counts, fades = grid["num_scheduled"], grid.get("fades_per_trial", np.ones(1, int))
    has_own = not set(schedulers) <= set(SCHEDULERS)  # they get K as a plain int
    size = counts if has_own else np.minimum(counts.max(), groups)
    width = fades * size
    if random or has_own or "aoius" in schedulers:
        width = np.maximum(width, np.maximum(_SELECTOR_WIDTH, size * (groups + size + 32)))
    shapes = {
        "num_groups": groups,
        "num_scheduled": size,
        "fades_per_trial": fades,
        "numbers_a_trial": width,
    }
    return values | shapes | {"rate": grid["rate"], "places_used": counts}


def _whole_m(values: Grid, grid: Grid) -> np.ndarray:
    """The m of the users' closed form, or 0 where they have none."""
    m = values.get("user_nakagami_m", np.ones(1)) * values.get("user_antennas", 1)
    perfect = sum(grid.get(name, 0) for name in RECEIVER) == 0
    return np.where(has_closed_form(m, perfect) & ("user_rician_k" not in values), m, 0).astype(int)


def _fades(streams: Any, law: Any, places: int, tries: int) -> Array:
    # Positions come first, so that a user's fades do not depend on the largest K.
    return jax.vmap(lambda key: user_fades(law, key, (places, tries)).T)(streams.fast_key(_FADES))


def draw(
    streams: Any, num_groups: int, num_scheduled: int, fades_per_trial: int, **shared: Any
) -> _Draws:
    def groups(key: Array) -> Array:
        return 1 - jax.random.uniform(key, (num_groups,))

    return _Draws(
        None if "group_mean_snr" in shared else jax.vmap(groups)(streams.fast_key(_GROUPS)),
        _fades(streams, None, num_scheduled, fades_per_trial),
        satellite_gain(streams, shared, (fades_per_trial,)),
        streams.key(_SCHEDULER_KEYS),
    )


def trial(
    draws: _Draws, streams: Any, schedulers: Mapping[str, Any], **point: Any
) -> dict[str, Any]:
    (trials, tries, size), keys = draws.fades.shape, draws.scheduler_keys
    rate, count = point["rate"], point["places_used"]
    if "cell_radius_m" in point:
        mean_snr = dropped_users(streams, point, point["num_groups"])
    elif draws.groups is None:  # listed groups are one row, which is solved once
        mean_snr = point["group_mean_snr"][None] * point.get("user_power", 1)
    else:
        mean_snr = point["max_mean_snr"] * draws.groups * point.get("user_power", 1)
    fades, law = draws.fades, user_law(point)
    if law is not None:  # each antenna brings the given mean
        fades, mean_snr = _fades(streams, law, size, tries) / law.mean, mean_snr * law.mean
    for_each = jnp.broadcast_to(mean_snr, (trials, mean_snr.shape[1]))
    choices = [
        _choice(name, function, mean_snr, keys, size, point)
        for name, function in schedulers.items()
    ]

    # Schedulers go on a first axis, so that what follows compiles once for all of them.
    means, weights = jax.tree.map(
        lambda *each: jnp.stack([jnp.broadcast_to(x, (trials, size)) for x in each]),
        *(choice[:2] for choice in choices),
    )
    chosen = Chosen(means, weights, jnp.arange(size, dtype=jnp.int32) < count)
    missed = missed_at_relay(chosen, fades, point)
    first, floor = first_hop(chosen, missed, law, streams, point), first_hop_floor(chosen, point)
    second, relay_snr = jnp.zeros_like(rate), jnp.full((trials, tries), math.inf)
    if "relay_power" in point:
        link = link_law(point), point["relay_power"]
        second = cdi.second_hop_outage(*link, rate, count, rate_weights=weights)
        relay_snr = relay_snr_of(draws.gain, streams, point, (tries,))
        carried = count if weights is None else weights.sum(-1, keepdims=True)
        missed |= below(relay_snr[None], carried * rate)
    simulated = missed.sum(-1, dtype=jnp.int32)

    found: dict[str, Any] = {}
    for place, (name, function) in enumerate(schedulers.items()):
        own = second[place] if second.ndim else second
        found[name] = {
            "outage": first[place] + (1 - first[place]) * own,
            "first_hop_outage": first[place],
            "second_hop_outage": own,
        }
        if name != "relaxed_bound":
            at_random = name == "aoius" if function is None else takes(function, "key")
            independent = draws.groups is None and not at_random
            found[name]["simulated_outage"] = Events(simulated[place], tries, independent)
        if "whole_m" in point:
            found[name]["closed_form"] = jnp.int32(is_exact(point))
        if floor is not None:
            found[name]["outage_floor"] = floor[place] + (1 - floor[place]) * own
        found[name] |= choices[place][2]
    shown = {"mean_snr": for_each, "fades": fades, "relay_snr": relay_snr, "key": keys}
    return found | {"draws": shown}


def _choice(
    name: str, function: Any, mean_snr: Array, keys: Array, size: int, point: Mapping[str, Any]
) -> tuple[Array, Array | None, dict[str, Array]]:
    """The mean SNRs and weights in decoding order, then zeros; and the scheduler's own metrics."""
    rate, count, weights = point["rate"], point["places_used"], point.get("rate_weights")
    for_each, model = jnp.broadcast_to(mean_snr, (len(keys), mean_snr.shape[1])), model_of(point)
    if weights is not None:
        model["rate_weights"] = weights
        if "relay_power" in point:  # the second hop then depends on the choice
            model |= {"fading": link_law(point), "relay_power": point["relay_power"]}

    if name == "relaxed_bound":
        return cdi.relaxed_optimum(mean_snr.max(-1), rate, count, size=size).mean_snr, None, {}
    if function is not None:
        asked = {argument: x for argument, x in model.items() if takes(function, argument)}
        result = call_per_trial(name, function, for_each, keys, rate, size, **asked)
        needs = 1 if weights is None else jnp.sqrt(jnp.expm1(math.log(2) * rate * weights))[None]
        selection = cdi.Selection(chosen_order(name, result, for_each / needs, size), rate)
    elif name == "aoius":
        selection = cdi.aoius(keys, for_each, rate, count, size=size)
    else:
        selection = getattr(cdi, name)(mean_snr, rate, count, size=size, **model)
    metrics = {}
    if isinstance(selection, cdi.OptimalSelection):
        metrics["proven"] = jnp.broadcast_to(selection.proven.astype(jnp.int32), len(keys))
    return selection.take(mean_snr), None if weights is None else selection.take(weights), metrics
