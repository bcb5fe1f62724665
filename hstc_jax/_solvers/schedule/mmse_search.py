"""The most users, and then the highest sum rate, for a relay with several antennas.

A beam finds a large set, and swaps of one member at a time raise its sum rate.

One pass over the other members prices every newcomer at every place. User j can go first if its own
SINR s_j allows. Behind member q, it leaves q with 1 + SINR = (1 + s_q)·(1 + s_j')/(1 + s_j), where
s_j' is j's once q interferes, because the two rates have the same sum in either order.

The first round of swaps keeps the set feasible. Feasible sets can lie far apart, so later swaps
must change the set, may leave it short of its targets at a price, and find its order anew.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.blocks import block_size, short_loops
from hstc_jax._core.elementary import divide, log1p
from hstc_jax._core.rows import least
from hstc_jax._core.slots import REQUEST_NDIM, Request
from hstc_jax._model.whitening import Vectors, whitened
from hstc_jax._solvers.schedule.gius import gius_schedule
from hstc_jax._solvers.schedule.mmse_sets import Choice, largest_set, least_set, scheduled
from hstc_jax._solvers.schedule.picks import Schedule

BEAM = 8
FREE_SWAPS = 24
_MARGIN_ULPS = 8  # the rounding in a member's 1 + SINR
_GAIN_ULPS = 32  # less than this may be the same set in another order


class _Pass(NamedTuple):
    """A `shortfall` is 2 to the bits by which targets are missed in all: 1 if none is.

    `offered` is that with each user at its best `place`, which is so many members from the last.
    """

    vectors: Vectors
    power: Array
    rank: Array
    nats: Array
    shortfall: Array
    offered: Array
    place: Array


def _priced(vectors: Vectors, needed: Array, rank: Array, free: Array, steps: Array) -> _Pass:
    """The members go by `rank`, or where they are `free` to, the weakest last."""
    user = lax.broadcasted_iota(jnp.int32, rank.shape, 0)

    def add(step: Array, state: _Pass) -> _Pass:
        waiting = (rank < jnp.inf) & (state.rank == jnp.inf)
        member, key = least(jnp.where(waiting, jnp.where(free[None], state.power, rank), jnp.inf))
        joins, at = key < jnp.inf, step.astype(rank.dtype)
        joining = state.vectors.pick(member, joins)
        vectors, own = whitened(state.vectors, joining), joining.power[0]
        power, lack = vectors.power, jnp.where(joins, divide(needed, 1 + own), 0)
        shortfall, inverse = state.shortfall * jnp.maximum(lack, 1), divide(1, 1 + power)
        as_first = shortfall[None] * jnp.maximum(needed[None] * inverse, 1)
        behind = state.offered * jnp.maximum(lack[None] * (1 + state.power) * inverse, 1)
        return _Pass(
            vectors,
            power,
            jnp.where(joins[None] & (user == member[None]), at, state.rank),
            state.nats + log1p(own),
            shortfall,
            jnp.minimum(as_first, behind),
            jnp.where(as_first <= behind, at + 1, state.place),
        )

    power, zero = vectors.power, jnp.zeros_like(needed)
    alone = jnp.maximum(divide(needed[None], 1 + power), 1)
    start = _Pass(vectors, power, power + jnp.inf, zero, zero + 1, alone, jnp.zeros_like(power))
    return lax.fori_loop(jnp.int32(0), steps, add, start)


def improved(vectors: Vectors, sinr: Array, start: Choice) -> Choice:
    """The best feasible set met. The member that has stayed longest leaves at each swap."""
    count, present = start.size, vectors.power > 0
    ulp = float(jnp.finfo(sinr.dtype).eps)
    needed = (1 + sinr) * (1 + _MARGIN_ULPS * ulp)
    user, largest = lax.broadcasted_iota(jnp.int32, start.rank.shape, 0), count.max()

    def swap(turn: Array, state: tuple[Array, Array, Choice]) -> Any:
        rank, joined, best = state
        free = turn >= count
        leaves = user == least(jnp.where(rank < jnp.inf, joined, jnp.inf))[0][None]
        rest = _priced(vectors, needed, jnp.where(leaves, jnp.inf, rank), free, largest - 1)
        outside = present & (rest.rank == jnp.inf)

        def with_user(new: Array) -> Array:
            return jnp.where(user == new[None], rest.place - 0.5, rest.rank)

        strongest, value = least(jnp.where(outside & (rest.offered == 1), -rest.power, jnp.inf))
        found = value < jnp.inf
        nats = rest.nats + log1p(jnp.where(found, -value, 0))
        gains = nats > best.nats * (1 + _GAIN_ULPS * ulp)
        better = found & gains & (count > 0) & (turn < count + FREE_SWAPS)
        best = best.replaced(better, Choice(with_user(strongest), count, nats))

        # A bit that is missed costs two of the sum rate.
        merit = divide(1 + rest.power, rest.offered * rest.offered)
        daring, value = least(jnp.where(outside & ~leaves, -merit, jnp.inf))
        new, moves = jnp.where(free, daring, strongest), jnp.where(free, value < jnp.inf, found)
        arrives = jnp.where(moves[None], user == new[None], leaves)
        joined = jnp.where(arrives, turn.astype(joined.dtype), joined)
        return jnp.where(moves[None], with_user(new), rank), joined, best

    state = start.rank, -1 - start.rank, start
    return lax.fori_loop(jnp.int32(0), largest + FREE_SWAPS, swap, state)[2]


@batched_jit(core_ndim=(3, REQUEST_NDIM))
def search_sets(parts: Array, request: Request) -> Schedule:
    users, antennas = parts.shape[-3:-1]
    if antennas == 1:
        return gius_schedule(request._replace(snr=(parts * parts).sum((-2, -1))))
    # On a CPU, the beam should stay in the cache, but not with too few draws to make vectors.
    size = max(block_size(3 * BEAM * users * antennas), min(64, block_size(users * antennas)))
    return scheduled(_search, size, parts, request)


@short_loops()
def _search(vectors: Vectors, sinr: Array, most: Array) -> tuple[Choice, Array]:
    # Two sets that shared a code by probability would only count as one.
    tokens = np.random.default_rng(0).integers(2**32, size=vectors.real.shape[1], dtype=np.uint32)
    found, failed = largest_set(vectors, sinr, most, tokens, BEAM, _least_interfering)
    return improved(vectors, sinr, found), failed


def _least_interfering(nats: Array, codes: Array) -> tuple[Array, Array, Array]:
    """The different sets with the least sum rates, which leave the most room."""

    def take(nats: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index, value, code = least_set(nats, codes)
        return jnp.where(codes == code, jnp.inf, nats), (index, value < jnp.inf)

    index, alive = lax.scan(take, nats, length=BEAM)[1]
    return index, alive, jnp.zeros_like(alive[0])
