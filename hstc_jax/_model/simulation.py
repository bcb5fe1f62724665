"""Monte Carlo outage: sample, decode, and count the failures."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.arguments import has_concrete_nan
from hstc_jax._core.batched import SHARED, STATIC, batched_jit, by_compiler
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.elementary import divide
from hstc_jax._core.intervals import binomial_interval
from hstc_jax._core.rows import materialised, over_first_axis, scattered
from hstc_jax._core.streams import SPARE_STREAM, Streams
from hstc_jax._core.trials import trials_at_once
from hstc_jax._model.decoding import (
    Outcome,
    at_best_relay,
    decode,
    floats_per_draw,
    link_snr,
    over_all_paths,
    signals_of,
)
from hstc_jax._model.listing import Listed
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._model.sampling import Fades, draw


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proportion:
    """How often an event happened in a simulation.

    The interval is Wilson's, so with no events it is [0, 3.84/trials] and not a point.

    Attributes:
        events: the number of trials in which it happened.
        estimate: their share of all trials.
        low: the lower end of the 95% interval.
        high: the upper end.
    """

    events: Int[Array, "..."]
    estimate: Float[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    """The failures that a simulation counted, each as a `Proportion`.

    Attributes:
        outage: (...) slots in which some user's message was lost.
        first_hop_outage: (...) slots in which the relay failed to decode some user.
        second_hop_outage: (...) slots that the satellite link could not carry.
        user_outage: (..., users) slots in which each user's message was lost.
    """

    outage: Proportion
    first_hop_outage: Proportion
    second_hop_outage: Proportion
    user_outage: Proportion


class Failures(NamedTuple):
    """On each fade. The hops' are the first relay's, and `users` has those on its first axis."""

    invalid: Array
    outage: Array
    first_hop: Array
    second_hop: Array
    users: Array


def failures(paths: Paths, fades: Sequence[Fades], user: Array | None, users: int) -> Failures:
    """For the paths' users, whom `user` names among so many `users`, or silences by -1.

    Where the hops do not fail apart, the link is blamed for what a perfect one would have saved.
    """

    def decoded(model: Model, fades: Fades) -> Outcome:
        return decode(model, signals_of(model, fades, user), link_snr(model, fades), nearly=1)

    each = over_all_paths(list(map(decoded, paths, fades)))
    first, second = each.relay_fails[0, 0, 0], each.link_fails[0, 0, 0]
    if not paths[0]._hops_are_independent:
        anyway = decoded(paths[0]._with(link=None), fades[0]).relay_fails[0, 0, 0]
        first, second = first & anyway, first & ~anyway
    best = at_best_relay(each)
    lost = (best.user >= 0) & ~best.delivered
    stand = user is None and all(model.relay._keeps_order for model in paths)
    return Failures(
        ~each.is_valid[0, 0].all(0),
        over_first_axis(jnp.logical_and, (each.relay_fails | each.link_fails)[0, 0]),
        first,
        second,
        lost if stand else scattered(lost, best.user, users),
    )


def keys_of_path(key: Array, index: int) -> Streams:
    """Those of the first path do not depend on how many follow."""
    return Streams(Streams(key)[SPARE_STREAM - index] if index else key)


def floats_per_trial(model: Model) -> int:
    at_relay = floats_per_draw(model, model.num_users)
    interference = getattr(model.link, "interference", None)
    onward = model.num_satellites * (1 + (0 if interference is None else interference._count))
    onward *= model.num_blocks * model.relay.antennas
    return model.num_relays * model.users.antennas * max(at_relay, onward)


def simulated(key: Array, paths: Paths, user: Array | None, trials: int, users: int) -> Simulation:
    """The `failures` of so many trials."""
    # The barrier keeps XLA from working on constant arguments, over a whole block, as it compiles.
    paths, user = lax.optimization_barrier((paths, user))
    shapes = (model.shape for model in paths)
    batch = jnp.broadcast_shapes(*shapes, () if user is None else user.shape[:-1])
    block = trials_at_once(trials, (sum(map(floats_per_trial, paths)), *batch))
    each_paths = [keys_of_path(key, index) for index in range(len(paths))]

    def add_block(index: Array, counts: Array) -> Array:
        def drawn(model: Model, streams: Streams) -> Fades:
            ageing = Streams(streams[2 * index])[SPARE_STREAM - 1]
            keys = streams[2 * index], streams[2 * index + 1], ageing
            return materialised(functools.partial(draw, batch=(block, *batch)), model, keys)

        *events, lost = failures(paths, list(map(drawn, paths, each_paths)), user, users)
        counted = lax.broadcasted_iota(jnp.uint32, (block, *batch), 0) < trials - index * block
        sums = [(x & counted).sum(0, dtype=jnp.int32)[None] for x in events]
        return counts + jnp.concatenate([*sums, (lost & counted[None]).sum(1, dtype=jnp.int32)])

    start = jnp.zeros((4 + users, *batch), jnp.int32)
    counts = lax.fori_loop(jnp.uint32(0), jnp.uint32(-(-trials // block)), add_block, start)
    valid = counts[0] == 0
    for model in paths:
        valid &= jnp.broadcast_to(model._is_valid(), batch)

    # In one array, the intervals compile once.
    events = jnp.moveaxis(counts[1:], 0, -1)
    share = divide(events.astype(paths[0].users.rate.dtype), float(trials))
    share = jnp.where(valid[..., None], share, jnp.nan)
    fields = events, share, *binomial_interval(share, float(trials))
    return Simulation(
        *(Proportion(*(x[..., at] for x in fields)) for at in (0, 1, 2, slice(3, None)))
    )


@batched_jit(core_ndim=(model_ndim, 1, SHARED, STATIC), spread=by_compiler)
def _simulation(paths: Paths, listing: Array | None, key: Array, trials: int) -> Simulation:
    each = [Listed.of(model, listing) for model in paths]

    def marked(listed: Listed) -> Model:
        """A user who is not listed may be what is bad, so the verdict goes in with the rate."""
        users, valid = listed.model.users, listed.valid
        rate = jnp.where(valid, jnp.broadcast_to(users.rate, valid.shape), jnp.nan)
        return listed.model._with(users=users._with(rate=rate))

    return simulated(key, tuple(map(marked, each)), each[0].order, trials, paths[0].num_users)


def simulate(paths: Paths, listing: Array | None, key: Array, trials: int) -> Simulation:
    """For checked paths, and a checked order or mask."""
    return checked_counts(_simulation(lax.stop_gradient(paths), listing, key, trials), paths)


def checked_counts(counted: Simulation, arguments: Any) -> Simulation:
    if has_concrete_nan(counted.outage.estimate):
        raise ValueError("a drawn gain was negative or not finite, or a priority was NaN")
    reason = "simulate counts events, so it has no derivative; use outage or estimate_outage"
    return refuse_derivative(reason, counted, arguments)
