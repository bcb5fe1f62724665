"""The trials of the outage study: what is drawn, and what is measured on it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import channel
from hstc_jax._compiler import each_search
from hstc_jax._domains import DOMAINS
from hstc_jax._elementary import divide
from hstc_jax._rows import to_float
from hstc_jax.cdi import _aoius, _exhaustive, _optimal, _relaxed, _select
from hstc_jax.cdi._cost import positions
from hstc_jax.cdi._groups import Groups, Pool, ranked
from hstc_jax.cdi._outage import second_hop, total_outage
from hstc_jax.cdi._simulation import missed_at_relay, missed_at_satellite
from hstc_jax.cdi._uplink import Link, Uplink
from hstc_jax.channel._gain import Parameters, draw_gain
from hstc_jax.channel._shadowed_rician import PRESETS
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._parameters import linear
from hstc_jax.sweep._rechecks import call_per_trial, chosen_means, fault_in, order_of, takes_key
from hstc_jax.sweep._study import (
    Column,
    Experiment,
    Schedulers,
)

# A selector's loops wait for the slowest trial of a block, so blocks of them are kept small.
_SELECTOR_WIDTH = 2**13


class _Draws(NamedTuple):
    """Trials are on the first axis. `groups` is None where the scenario lists them."""

    groups: Array | None
    fades: Array
    satellite_keys: Array
    scheduler_keys: Array


@dataclass(frozen=True)
class OutageExperiment(Experiment):
    """`size` is the largest K of the grid; a point uses the first K of that many positions."""

    num_groups: int
    random_groups: bool
    size: int
    fades_per_trial: int
    schedulers: Schedulers
    dtype: np.dtype

    @property
    def capacity(self) -> int:
        return _optimal.checked_capacity(None, self.num_groups, self.size)

    @property
    def width(self) -> int:
        widths = [self.fades_per_trial * self.size]
        for name, function in self.schedulers:
            if self.random_groups or name == "aoius" or function is not None:
                widths += [_SELECTOR_WIDTH, _select.width_of(self.num_groups, self.size)]
            if self.random_groups and name == "optimal":
                widths.append(_optimal.width_of(self.size, self.capacity))
            if self.random_groups and name == "exhaustive":
                widths.append(4 * _exhaustive.block_of(self.num_groups, self.size))
        return max(widths)

    def draw(self, keys: TrialKeys, point: Mapping[str, Any]) -> _Draws:
        def groups(key: Array) -> Array:
            return 1 - jax.random.uniform(key, (self.num_groups,), self.dtype)

        def fades(key: Array) -> Array:
            # Positions come first, so that a user's fades do not depend on the largest K.
            shape = (self.size, self.fades_per_trial)
            return channel.sample_snr(key, jnp.ones((), self.dtype), shape).T

        return _Draws(
            jax.vmap(groups)(keys.for_one_draw(0)) if self.random_groups else None,
            jax.vmap(fades)(keys.for_one_draw(1)),
            keys.for_one_draw(2),
            keys.splittable(3),
        )

    def measure(self, draws: _Draws, point: Mapping[str, Any]) -> dict[Column, Array]:
        rate, count, link = point["rate"], point["num_scheduled"], point.get("link")
        used = jnp.arange(self.size) < count
        mean_snr = _means(draws, point)
        groups = jax.vmap(ranked, (0, None))(mean_snr, jnp.ones(self.num_groups, bool))

        second, lost = jnp.zeros_like(rate), jnp.zeros(draws.fades.shape[:2], bool)
        if link is not None:
            second = second_hop(link, rate, count)[0]
            gains = jax.vmap(lambda key: draw_gain(key, link.fading, (self.fades_per_trial,)))
            lost = missed_at_satellite(gains(draws.satellite_keys) * link.power, used, rate)

        ranked_names = [name for name, own in self.schedulers if own is None and name != "aoius"]
        found = each_search(partial(self._from_ranked, ranked_names, rate, count), groups)
        for name, function in self.schedulers:
            if function is not None:
                order = self._own_order(name, mean_snr, draws.scheduler_keys, rate)
                found[name] = chosen_means(mean_snr, order), {}
            elif name == "aoius":
                found[name] = self._aoius(groups, draws.scheduler_keys, rate, count), {}

        # Schedulers go on a first axis, so that what follows compiles once for all of them.
        shape = (len(draws.fades), self.size)
        chosen = jnp.stack([jnp.broadcast_to(means, shape) for means, _ in found.values()])
        first = total_outage(Uplink(chosen, jnp.broadcast_to(used, chosen.shape), rate, None))
        missed = missed_at_relay(draws.fades[None] * chosen[:, :, None], used, rate).any(-1)
        simulated = (missed | lost[None]).sum(-1, dtype=jnp.int32)
        either = first + (1 - first) * second

        columns: dict[Column, Array] = {}
        for place, (name, (_, metrics)) in enumerate(found.items()):
            metrics |= {"outage": either[place], "first_hop_outage": first[place]}
            metrics["second_hop_outage"] = second
            if name != "relaxed_bound":
                metrics["simulated_outage"] = simulated[place]
            for metric, values in metrics.items():
                columns[Column(name, metric)] = jnp.broadcast_to(values, shape[:1])
        return columns

    def _from_ranked(
        self, names: list[str], rate: Array, count: Array, groups: Groups
    ) -> dict[str, tuple[Array, dict[str, Array]]]:
        """Each scheduler's choice of mean SNRs from one draw, and its own metrics."""
        relaxed = cache(lambda: _relaxed.best_lam(groups.lam[0], positions(rate, count, self.size)))
        found = {}
        for name in names:
            metrics = {}
            if name == "relaxed_bound":
                lam = relaxed()
            elif name == "select":
                lam = groups.lam[_select.good_ranks(groups, rate, count, self.size, relaxed())]
            elif name == "optimal":
                ranks, metrics["proven"] = _optimal.best_ranks(
                    groups, rate, count, self.size, self.capacity
                )
                lam = groups.lam[ranks]
            else:
                lam = groups.lam[_exhaustive.enumerate_ranks(groups, rate, count, self.size)]
            found[name] = jnp.where(groups.valid, divide(1, lam), jnp.nan), metrics
        return found

    def _aoius(self, groups: Groups, keys: Array, rate: Array, count: Array) -> Array:
        def choose(pool: Pool, lots: Array) -> Array:
            start = _aoius.random_start(lots, pool, count)
            chosen = _aoius.iterate(pool, rate, count, start, 0 * rate).chosen
            return jnp.where(pool.valid, to_float(chosen), jnp.nan)

        pools = Pool(*(jnp.broadcast_to(x, (len(keys), *x.shape[1:])) for x in groups[:3]))
        return each_search(choose, pools, jax.vmap(partial(_aoius.draw_lots, size=self.size))(keys))

    def _own_order(self, name: str, mean_snr: Array, keys: Array, rate: Array) -> Array:
        mean_snr = jnp.broadcast_to(mean_snr, (len(keys), self.num_groups))
        result = call_per_trial(name, dict(self.schedulers)[name], mean_snr, keys, rate, self.size)
        return order_of(name, result, (len(keys), self.size))

    def tries_are_independent(self, scheduler: str) -> bool:
        function = dict(self.schedulers)[scheduler]
        random_choice = scheduler == "aoius" if function is None else takes_key(function)
        return not (self.random_groups or random_choice)

    def explain(self, scheduler: str, keys: TrialKeys, point: Mapping[str, Any]) -> str | None:
        if dict(self.schedulers)[scheduler] is None:
            return None
        draws = self.draw(keys, point)
        order = self._own_order(
            scheduler, _means(draws, point), draws.scheduler_keys, point["rate"]
        )
        return fault_in(np.asarray(order), self.num_groups)


