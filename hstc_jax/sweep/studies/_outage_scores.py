"""The outage of the chosen groups: by the system's best route, and on simulated fades."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax import cdi
from hstc_jax._core.orders import by_user
from hstc_jax._core.routes import CLOSED_FORMS, has_route
from hstc_jax._model.sampling import as_heard, at_mean
from hstc_jax._model.simulation import failures
from hstc_jax.sweep._events import Events
from hstc_jax.sweep.studies._outage_choices import Choice
from hstc_jax.sweep.studies._systems import Point
from hstc_jax.system import Fades, System
from hstc_jax.system._assumptions import assumptions_of
from hstc_jax.system._estimates import hop_by_hop, judge_of
from hstc_jax.system._outage import either_fails


class Scores:
    """Schedulers are on the first axis of `chosen`, so that all this compiles once for them all.

    The users' `fades` have a mean of 1, and the batch of all fades is (1, trials, tries).
    """

    def __init__(
        self, net: System, chosen: Choice, fades: Fades, keys: Array, point: Point
    ) -> None:
        self.net, self.chosen, self.point, self.tries = net, chosen, point, point["fades_per_trial"]
        self.used = jnp.arange(point["num_scheduled"], dtype=jnp.int32) < point["places_used"]
        self.way = judge_of(net._checked())[0]
        self.failed = self._simulated(fades)
        self.hops = self._by_route(keys)

    def _system_of(self, mean_snr: Array, weights: Array | None) -> System:
        """A bad choice has a mean of 0 in a place that is used, and so no outage but NaN."""
        used = jnp.broadcast_to(self.used, mean_snr.shape)
        weights = None if weights is None else jnp.where(used, weights, 1)
        users = self.net.users._with(mean_snr=jnp.where(used, mean_snr, 1), rate_weights=weights)
        return self.net._with(users=users)

    def _simulated(self, fades: Fades) -> Any:
        """Counts for each scheduler and trial; -1 where they mean nothing."""
        order, *each = jax.tree.map(lambda x: x[:, :, None], self.chosen)
        net = self._system_of(*each)._in(each[0].dtype)
        users = at_mean(as_heard(net, fades.users), net.users.mean_snr)
        failed = failures(net, Fades(users, fades.link), order, self.point["users_reported"] or 1)
        is_bad = (order[..., 0, 0] < 0) | failed.invalid.any(-1)

        def counted(events: Array) -> Array:
            counts = events.sum(-1, dtype=jnp.int32)
            return jnp.where(
                jnp.broadcast_to(is_bad, (*counts.shape[:-2], *is_bad.shape)), -1, counts
            )

        return jax.tree.map(counted, failed)

    def _by_route(self, keys: Array) -> Any:
        def hops(key: Array, *each: Any) -> Any:
            net = self._system_of(*each)._checked()
            return hop_by_hop(net, self.used, key, self.way, max(2, self.tries))

        if self.way.route in (*CLOSED_FORMS, "simulation"):
            return hops(keys[0], *self.chosen[1:])
        shape = len(self.chosen.order), len(keys), len(self.used)
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), self.chosen[1:])
        return jax.vmap(functools.partial(jax.vmap(hops), keys))(*each)

    def of(self, place: int, *, independent: bool, names_users: bool) -> dict[str, Any]:
        def events(counts: Array) -> Events:
            return Events(counts[place], self.tries, independent)

        def each_trial(values: Array) -> Array:
            return jnp.broadcast_to(values[place], self.failed.outage.shape[1:])

        outage, first, second = map(each_trial, self.hops)
        found: dict[str, Any] = {"outage": outage, "first_hop_outage": first}
        if self.way.route == "simulation":
            found = {
                "outage": events(self.failed.outage),
                "first_hop_outage": events(self.failed.first_hop),
            }
        elif self.way.route not in CLOSED_FORMS:
            # One trial's few fades tell nothing of their error, so the sweep judges all together.
            nan = jnp.full_like(outage, jnp.nan)
            found = {name: cdi.Estimate(x, nan, nan, nan, x < 0) for name, x in found.items()}
        found["second_hop_outage"] = second
        if names_users:
            found["simulated_outage"] = events(self.failed.outage)
        if "is_perfect" in self.point:
            found["closed_form"] = jnp.int32(self.way.route in CLOSED_FORMS)
        elif self.net.users.rate_weights is not None or self.net.relay.receiver is not None:
            found["outage_floor"] = each_trial(self._floor)
        for user in range(self.point["users_reported"] * names_users):
            if self._exact_by_user is None:
                lost: Any = events(self.failed.users[user])
                share = lost.count.astype(outage.dtype) / self.tries
            else:
                lost = share = each_trial(self._exact_by_user[..., user])
            goodput = each_trial(self._targets[..., user]) * (1 - share)
            found |= {f"user_{user}_outage": lost, f"user_{user}_goodput": goodput}
        return found

    @functools.cached_property
    def _floor(self) -> Array:
        _, means, weights = self.chosen
        model = {"mask": self.used, "rate_weights": weights, "receiver": self.net.relay.receiver}
        first = cdi.outage_floor(means, self.point["rate"], **model)
        return either_fails(first, self.hops.second) ** self.net.num_relays

    def _by_group(self, by_place: Array) -> Array:
        return by_user(by_place, self.chosen.order, self.point["users_reported"])

    @functools.cached_property
    def _targets(self) -> Array:
        return self._by_group(self._system_of(*self.chosen[1:]).users._targets())

    @functools.cached_property
    def _exact_by_user(self) -> Array | None:
        if not has_route("user_outage", assumptions_of(self.net._checked())):
            return None
        return self._by_group(self._system_of(*self.chosen[1:]).user_outage(self.used))
