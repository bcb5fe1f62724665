"""Algorithm 3, the alternating-optimisation iterative user scheduler (AOIUS)."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._arguments import NON_NEGATIVE, Values, float_dtype, real, static_count
from hstc_jax.cdi._coordinates import one_pass
from hstc_jax.cdi._cost import cost, positions
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_draw, first_hop_of
from hstc_jax.cdi._uplink import Uplink

MAX_ITERATIONS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AoiusSelection(Selection):
    """A `Selection`, with the course of the iteration.

    Attributes:
        history: the outage at the start and after each iteration; the last one fills the rest.
        iterations: how many were run.
        converged: whether the last changed the outage by `delta` or less.
    """

    history: Float[Array, "*batch steps"]
    iterations: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def aoius(
    key: Array,
    mean_snr: Values,
    rate: Values,
    num_scheduled: int,
    *,
    delta: Values = 0.0,
    max_iterations: int = MAX_ITERATIONS,
    mask: Values | None = None,
) -> AoiusSelection:
    """The paper's selector: from a random start, move each group to the nearest to its optimum.

    The nearest group is not always the better one, so the outage can rise, and the iteration can
    cycle until `max_iterations`. As in the paper, a start whose outage is within `delta` of 1 is
    returned as it is. `select` has neither weakness.
    """
    uplink, size = checked_choice(mean_snr, rate, num_scheduled, mask)
    delta = real("delta", delta, float_dtype(uplink.rate), NON_NEGATIVE)
    if delta.ndim:
        raise ValueError(f"delta must be one number, not of shape {delta.shape}")
    return _aoius(key, uplink, delta, size, static_count("max_iterations", max_iterations, 0))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _aoius(key: Array, uplink: Uplink, delta: Array, size: int, most: int) -> AoiusSelection:
    def kernel(groups: Groups, rate: Array, key_data: Array, delta: Array) -> tuple[Array, ...]:
        own_key, count = jax.random.wrap_key_data(key_data, impl="threefry2x32"), jnp.int32(size)
        end = iterate(groups, rate, count, random_start(own_key, groups, count, size), delta, most)
        history = jnp.where(jnp.arange(most + 1) > end.iterations, end.outage, end.history)
        order = groups._replace(valid=groups.valid & NON_NEGATIVE.holds(delta)).order(
            end.ranks, count
        )
        valid = order[0] >= 0
        return (
            order,
            jnp.where(valid, history, jnp.nan),
            end.iterations,
            valid & (end.change <= delta),
        )

    batch = uplink.batch
    keys = jax.random.bits(key, (math.prod(batch), 2), jnp.uint32).reshape(*batch, 2)
    width = uplink.mean_snr.shape[-1] + 64 * size
    order, *course = each_draw(kernel, uplink, width, keys, jnp.broadcast_to(delta, batch))
    return AoiusSelection(order, first_hop_of(uplink, order), *course)


def random_start(key: Array, groups: Groups, count: Array, size: int) -> Array:
    """The strongest group and `count` − 1 others at random, by rank."""
    place = jnp.arange(size, dtype=jnp.int32)
    lots = jax.random.bits(key, (size,), jnp.uint32)

    def insert(taken: Array, ranks: Array) -> Array:
        left = jnp.maximum(groups.available - taken, 1).astype(jnp.uint32)
        among_left = (lots[taken] % left).astype(jnp.int32)
        at = ((place < taken) & (ranks - place <= among_left)).sum(dtype=jnp.int32)
        return jnp.where(
            place < at, ranks, jnp.where(place == at, among_left + at, jnp.roll(ranks, 1))
        )

    return lax.fori_loop(jnp.int32(1), count, insert, 0 * groups.available + 0 * place)


class _Course(NamedTuple):
    ranks: Array
    outage: Array
    change: Array
    iterations: Array
    history: Array


def iterate(
    groups: Groups, rate: Array, count: Array, ranks: Array, delta: Array, most: int
) -> _Course:
    where = positions(rate, count, len(ranks))

    def outage_of(ranks: Array) -> Array:
        return -jnp.expm1(-jnp.nan_to_num(cost(groups.lam[ranks], where), nan=jnp.inf))

    def once_more(state: _Course) -> _Course:
        ranks = one_pass(groups, state.ranks, where, monotone=False)
        outage, done = outage_of(ranks), state.iterations + 1
        change = jnp.abs(outage - state.outage)
        return _Course(ranks, outage, change, done, state.history.at[done].set(outage))

    outage = outage_of(ranks)
    start = _Course(ranks, outage, 1 - outage, jnp.zeros_like(ranks[0]), jnp.full(most + 1, outage))
    return lax.while_loop(lambda s: (s.change > delta) & (s.iterations < most), once_more, start)
