"""Algorithm 3, the alternating-optimisation iterative user scheduler (AOIUS)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._arguments import NON_NEGATIVE, Values, real, static_count
from hstc_jax._conversion import float_dtype
from hstc_jax._derivatives import known_value
from hstc_jax._elementary import expm1
from hstc_jax._kernels import STATIC, kernel
from hstc_jax._take import gather
from hstc_jax.cdi._coordinates import one_pass
from hstc_jax.cdi._cost import cost, positions
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_draw, first_hop_of
from hstc_jax.cdi._outage import total_outage
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink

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
    keys = jax.random.bits(key, (*uplink.batch, 2), jnp.uint32)
    return _aoius(uplink, keys, delta, size, static_count("max_iterations", max_iterations, 0))


@kernel(UPLINK_AXES, 1, 0, STATIC, STATIC)
def _aoius(uplink: Uplink, keys: Array, delta: Array, size: int, most: int) -> AoiusSelection:
    def course_of(groups: Groups, rate: Array, key_data: Array, delta: Array) -> _Course:
        own_key, count = jax.random.wrap_key_data(key_data, impl="threefry2x32"), jnp.int32(size)
        return iterate(groups, rate, count, random_start(own_key, groups, count, size), delta, most)

    def filled(history: Array, end: _Course) -> Array:
        return history[jnp.minimum(jnp.arange(most + 1, dtype=jnp.int32), end.iterations)]

    def one_draw(groups: Groups, rate: Array, key_data: Array, delta: Array) -> tuple[Array, ...]:
        end = course_of(groups, rate, key_data, delta)
        judged = groups._replace(valid=groups.valid & NON_NEGATIVE.holds(delta))
        order = judged.order(end.ranks, jnp.int32(size))
        valid = order[0] >= 0
        history = jnp.where(valid, filled(end.history, end), jnp.nan)
        return order, history, end.iterations, valid & (end.change <= delta)

    def every_order(groups: Groups, *arguments: Array) -> Array:
        end = course_of(groups, *arguments)
        return jax.vmap(groups.order, (0, None))(filled(end.trail, end), jnp.int32(size))

    def history_of(uplink: Uplink, keys: Array, delta: Array) -> Array:
        wide = (most + 1) * uplink.mean_snr.shape[-1]
        orders = each_draw(every_order, uplink, width + wide, keys, delta)
        chosen = gather(uplink.mean_snr[..., None, :], orders)
        return total_outage(Uplink(chosen, None, uplink.rate[..., None], None))

    width, extra = (
        uplink.mean_snr.shape[-1] + 64 * size,
        (keys, jnp.broadcast_to(delta, uplink.batch)),
    )
    order, history, *ending = each_draw(one_draw, uplink, width, *extra)
    history = known_value(history_of, history, uplink, *extra)
    return AoiusSelection(order, first_hop_of(uplink, order), history, *ending)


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
    """`trail` holds the ranks behind `history`. XLA drops it unless a derivative needs it."""

    ranks: Array
    outage: Array
    change: Array
    iterations: Array
    history: Array
    trail: Array


def iterate(
    groups: Groups, rate: Array, count: Array, ranks: Array, delta: Array, most: int
) -> _Course:
    where = positions(rate, count, len(ranks))

    def outage_of(ranks: Array) -> Array:
        return -expm1(-jnp.nan_to_num(cost(groups.lam[ranks], where), nan=jnp.inf))

    def once_more(state: _Course) -> _Course:
        ranks = one_pass(groups, state.ranks, where, monotone=False)
        outage, done = outage_of(ranks), state.iterations + 1
        change = jnp.abs(outage - state.outage)
        history, trail = state.history.at[done].set(outage), state.trail.at[done].set(ranks)
        return _Course(ranks, outage, change, done, history, trail)

    outage = outage_of(ranks)
    record = (jnp.broadcast_to(x, (most + 1, *x.shape)) for x in (outage, ranks))
    start = _Course(ranks, outage, 1 - outage, jnp.zeros_like(ranks[0]), *record)
    return lax.while_loop(lambda s: (s.change > delta) & (s.iterations < most), once_more, start)
