"""The sum-rate study: schedulers with instantaneous CSI on shared Rayleigh draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import channel, csi
from hstc_jax._arguments import LINK_SNR, MEAN_SNR, RATE
from hstc_jax._blocks import in_row_order
from hstc_jax.csi._bounds import largest_total
from hstc_jax.csi._chain import Chain, under_strongest, weakest_chain
from hstc_jax.csi._exhaustive import MAX_SUBSETS, refuse_large
from hstc_jax.csi._gius import greedy_picks
from hstc_jax.csi._lbus import lower_bound_picks
from hstc_jax.csi._optimal import MAX_NODES, TOLERANCE, best_picks
from hstc_jax.csi._problem import Problem, Request, checked, in_columns, target_of
from hstc_jax.csi._schedule import sum_rate
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._parameters import DECIBELS, Parameter, counting, linear, require
from hstc_jax.sweep._rechecks import schedule_metrics
from hstc_jax.sweep._study import Column, Experiment, Metric, Schedulers, Study, call_per_trial

_PICKERS = {"gius": greedy_picks, "lbus": lower_bound_picks, "lower_bound": under_strongest}
_PILOT_DRAWS = 256
_CHEAP_PADDING = 20_000_000  # absent users, summed over all decisions


@dataclass(frozen=True)
class SumRateExperiment(Experiment):
    num_users: int
    schedulers: Schedulers
    dtype: np.dtype

    @property
    def width(self) -> int:
        return self.num_users

    def draw(self, keys: TrialKeys) -> tuple[Array, Array]:
        def fades(key: Array) -> Array:
            return channel.sample_snr(key, jnp.ones((), self.dtype), self.num_users)

        return in_row_order(jax.vmap(fades, out_axes=1)(keys.for_one_draw(0))), keys.splittable(1)

    def measure(
        self, draws: tuple[Array, Array], point: Mapping[str, Array]
    ) -> dict[Column, Array]:
        gains, keys = draws
        present = jnp.arange(self.num_users) < point["num_users"]
        snr = (gains * jnp.where(present, point["mean_snr"], 0)[:, None]).T
        relay_snr = point.get("relay_snr", jnp.asarray(jnp.inf, self.dtype))
        request = Request(snr, point["rate"], relay_snr, point.get("num_scheduled"))
        # The schedulers all start from the weakest chain, so it is grown once.
        problem = in_columns(snr.T, target_of(request))
        chain = weakest_chain(problem)
        columns: dict[Column, Array] = {}
        for name, function in self.schedulers:
            if function is None:
                metrics = _built_in(name, request, problem, chain, point["max_nodes"])
            else:
                extra = {key: point[key] for key in ("relay_snr", "num_scheduled") if key in point}
                result = call_per_trial(name, function, snr, keys, request.rate, **extra)
                metrics = schedule_metrics(name, result, request)
            columns |= {Column(name, metric): values for metric, values in metrics.items()}
        return columns


def _built_in(
    name: str, request: Request, problem: Problem, chain: Chain, max_nodes: Array
) -> dict[str, Array]:
    def served(total: Array, count: Array = chain.length) -> dict[str, Array]:
        rate = sum_rate(total, problem.relay_snr, problem.valid)
        return {"sum_rate": rate, "users_served": count}

    if name in _PICKERS:
        return served(_PICKERS[name](problem, chain).total)
    if name == "upper_bound":
        return served(largest_total(problem.strongest, problem.sinr, chain.length))
    if name == "opportunistic":
        alone = (problem.strongest >= problem.sinr) & (problem.most > 0)
        return served(jnp.where(alone, problem.strongest, 0), alone)
    if name == "tdma":
        return {"sum_rate": csi.tdma(request.snr, relay_snr=request.relay_snr)}
    if name == "optimal":
        tolerance = jnp.asarray(TOLERANCE, request.snr.dtype)
        picks, proven = best_picks(problem, chain, max_nodes, tolerance)
        return served(picks.total) | {"proven": proven}
    best = csi.exhaustive(
        request.snr, request.rate, relay_snr=request.relay_snr, num_scheduled=request.num_scheduled
    )
    return {"sum_rate": best.sum_rate, "users_served": best.num_scheduled}


def _validate(settings: Mapping[str, Any], schedulers: tuple[str, ...]) -> None:
    require(settings, "num_users")
    require(settings, "rate")
    require(settings, "mean_snr", "mean_snr_db")
    require(settings, "relay_snr", "relay_snr_db", optional=True)
    gains = settings.get("user_gains_db")
    if gains is not None and np.any(np.asarray(settings["num_users"]) != len(gains)):
        raise ValueError(
            f"user_gains_db lists {len(gains)} users, but num_users is {settings['num_users']}"
        )


def _shapes(
    values: Mapping[str, np.ndarray], schedulers: Schedulers, trials: int
) -> list[np.ndarray]:
    """A small N is padded with absent users, where that costs less than compiling for it."""
    users = values["num_users"]
    if any(function is not None or name == "exhaustive" for name, function in schedulers):
        return [users]
    widths, width = np.zeros_like(users), int(users.max())
    for count in np.unique(users)[::-1].tolist():
        points = users == count
        if (width - count) * trials * int(points.sum()) * len(schedulers) > _CHEAP_PADDING:
            width = count
        widths[points] = width
    return [widths]


def _set_up(
    values: Mapping[str, np.ndarray],
    lists: Mapping[str, Any],
    schedulers: Schedulers,
    dtype: np.dtype,
) -> tuple[SumRateExperiment, dict[str, np.ndarray]]:
    experiment = SumRateExperiment(int(values["num_users"].max()), schedulers, dtype)
    gains = linear(lists, "user_gains", 1.0).reshape(1, -1)
    points = {
        "mean_snr": (linear(values, "mean_snr")[:, None] * gains).astype(dtype),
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
        snr = gains * point["mean_snr"]
        link, count = point.get("relay_snr", math.inf), point.get("num_scheduled")
        refuse_large(checked(snr, point["rate"], link, count), MAX_SUBSETS)


SUM_RATE = Study(
    parameters={
        "num_users": Parameter("Users N", counting(1, 100_000), whole=True),
        "rate": Parameter("Target rate R (bit/s/Hz)", RATE),
        "mean_snr": Parameter("Mean SNR (linear)", MEAN_SNR),
        "mean_snr_db": Parameter("Mean SNR (dB)", DECIBELS),
        "relay_snr": Parameter("Relay-to-satellite SNR (linear)", LINK_SNR),
        "relay_snr_db": Parameter("Relay-to-satellite SNR (dB)", DECIBELS),
        "num_scheduled": Parameter("Scheduled users K", counting(1, 100_000), whole=True),
        "max_nodes": Parameter("Node budget", counting(0, 2**31 - 1), whole=True),
    },
    lists=("user_gains_db",),
    schedulers=(
        *("gius", "lbus", "optimal", "exhaustive"),
        *("opportunistic", "tdma", "lower_bound", "upper_bound"),
    ),
    default_schedulers=("gius", "lbus"),
    metrics={
        "sum_rate": Metric("Sum rate (bit/s/Hz)", sets_precision=True),
        "users_served": Metric("Users served"),
        "proven": Metric("Share of draws proven optimal"),
        "feasible": Metric(
            "Share of schedules that pass a recheck",
            failure="miss the target rate or list their users wrongly, and are scored as 0",
        ),
    },
    validate=_validate,
    set_up=_set_up,
    shapes=_shapes,
)
