"""Monte Carlo outage: sample, decode, and count the failures."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.columns import over_first_axis, scattered
from hstc_jax._core.conversion import shows_nan
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.elementary import divide
from hstc_jax._core.intervals import binomial_interval
from hstc_jax._core.rows import materialised
from hstc_jax._core.streams import SPARE_STREAM, Streams
from hstc_jax._core.trials import trials_at_once
from hstc_jax._model.decoding import at_best_relay, decode, link_snr, signals_of
from hstc_jax._model.parts import Model
from hstc_jax._model.sampling import Fades, draw


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proportion:
    """A count of `events`, their share of the trials, and its 95% interval.

    The interval is Wilson's, so with no events it is [0, 3.84/trials] and not a point.
    """

    events: Int[Array, "..."]
    estimate: Float[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    """The simulated counterparts of the functions with these names."""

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


def failures(model: Model, fades: Fades, user: Array | None, users: int) -> Failures:
    """For a checked model's users, whom `user` names among so many `users`, or silences by -1."""
    each = decode(model, signals_of(model, fades.users, user), link_snr(model, fades), nearly=1)
    best = at_best_relay(each)
    lost = (best.user >= 0) & ~best.delivered
    stand = user is None and model.relay._keeps_order
    return Failures(
        ~each.is_valid[0, 0].all(0),
        over_first_axis(jnp.logical_and, (each.relay_fails | each.link_fails)[0, 0]),
        each.relay_fails[0, 0, 0],
        each.link_fails[0, 0, 0],
        lost if stand else scattered(lost, best.user, users),
    )


def simulated(key: Array, model: Model, user: Array | None, trials: int, users: int) -> Simulation:
    """The `failures` of so many trials."""
    # The barrier keeps XLA from working on constant arguments, over a whole block, as it compiles.
    model, user = lax.optimization_barrier((model, user))
    batch = jnp.broadcast_shapes(model.shape, () if user is None else user.shape[:-1])
    antennas = model.relay.antennas * model.users.antennas
    numbers = (
        model.num_blocks,
        model.num_relays,
        antennas,
        max(model.num_users, model.num_satellites),
    )
    block, streams = trials_at_once(trials, (*numbers, *batch)), Streams(key)

    def add_block(index: Array, counts: Array) -> Array:
        ageing = Streams(streams[2 * index])[SPARE_STREAM - 1]
        keys = streams[2 * index], streams[2 * index + 1], ageing
        fades = materialised(functools.partial(draw, batch=(block, *batch)), model, keys)
        *events, lost = failures(model, fades, user, users)
        counted = lax.broadcasted_iota(jnp.uint32, (block, *batch), 0) < trials - index * block
        sums = [(x & counted).sum(0, dtype=jnp.int32)[None] for x in events]
        return counts + jnp.concatenate([*sums, (lost & counted[None]).sum(1, dtype=jnp.int32)])

    start = jnp.zeros((4 + users, *batch), jnp.int32)
    counts = lax.fori_loop(jnp.uint32(0), jnp.uint32(-(-trials // block)), add_block, start)
    valid = jnp.broadcast_to(model._is_valid(), batch) & (counts[0] == 0)

    # In one array, the intervals compile once.
    events = jnp.moveaxis(counts[1:], 0, -1)
    share = divide(events.astype(model.users.rate.dtype), float(trials))
    share = jnp.where(valid[..., None], share, jnp.nan)
    fields = events, share, *binomial_interval(share, float(trials))
    return Simulation(
        *(Proportion(*(x[..., at] for x in fields)) for at in (0, 1, 2, slice(3, None)))
    )


def vouched(counted: Simulation, arguments: Any) -> Simulation:
    if shows_nan(counted.outage.estimate):
        raise ValueError("a law drew a gain that is negative or not finite, or a priority was NaN")
    reason = "simulate counts events, so it has no derivative; use outage or estimate_outage"
    return refuse_derivative(reason, counted, arguments)
