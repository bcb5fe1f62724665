"""Rank the orders of a system that is only simulated, however rare their outages are.

Counting cannot see an outage that is rarer than one in the trials. But a rare outage comes from
one user's deep fade. So on further trials one user is made faint, and its SINR tells how deep a
fade it could bear. The tail of its law, continued as a power, gives the probability of that fade.
This extrapolation varies little but has a bias, so it counts only within the count's own error.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide, exp, log, power_of
from hstc_jax._core.shannon import required_snr
from hstc_jax._model.decoding import receive, signals_of
from hstc_jax._model.part import shape_of
from hstc_jax._model.parts import Model
from hstc_jax._model.sampling import Fades, at_mean, draw

_TAIL = 64  # a law's tail is the weakest of each so many draws
_MOST_DOUBT = 10  # failures, by which the extrapolation may move the count


class Trials(NamedTuple):
    """Fades at a mean SNR of 1, for each place of an order, and the tail of their power.

    The first axis of all but the `shared` fades is for the groups if their laws differ. `users` is
    then (places, blocks, 1, trials), and `power` (places, trials). A `share` of the powers lie
    below the `edge`, where their CDF falls as a power of the order `diversity`.
    """

    users: Array
    shared: Fades
    power: Array
    share: float
    edge: Array
    diversity: Array

    @classmethod
    def drawn(cls, model: Model, keys: tuple[Array, ...], places: int, trials: int) -> Self:
        users, groups = model.users, model.num_users
        laws_differ = (groups,) in (shape_of(users.fading), shape_of(users.correlation))

        def of_group(group: Array) -> Fades:
            alike = users._taken(jnp.full(places, group))
            alike = alike._with(mean_snr=jnp.ones_like(alike.mean_snr))
            return draw(model._with(users=alike), keys, (trials,))

        each = lax.map(of_group, jnp.arange(groups if laws_differ else 1, dtype=jnp.int32))
        unit = jnp.moveaxis(each.users, 4, 1)
        power = (power_of(unit).sum(-1) if jnp.iscomplexobj(unit) else unit).mean((2, 3))
        power = jnp.maximum(power, jnp.finfo(power.dtype).tiny ** 0.5)
        count = max(2, places * trials // _TAIL)
        tail = -lax.top_k(-power.reshape(len(power), -1), count)[0]
        depth = log(divide(tail[:, -1:], tail[:, :-1])).mean(1)  # Hill's estimator
        diversity = divide(1, jnp.maximum(depth, 0.01))
        shared = jax.tree.map(lambda x: x[0], Fades(None, each.link, None, each.interference))
        return cls(unit, shared, power, count / (places * trials), tail[:, -1], diversity)

    def first_hop_outage(self, model: Model, order: Array) -> Array:
        """For a `model` of the groups that the `order` lists, with any link that adds noise."""
        place, trials = jnp.arange(len(order), dtype=jnp.int32), self.power.shape[-1]
        group, means = order * int(len(self.users) > 1), model.users.mean_snr
        unit, more, count = self.users[group, place], trials // 2, (order >= 0).sum(dtype=jnp.int32)

        # The faint user has just the SNR that it would need against noise alone.
        faint = jnp.arange(more, dtype=jnp.int32) % count
        level = divide(required_snr(model._targets()), means)
        scale = divide(level[:, None], self.power[group, place, :more])
        scale = jnp.where(place[:, None] == faint[None], scale, 1)
        scale = jnp.pad(scale, ((0, 0), (trials, 0)), constant_values=1) * means[:, None]

        def again(fades: Any, axis: int) -> Any:
            if fades is None:
                return None
            return jnp.concatenate([fades, lax.slice_in_dim(fades, 0, more, axis=axis)], axis)

        users = at_mean(again(jnp.moveaxis(unit, 0, 3), 2), scale.T)
        fades = Fades(users, again(self.shared.link, 3), None, again(self.shared.interference, 2))
        signals = signals_of(model, fades, order)
        margin = receive(model.relay, signals).margin()[0, 0]

        bearable = divide(divide(level, self.edge[group])[faint], margin[trials:])
        below = self.share * exp(self.diversity[group][faint] * log(bearable))
        expected = jnp.minimum(below, 1).mean() * (trials * count).astype(means.dtype)
        counted = (margin[:trials] < 1).sum(dtype=means.dtype)
        doubt = jnp.minimum(2 * jnp.sqrt(counted + 1), _MOST_DOUBT)
        failures = jnp.clip(expected, counted - doubt, counted + doubt)
        return (failures + 1e-3 * jnp.minimum(expected, counted + 50)) / trials  # to break ties
