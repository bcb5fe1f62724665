"""The trials of the sum-rate study: what is drawn, and what is measured on it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import channel, csi
from hstc_jax._compiler import each_apart, each_row
from hstc_jax.csi._exhaustive import MAX_SUBSETS, refuse_large
from hstc_jax.csi._optimal import MAX_NODES
from hstc_jax.csi._presorted import MOST_SORTED
from hstc_jax.csi._problem import checked
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._parameters import linear
from hstc_jax.sweep._rechecks import call_per_trial, schedule_metrics
from hstc_jax.sweep._study import Column, Experiment, Schedulers

_PILOT_DRAWS = 256


@dataclass(frozen=True)
class SumRateExperiment(Experiment):
    """A draw of `num_users` is sorted for each N in `sorted_for`; for none if that is too many."""

    num_users: int
    sorted_for: tuple[int, ...]
    schedulers: Schedulers
    dtype: np.dtype

    @property
    def width(self) -> int:
        return self.num_users

    def _first(self, count: Array, snr: Array) -> Array:
        return jnp.where(jnp.arange(self.num_users, dtype=jnp.int32)[None] < count, snr, 0)

    def draw(self, keys: TrialKeys, point: Mapping[str, Array]) -> tuple[Any, Array]:
        def fades(key: Array) -> Array:
            return channel.sample_snr(key, jnp.ones((), self.dtype), self.num_users)

        def by_user(keys: TrialKeys) -> Array:
            return jax.vmap(fades, out_axes=1)(keys.for_one_draw(0)).reshape(-1)

        # Drawn with the trials on the last axis, as they will be sorted, nothing is transposed.
        snr = each_apart(by_user, keys).reshape(self.num_users, -1)
        snr *= point["user_gains"][:, None]
        if not self.sorted_for:
            return snr.T, keys.splittable(1)
        counts = jnp.asarray(self.sorted_for, jnp.int32)
        return each_row(lambda n: csi.presort(self._first(n, snr.T)), counts), keys.splittable(1)

    def _users(self, drawn: Any, point: Mapping[str, Array]) -> csi.Presorted:
        if not self.sorted_for:
            return csi.presort(self._first(point["num_users"], drawn))
        place = sum((point["num_users"] > n).astype(jnp.int32) for n in self.sorted_for[:-1])
        return jax.tree.map(lambda x: x[place], drawn)

    def measure(self, draws: tuple[Any, Array], point: Mapping[str, Array]) -> dict[Column, Array]:
        users, keys = self._users(draws[0], point).scaled(point["mean_snr"]), draws[1]
        rate = point["rate"]
        limits = {key: point[key] for key in ("relay_snr", "num_scheduled") if key in point}
        columns: dict[Column, Array] = {}
        bounds = functools.cache(lambda: _bounds(users, rate, limits))
        for name, function in self.schedulers:
            if name in ("lower_bound", "upper_bound"):
                metrics = bounds()[name]
            elif function is None:
                metrics = _built_in(name, users, rate, limits, point["max_nodes"])
            else:
                result = call_per_trial(name, function, users.snr, keys, rate, **limits)
                link, count = limits.get("relay_snr", math.inf), limits.get("num_scheduled")
                metrics = schedule_metrics(name, result, checked(users.snr, rate, link, count))
            columns |= {Column(name, metric): values for metric, values in metrics.items()}
        return columns


def _bounds(users: csi.Presorted, rate: Array, limits: dict[str, Array]) -> dict[str, Any]:
    most = csi.max_scheduled(users, rate, relay_snr=limits.get("relay_snr", math.inf))
    asked = limits.get("num_scheduled", most)
    served = jnp.where(asked <= most, asked, 0)
    found = vars(csi.bounds(users, rate, **limits))
    return {f"{side}_bound": {"sum_rate": found[side], "users_served": served} for side in found}


def _built_in(
    name: str, users: csi.Presorted, rate: Array, limits: dict[str, Array], max_nodes: Array
) -> dict[str, Array]:
    link = limits.get("relay_snr", math.inf)
    if name == "tdma":
        return {"sum_rate": csi.tdma(users, relay_snr=link)}
    if name == "opportunistic":
        found = csi.opportunistic(users, rate, relay_snr=link)
    else:
        budget = {"max_nodes": max_nodes} if name == "optimal" else {}
        found = getattr(csi, name)(users, rate, **limits, **budget)
    metrics = {"sum_rate": found.sum_rate, "users_served": found.num_scheduled}
    return metrics | ({"proven": found.proven} if isinstance(found, csi.OptimalSchedule) else {})


def set_up(
    values: Mapping[str, np.ndarray],
    lists: Mapping[str, Any],
    schedulers: Schedulers,
    dtype: np.dtype,
) -> tuple[SumRateExperiment, dict[str, np.ndarray]]:
    counts = tuple(np.unique(values["num_users"]).tolist())
    sorted_for = counts if counts[-1] <= MOST_SORTED else ()
    experiment = SumRateExperiment(counts[-1], sorted_for, schedulers, dtype)
    gains = linear(lists, "user_gains", 1.0).reshape(1, -1).astype(dtype)
    points = {
        "mean_snr": linear(values, "mean_snr").astype(dtype),
        "user_gains": np.repeat(gains, len(values["rate"]), 0),
        "num_users": values["num_users"].astype(np.int32),
        "rate": values["rate"].astype(dtype),
        "max_nodes": np.full(len(values["rate"]), values.get("max_nodes", MAX_NODES), np.int32),
    }
    if values.keys() & {"relay_snr", "relay_snr_db"}:
        points["relay_snr"] = linear(values, "relay_snr").astype(dtype)
    if "num_scheduled" in values:
        points["num_scheduled"] = values["num_scheduled"].astype(np.int32)
    if ("exhaustive", None) in schedulers:
        _refuse_hopeless_enumeration(experiment.num_users, points)
    return experiment, points


def _refuse_hopeless_enumeration(num_users: int, points: Mapping[str, np.ndarray]) -> None:
    """K depends on the draw, so a small pilot sample stands in for the sweep."""
    if math.comb(min(num_users, 64), min(num_users, 64) // 2) <= MAX_SUBSETS:
        return
    gains = np.random.default_rng(0).exponential(size=(_PILOT_DRAWS, num_users))
    for row in range(len(points["rate"])):
        point = {name: values[row] for name, values in points.items()}
        snr = gains * point["user_gains"] * point["mean_snr"]
        link, count = point.get("relay_snr", math.inf), point.get("num_scheduled")
        refuse_large(checked(snr, point["rate"], link, count), MAX_SUBSETS)
