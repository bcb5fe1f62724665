"""The outage study: group selectors with CDI, by Theorem 2 and by simulation on shared fades."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import channel
from hstc_jax._arguments import MEAN_SNR, RATE
from hstc_jax._elementary import divide, exp
from hstc_jax.cdi import _aoius, _exhaustive, _optimal, _relaxed, _select
from hstc_jax.cdi._cost import positions
from hstc_jax.cdi._groups import Groups, ranked
from hstc_jax.cdi._outage import second_hop, total_outage
from hstc_jax.cdi._simulation import missed_at_relay, missed_at_satellite
from hstc_jax.cdi._uplink import RELAY_POWER, Link, Uplink
from hstc_jax.channel._gain import Parameters, draw_gain
from hstc_jax.channel._shadowed_rician import DOMAINS, ELEVATION, PRESETS
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._parameters import DECIBELS, Parameter, counting, linear, require
from hstc_jax.sweep._rechecks import chosen_means, fault_in, order_of
from hstc_jax.sweep._study import (
    Column,
    Experiment,
    Metric,
    Schedulers,
    Study,
    call_per_trial,
    takes_key,
)

_MOST_FADES = 2**24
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

    def draw(self, keys: TrialKeys) -> _Draws:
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

        columns: dict[Column, Array] = {}
        for name, function in self.schedulers:
            if function is None:
                chosen, metrics = self._built_in(name, groups, draws.scheduler_keys, rate, count)
            else:
                order = self._own_order(name, mean_snr, draws.scheduler_keys, rate)
                chosen, metrics = chosen_means(mean_snr, order), {}
            first = total_outage(
                Uplink(chosen, jnp.broadcast_to(used[None], chosen.shape), rate, None)
            )
            metrics |= {"outage": first + (1 - first) * second, "first_hop_outage": first}
            metrics["second_hop_outage"] = second
            if name != "relaxed_bound":
                missed = missed_at_relay(draws.fades * chosen[:, None], used, rate).any(-1)
                metrics["simulated_outage"] = (missed | lost).sum(-1, dtype=jnp.int32)
            for metric, values in metrics.items():
                columns[Column(name, metric)] = jnp.broadcast_to(values, lost.shape[:1])
        return columns

    def _built_in(
        self, name: str, groups: Groups, keys: Array, rate: Array, count: Array
    ) -> tuple[Array, dict[str, Array]]:
        """The chosen mean SNRs of each row, and the scheduler's own metrics."""

        def choose(groups: Groups, key: Array) -> tuple[Array, dict[str, Array]]:
            metrics = {}
            if name == "relaxed_bound":
                x, _, _ = _relaxed.solve(groups.lam[0], positions(rate, count, self.size))
                return jnp.where(groups.valid, divide(exp(-x), groups.lam[0]), jnp.nan), {}
            if name == "select":
                ranks = _select.good_ranks(groups, rate, count, self.size)
            elif name == "aoius":
                start = _aoius.random_start(key, groups, count, self.size)
                end = _aoius.iterate(groups, rate, count, start, 0 * rate, _aoius.MAX_ITERATIONS)
                ranks = end.ranks
            elif name == "optimal":
                ranks, metrics["proven"] = _optimal.best_ranks(
                    groups, rate, count, self.size, self.capacity
                )
            else:
                ranks = _exhaustive.enumerate_ranks(groups, rate, count, self.size)
            return jnp.where(groups.valid, groups.mean_snr(ranks), jnp.nan), metrics

        rows = len(keys) if name == "aoius" else len(groups.lam)
        groups = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape[1:])), groups)
        return jax.vmap(choose)(groups, keys[:rows])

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
        draws = self.draw(keys)
        order = self._own_order(
            scheduler, _means(draws, point), draws.scheduler_keys, point["rate"]
        )
        return fault_in(np.asarray(order), self.num_groups)


def _means(draws: _Draws, point: Mapping[str, Any]) -> Array:
    listed = point["mean_snr"][None]  # listed groups are one row, which is solved once
    return listed if draws.groups is None else listed * draws.groups


