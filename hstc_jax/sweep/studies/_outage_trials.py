"""The trials of the outage study: what is drawn, and what is measured on it."""

import math
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import cdi
from hstc_jax._core.domains import RECEIVER, has_closed_form
from hstc_jax.sweep._events import Events
from hstc_jax.sweep.studies._channels import (
    dropped_users,
    each_relay,
    hops,
    linear,
    link_law,
    relay_snr_of,
    satellite_gain,
    user_fades,
    user_law,
    user_vectors,
)
from hstc_jax.sweep.studies._diversity import numbers_a_fade, prepared
from hstc_jax.sweep.studies._hops import USER_LAW
from hstc_jax.sweep.studies._outage import SCHEDULERS
from hstc_jax.sweep.studies._outage_scores import (
    Chosen,
    as_metric,
    below,
    first_hop,
    first_hop_floor,
    has_vectors,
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
    values |= linear(grid, "rate_weights", "decoding", *RECEIVER) | prepared(grid)
    if grid.keys() & {"decoding", "relay_antennas", "num_blocks", *USER_LAW}:
        values["whole_m"] = _whole_m(values, grid)
    random = "num_groups" in grid
    groups = grid["num_groups"] if random else np.array(values["group_mean_snr"].shape[1:])
    counts, fades = grid["num_scheduled"], grid.get("fades_per_trial", np.ones(1, int))
    has_own = not set(schedulers) <= set(SCHEDULERS)  # they get K as a plain int
    size = counts if has_own else np.minimum(counts.max(), groups)
    width = fades * size * numbers_a_fade(grid)
    if "num_blocks" in grid:  # the estimator then draws a pool of candidates for each fade
        width = np.maximum(width, np.minimum(32 * width, 2**24))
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
    exact = has_closed_form(m, perfect) & ("user_rician_k" not in values)
    nulled, white = grid.get("detector") == "zero_forcing", grid.get("antenna_correlation", 0) == 0
    exact = np.where(grid.get("relay_antennas", 1) > 1, nulled & white & (m == 1), exact)
    return np.where(exact & (grid.get("num_blocks", 1) == 1), m, 0).astype(int)


def _fades(streams: Any, law: Any, places: int, tries: int) -> Array:
    # Positions come first, so that a user's fades do not depend on the largest K.
    return jax.vmap(lambda key: user_fades(law, key, (places, tries)).T)(streams.fast_key(_FADES))


def _fades_by_block(drawn: Array | None, streams: Any, law: Any, point: Mapping[str, Any]) -> Array:
    """What `missed_at_relay` takes, from those that were `drawn` if they will do."""
    blocks, places = point.get("num_blocks", 1), point["num_scheduled"]
    tries = blocks * point["fades_per_trial"]
    if has_vectors(point):
        keys = streams.fast_key(_FADES)
        fades = jax.vmap(lambda key: user_vectors(key, (places, tries), point))(keys).swapaxes(1, 2)
    elif law is not None:
        fades = _fades(streams, law, places, tries) / law.mean
    else:
        fades = _fades(streams, None, places, tries) if drawn is None or blocks > 1 else drawn
    return fades.reshape(len(fades), blocks, -1, *fades.shape[2:]).swapaxes(0, 1)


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
    law = None if has_vectors(point) else user_law(point)
    if law is not None:  # each antenna brings the given mean
        mean_snr *= law.mean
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
    floor, second = first_hop_floor(chosen, point), jnp.zeros_like(rate)
    if "relay_power" in point:
        link, blocks = (link_law(point), point["relay_power"]), point.get("num_blocks", 1)
        second = cdi.second_hop_outage(*link, rate, count, rate_weights=weights, num_blocks=blocks)
        second **= point.get("num_satellites", 1)
    if "num_relays" in point:
        # Each relay has its own estimate, since a power of one estimate would be biased.
        first, missed, seen = each_relay(partial(_at_relay, chosen, law, point), streams, point)
        seen = jax.tree.map(lambda x: x.swapaxes(0, 1), seen)
    else:
        *own, seen = _at_relay(chosen, law, point, streams, draws.fades, draws.gain)
        first, missed = (x[None] for x in own)
    simulated = missed.all(0).sum(-1, dtype=jnp.int32)

    found: dict[str, Any] = {}
    for place, (name, function) in enumerate(schedulers.items()):
        link_fails = second[place] if second.ndim else second
        either_fails = [x + (1 - x) * link_fails for x in first[:, place]]
        found[name] = {
            "outage": as_metric(reduce(jnp.multiply, either_fails), first[:, place], point),
            "first_hop_outage": as_metric(first[:, place].mean(0), first[:, place], point),
            "second_hop_outage": link_fails,
        }
        if name != "relaxed_bound":
            at_random = name == "aoius" if function is None else takes(function, "key")
            independent = draws.groups is None and not at_random
            found[name]["simulated_outage"] = Events(simulated[place], tries, independent)
        if "whole_m" in point:
            found[name]["closed_form"] = jnp.int32(is_exact(point))
        if floor is not None:
            at_one_relay = floor[place] + (1 - floor[place]) * link_fails
            found[name]["outage_floor"] = at_one_relay ** len(first)
        found[name] |= choices[place][2]
    return found | {"draws": {"mean_snr": for_each, **seen, "key": keys}}


def _at_relay(
    chosen: Chosen,
    law: Any,
    point: Mapping[str, Any],
    streams: Any,
    fades: Array | None = None,
    gain: Array | None = None,
) -> tuple[Array, Array, dict[str, Array]]:
    """The first hop's outage, whether either hop fails on each fade, and what was drawn."""
    fades = _fades_by_block(fades, streams, law, point)
    missed = missed_at_relay(chosen, fades, point)
    first = first_hop(chosen, missed, law, streams, point)
    relay_snr = jnp.full(missed.shape[1:], math.inf)
    if "relay_power" in point:
        relay_snr, weights = relay_snr_of(gain, streams, point, missed.shape[2:]), chosen.weights
        carried = point["places_used"] if weights is None else weights.sum(-1, keepdims=True)
        missed |= below(relay_snr[None], carried * point["rate"])
    shown = fades.swapaxes(0, 1) if "num_blocks" in point else fades[0]
    return first, missed, {"fades": shown, "relay_snr": relay_snr}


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
        offered = model | {x: point[x] for x in ("relay_antennas", "num_blocks") if x in point}
        asked = {argument: x for argument, x in offered.items() if takes(function, argument)}
        result = call_per_trial(name, function, for_each, keys, rate, size, **asked)
        needs = 1 if weights is None else jnp.sqrt(jnp.expm1(math.log(2) * rate * weights))[None]
        selection = cdi.Selection(chosen_order(name, result, for_each / needs, size), rate)
    elif name == "aoius":
        selection = cdi.aoius(keys, for_each, rate, count, size=size)
    else:
        selection = getattr(cdi, name)(mean_snr, rate, count, size=size, **model)
    if name == "select" and has_vectors(point):  # no user need give way to one that can be nulled
        strongest = jnp.where(jnp.arange(size)[None] < count, lax.top_k(mean_snr, size)[1], -1)
        order = jnp.where(count <= point["relay_antennas"], strongest, selection.order)
        selection = cdi.Selection(order, rate)
    metrics = {}
    if isinstance(selection, cdi.OptimalSelection):
        metrics["proven"] = jnp.broadcast_to(selection.proven.astype(jnp.int32), len(keys))
    return selection.take(mean_snr), None if weights is None else selection.take(weights), metrics
