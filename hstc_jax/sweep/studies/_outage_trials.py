"""The trials of the outage study: what is drawn, and what is measured on it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import cdi, channel, sic
from hstc_jax.sweep._events import Events
from hstc_jax.sweep.studies._channels import fading_of, linear, link, satellite_gain
from hstc_jax.sweep.studies._outage import SCHEDULERS
from hstc_jax.sweep.studies._own_schedulers import call_per_trial, chosen_means, takes_key
from hstc_jax.sweep.studies._parameters import Grid

# A selector's loops wait for the slowest trial of a block, so blocks of them are kept small.
_SELECTOR_WIDTH = 2**13
# Changing these changes what a stored run would go on with.
_GROUPS, _FADES, _SCHEDULER_KEYS = 0, 1, 3


class _Draws(NamedTuple):
    """Trials are on the first axis. `groups` is None where the scenario lists them."""

    groups: Array | None
    fades: Array
    gain: Any
    scheduler_keys: Array


def prepare(grid: Grid, schedulers: tuple[str, ...], trials: int) -> dict[str, np.ndarray]:
    """An order has `num_scheduled` places and K `places_used`, so that all K compile once."""
    values = linear(grid, "max_mean_snr", "group_mean_snr", "user_power") | link(grid)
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


def draw(
    streams: Any, num_groups: int, num_scheduled: int, fades_per_trial: int, **shared: Any
) -> _Draws:
    def groups(key: Array) -> Array:
        return 1 - jax.random.uniform(key, (num_groups,))

    def fades(key: Array) -> Array:
        # Positions come first, so that a user's fades do not depend on the largest K.
        return channel.sample_snr(key, jnp.ones(()), (num_scheduled, fades_per_trial)).T

    return _Draws(
        None if "group_mean_snr" in shared else jax.vmap(groups)(streams.fast_key(_GROUPS)),
        jax.vmap(fades)(streams.fast_key(_FADES)),
        satellite_gain(streams, shared, (fades_per_trial,)),
        streams.key(_SCHEDULER_KEYS),
    )


def trial(
    draws: _Draws, streams: Any, schedulers: Mapping[str, Any], **point: Any
) -> dict[str, Any]:
    (trials, tries, size), keys = draws.fades.shape, draws.scheduler_keys
    rate, count = point["rate"], point["places_used"]
    if draws.groups is None:  # listed groups are one row, which is solved once
        mean_snr = point["group_mean_snr"][None] * point.get("user_power", 1)
    else:
        mean_snr = point["max_mean_snr"] * draws.groups * point.get("user_power", 1)
    for_each = jnp.broadcast_to(mean_snr, (trials, mean_snr.shape[1]))
    choices, extra = [], dict[str, Any]()
    for name, function in schedulers.items():
        if function is None:
            rows = for_each if name == "aoius" else mean_snr
            means, extra[name] = _built_in(name, rows, keys, rate, count, size)
        else:
            result = call_per_trial(name, function, for_each, keys, rate, size)
            means, extra[name] = chosen_means(name, result, for_each, size), {}
        choices.append(jnp.broadcast_to(means, (trials, size)))

    # Schedulers go on a first axis, so that what follows compiles once for all of them.
    chosen, used = jnp.stack(choices), jnp.arange(size, dtype=jnp.int32) < count
    first = cdi.first_hop_outage(chosen, rate, mask=used)
    sinr = sic.sinr(draws.fades[None] * chosen[:, :, None])
    missed = _below(jnp.where(used[None, None, None], sinr, math.inf).min(-1), rate)
    second, relay_snr = jnp.zeros_like(rate), jnp.full((trials, tries), math.inf)
    if "relay_power" in point:
        second = cdi.second_hop_outage(fading_of(point), point["relay_power"], rate, count)
        gain = satellite_gain(streams, point, (tries,)) if draws.gain is None else draws.gain
        relay_snr = gain * point["relay_power"]
        missed |= _below(relay_snr, count * rate)[None]
    simulated = missed.sum(-1, dtype=jnp.int32)

    found: dict[str, Any] = {}
    for place, (name, function) in enumerate(schedulers.items()):
        found[name] = {
            "outage": first[place] + (1 - first[place]) * second,
            "first_hop_outage": first[place],
            "second_hop_outage": second,
        }
        if name != "relaxed_bound":
            at_random = name == "aoius" if function is None else takes_key(function)
            independent = draws.groups is None and not at_random
            found[name]["simulated_outage"] = Events(simulated[place], tries, independent)
        found[name] |= extra[name]
    shown = {"mean_snr": for_each, "fades": draws.fades, "relay_snr": relay_snr, "key": keys}
    return found | {"draws": shown}


def _below(snr: Array, rate: Array) -> Array:
    """Whether a link with this SNR cannot carry the rate."""
    endless = jnp.isinf(snr)
    return ~endless & (sic.rates(jnp.where(endless, 0, snr)[..., None])[..., 0] < rate)


def _built_in(
    name: str, mean_snr: Array, keys: Array, rate: Array, count: Array, size: int
) -> tuple[Array, dict[str, Array]]:
    """The mean SNRs in decoding order, then zeros; and the scheduler's own metrics."""
    if name == "relaxed_bound":
        return cdi.relaxed_optimum(mean_snr.max(-1), rate, count, size=size).mean_snr, {}
    first = (keys,) if name == "aoius" else ()
    selection = getattr(cdi, name)(*first, mean_snr, rate, count, size=size)
    metrics = {"proven": selection.proven.astype(jnp.int32)} if name == "optimal" else {}
    return selection.take(mean_snr), jax.tree.map(lambda x: jnp.broadcast_to(x, len(keys)), metrics)
