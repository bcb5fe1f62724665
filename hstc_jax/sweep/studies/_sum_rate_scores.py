"""What each scheduler earns on a block of draws. The schedules of users' own are rechecked."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from hstc_jax import csi
from hstc_jax._model.decoding import Outcome
from hstc_jax._model.sampling import as_received
from hstc_jax._model.slots import by_place, checked_slots
from hstc_jax._solvers.assumptions import assumptions_of
from hstc_jax.sweep.studies._own_schedulers import call_per_trial, users_named
from hstc_jax.sweep.studies._sum_rate import is_for_csi
from hstc_jax.sweep.studies._systems import Point
from hstc_jax.system import Fades, System

Metrics = dict[str, Array]


def of_any_count(limits: Mapping[str, Any]) -> dict[str, Any]:
    return {name: limits[name] for name in ("relay_snr", "margin_db") if name in limits}


def of_best_relay(metrics: Metrics) -> Metrics:
    """As `System.schedule` chooses, on the reports. A proof or a recheck must hold at each."""
    rate = metrics["sum_rate"]
    served = metrics.get("users_served", jnp.zeros_like(rate))
    best = jnp.where((served == served.max(0)[None]) | jnp.isnan(rate), rate, -jnp.inf).argmax(0)
    return {
        name: x.min(0)
        if name in ("proven", "feasible")
        else jnp.take_along_axis(x, best[None], 0)[0]
        for name, x in metrics.items()
    }


def alone(net: System, fades: Fades) -> Array:
    """Each user's SINR if no other sends. To the paper's schedulers, that is its SNR."""
    if net.relay.interference is None and is_for_csi(assumptions_of(net._checked())):
        return fades.users
    return net.replace(decoding="orthogonal").decode(fades).sinr


class Slots:
    """A block of trials at one relay, whose scheduler knows the link and the interferers."""

    def __init__(self, net: System, fades: Fades, keys: Array, point: Point) -> None:
        self.net, self.fades, self.keys, self.point = net, fades, keys, point
        self.reports = fades.users if fades.reported is None else fades.reported
        self.known = replace(fades, users=as_received(net, self.reports), reported=None)
        self.asked = {name: point[name] for name in ("num_scheduled", "margin_db") if name in point}
        self.limits = self.asked | {name: point[name] for name in point.keys() & {"rate_weights"}}
        if net.link is not None and net.link.is_steady:
            self.limits["relay_snr"] = net.link.power

    @property
    def seen(self) -> dict[str, Array]:
        """What `replay` shows."""
        name, fades = "h" if self.point["beam_antennas"] else "snr", self.fades
        relay_snr = jnp.broadcast_to(self.limits.get("relay_snr", math.inf), len(self.keys))
        seen = {name: self.reports, "relay_snr": relay_snr if fades.link is None else fades.link}
        seen |= {} if fades.reported is None else {f"aged_{name}": fades.users}
        return seen | ({} if fades.interference is None else {"interference": fades.interference})

    def metrics(self, name: str, function: Any) -> Metrics:
        if function is not None:
            given = self.reports, self.keys, self.net, self.point["rate"]
            result = call_per_trial(name, function, *given, fades=self.known, **self.limits)
            return self._rechecked(name, result)
        if name.endswith("_bound"):
            return self._bounds[name.removesuffix("_bound")]
        if name == "tdma":
            limit = (
                self.limits.get("relay_snr", math.inf)
                if self.net._hops_are_independent
                else math.inf
            )
            return {"sum_rate": self.net._over_the_slot(csi.tdma(self._snr, relay_snr=limit))}
        found = self._schedule(name)
        metrics = {"sum_rate": found.sum_rate, "users_served": found.num_scheduled}
        metrics |= self._delivered(found.order)
        if isinstance(found, csi.OptimalSchedule):
            metrics["proven"] = found.proven.astype(jnp.int32)
        return metrics

    @functools.cached_property
    def _snr(self) -> Array:
        return alone(self.net, self.known)

    def _schedule(self, name: str) -> csi.Schedule:
        is_paper_model = is_for_csi(assumptions_of(self.net._checked()))
        if name in ("gius", "lbus", "optimal"):
            budget = {
                x: self.point[x] for x in self.point.keys() & {"max_nodes"} if name == "optimal"
            }
            found = getattr(csi, name)(self._snr, self.net._rate, **self.limits, **budget)
        elif name != "opportunistic":
            return self.net.schedule(self.known, **self.asked, exhaustive=name == "exhaustive")
        elif is_paper_model and "rate_weights" not in self.limits:
            found = csi.opportunistic(self._snr, self.net._rate, **of_any_count(self.limits))
        else:
            return self.net.schedule(
                self.known, num_scheduled=1, margin_db=self.asked.get("margin_db")
            )
        return replace(found, sum_rate=self.net._over_the_slot(found.sum_rate))

    @functools.cached_property
    def _bounds(self) -> dict[str, Metrics]:
        most = csi.max_scheduled(self._snr, self.net._rate, **of_any_count(self.limits))
        asked = self.limits.get("num_scheduled", most)
        found = vars(csi.bounds(self._snr, self.net._rate, **self.limits))
        served = jnp.where(asked <= most, asked, 0)
        return {
            side: {"sum_rate": self.net._over_the_slot(x), "users_served": served}
            for side, x in found.items()
        }

    def _decoded(self, fades: Fades, order: Array, **changes: Any) -> Outcome:
        """As `System.decode`, with the places first. Sorting them back by user would cost more."""
        checked = checked_slots(self.net.replace(**changes), fades, reported=False)
        return by_place(*checked, order)[0]

    def _delivered(self, order: Array) -> Metrics:
        """On the true fades, where the scenario has any use for that."""
        reported = self.point["users_reported"]
        if not reported and not self.point.keys() & {"correlation", "margin_db"}:
            return {}
        decoded = self._decoded(self.fades, order)
        earned = jnp.where(decoded.delivered, decoded.target, 0)
        metrics = {"goodput": earned.sum(0)}
        for user in range(reported):
            metrics[f"user_{user}_outage"] = ((decoded.user == user) & ~decoded.delivered).any(0)
            metrics[f"user_{user}_goodput"] = jnp.where(decoded.user == user, earned, 0).sum(0)
        return metrics

    def _rechecked(self, name: str, result: Any) -> Metrics:
        """A bare sum rate names no users, so it is taken on trust.

        Where the reports have aged, only the goodput can tell who meets the target.
        """
        trials, claimed = len(self.keys), getattr(result, "sum_rate", result)
        shape, dtype = getattr(claimed, "shape", None), getattr(claimed, "dtype", object)
        is_float = jnp.issubdtype(dtype, jnp.floating) and shape == (trials,)
        if is_float and not hasattr(result, "order"):
            served = (
                {"users_served": result.num_scheduled} if hasattr(result, "num_scheduled") else {}
            )
            return {"sum_rate": claimed} | served

        order, count, feasible = users_named(name, result, is_float, (trials, self.net.num_users))
        decoding = self.net.relay.decoding
        # Users who come with no order get the one that serves them if any does.
        decoding = "best_order" if decoding == "in_order" and not is_float else decoding
        decoded = self._decoded(self.known, order, decoding=decoding)
        feasible &= (decoded.sinr > 0).sum(0) == count
        feasible &= count <= self.limits.get("num_scheduled", self.net.num_users)
        feasible &= (
            self.fades.reported is not None or ~(decoded.relay_fails | decoded.link_fails)[0]
        )
        total = jnp.where(feasible, decoded.sum_rate[0], 0)
        return {
            "sum_rate": jnp.where(jnp.isnan(claimed), jnp.nan, total) if is_float else total,
            "users_served": jnp.where(feasible, count, 0),
            **self._delivered(jnp.where(feasible[:, None], decoded.user.T, -1)),
            "feasible": feasible.astype(jnp.int32),
        }