def _means(draws: _Draws, point: Mapping[str, Any]) -> Array:
    listed = point["mean_snr"][None]  # listed groups are one row, which is solved once
    return listed if draws.groups is None else listed * draws.groups


def _fading(values: Mapping[str, np.ndarray]) -> channel.ShadowedRician:
    if "elevation" in values:
        return channel.ShadowedRician.from_elevation(values["elevation"])
    if "shadowing" in values:
        rows = [dataclasses.astuple(PRESETS[name]) for name in values["shadowing"]]
        return channel.ShadowedRician(*np.array(rows).T)
    return channel.ShadowedRician(*(values[name] for name in DOMAINS))


def set_up(
    values: Mapping[str, np.ndarray],
    lists: Mapping[str, Any],
    schedulers: Schedulers,
    dtype: np.dtype,
) -> tuple[OutageExperiment, dict[str, Any]]:
    counts, random_groups = values["num_scheduled"].astype(np.int32), "num_groups" in values
    if random_groups:
        num_groups, mean_snr = int(values["num_groups"][0]), linear(values, "max_mean_snr")[:, None]
    else:
        listed = linear(lists, "group_mean_snr")
        num_groups, mean_snr = len(listed), np.broadcast_to(listed, (len(counts), len(listed)))
    points: dict[str, Any] = {
        "mean_snr": mean_snr.astype(dtype),
        "rate": values["rate"].astype(dtype),
        "num_scheduled": counts,
    }
    if values.keys() & {"relay_power", "relay_power_db"}:
        link = Link(Parameters(*jax.tree.leaves(_fading(values))), linear(values, "relay_power"))
        points["link"] = jax.tree.map(lambda x: np.asarray(x, dtype), link)
    fades = int(values.get("fades_per_trial", [1])[0])
    size = int(counts.max())
    return OutageExperiment(num_groups, random_groups, size, fades, schedulers, dtype), points