def _validate(settings: Mapping[str, Any], schedulers: tuple[str, ...]) -> None:
    require(settings, "rate")
    require(settings, "num_scheduled")
    require(settings, "num_groups", "group_mean_snr", "group_mean_snr_db")
    if "num_groups" in settings:
        require(settings, "max_mean_snr", "max_mean_snr_db")
    elif settings.keys() & {"max_mean_snr", "max_mean_snr_db"}:
        raise ValueError("max_mean_snr is for random groups; leave it out when groups are listed")
    if settings.keys() & {"relay_power", "relay_power_db", "shadowing", "elevation", *DOMAINS}:
        require(settings, "relay_power", "relay_power_db")
        for name in DOMAINS:
            require(settings, "shadowing", "elevation", name)

    listed = settings.get("group_mean_snr") or settings.get("group_mean_snr_db")
    groups = np.atleast_1d(len(listed) if listed else settings["num_groups"])
    counts = np.atleast_1d(settings["num_scheduled"])
    if counts.max() > groups.min():
        raise ValueError(
            f"num_scheduled is {counts.max()}, but there are only {groups.min()} groups"
        )
    if counts.max() * np.max(settings.get("fades_per_trial", 1)) > _MOST_FADES:
        raise ValueError(f"num_scheduled times fades_per_trial can be {_MOST_FADES:,} at most")
    for count in counts.tolist() if "exhaustive" in schedulers else []:
        _exhaustive.refuse_large(int(groups.max()), count)


def _shapes(values: Mapping[str, np.ndarray], schedulers: Schedulers, _: int) -> list[np.ndarray]:
    own = any(function is not None for _, function in schedulers)  # they get K as a plain int
    names = ["num_groups", "fades_per_trial", *(["num_scheduled"] if own else [])]
    return [values[name] for name in names if name in values]


def _fading(values: Mapping[str, np.ndarray]) -> channel.ShadowedRician:
    if "elevation" in values:
        return channel.ShadowedRician.from_elevation(values["elevation"])
    if "shadowing" in values:
        rows = [dataclasses.astuple(PRESETS[name]) for name in values["shadowing"]]
        return channel.ShadowedRician(*np.array(rows).T)
    return channel.ShadowedRician(*(values[name] for name in DOMAINS))


def _set_up(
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


OUTAGE = Study(
    parameters={
        "num_groups": Parameter("Groups M", counting(1, 1_000_000), whole=True),
        "max_mean_snr": Parameter("Largest mean SNR (linear)", MEAN_SNR),
        "max_mean_snr_db": Parameter("Largest mean SNR (dB)", DECIBELS),
        "num_scheduled": Parameter(
            "Scheduled groups K", counting(1, _relaxed.MAX_SCHEDULED), whole=True
        ),
        "rate": Parameter("Target rate R (bit/s/Hz)", RATE),
        "relay_power": Parameter("Relay power (linear)", RELAY_POWER),
        "relay_power_db": Parameter("Relay power (dB)", DECIBELS),
        "shadowing": Parameter("Shadowing", choices=tuple(PRESETS)),
        "elevation": Parameter("Elevation (degrees)", ELEVATION),
        "b0": Parameter("Half the scattered power, b0", DOMAINS["b0"]),
        "m": Parameter("Nakagami parameter m", DOMAINS["m"]),
        "omega": Parameter("Line-of-sight power Ω", DOMAINS["omega"]),
        "fades_per_trial": Parameter("Fades a trial", counting(1, 1_000_000), whole=True),
    },
    lists=("group_mean_snr", "group_mean_snr_db"),
    schedulers=("select", "aoius", "optimal", "exhaustive", "relaxed_bound"),
    default_schedulers=("select", "relaxed_bound"),
    metrics={
        "outage": Metric("Outage probability", sets_precision=True),
        "first_hop_outage": Metric("First-hop outage"),
        "second_hop_outage": Metric("Second-hop outage"),
        "simulated_outage": Metric("Simulated outage", "fades_per_trial", sets_precision=True),
        "proven": Metric("Share of draws proven optimal"),
    },
    validate=_validate,
    set_up=_set_up,
    shapes=_shapes,
)
