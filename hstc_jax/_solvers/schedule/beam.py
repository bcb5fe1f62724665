"""The most users and then the highest sum rate, for any model, by trying orders on one draw.

Leaving a user out of a feasible order harms nobody. So every one can be built up user by user,
and a beam keeps the most promising sets of each size. Swaps then raise the sum rate.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.elementary import divide
from hstc_jax._core.orders import tree_where
from hstc_jax._core.shannon import capacity
from hstc_jax._core.slots import targets_carried
from hstc_jax._core.subsets import Enumeration
from hstc_jax._model.decoding import receive, total
from hstc_jax._model.parts import Relay
from hstc_jax._model.receiving import Signals

_GROWING, _SWAPPING = 16, 4  # sets in the beam
_FIRST_PLACES, _REACH = 8, 8
_JOINING = 5  # places, spread over an order, at which a new user is tried
ORDERS_PER_USER = _GROWING * _JOINING
_PASSES = 2
_PRICE = 2  # of a bit that a target is missed by, in bits of the sum rate
_TIE_BREAK = 1e-3


class Scores(NamedTuple):
    """`margin` is the least of what a user or the link has, over what it needs."""

    sum_rate: Array
    margin: Array
    users_margin: Array
    shortfall: Array

    @property
    def to_spare(self) -> Array:
        """The margin. Where the link's is the least, many sets share it, so the users' decides."""
        is_the_links = self.users_margin > self.margin
        unused = 1 - divide(self.margin, self.users_margin)
        return self.margin * jnp.where(is_the_links, 1 + _TIE_BREAK * unused, 1)


class Slot(NamedTuple):
    """One draw at one relay. The last axis of its `signals` is for the orders that are tried."""

    signals: Signals
    relay: Relay
    link: Array | None
    margin_db: Array | None
    fewest: Array
    most: Array

    def scores(self, orders: Array) -> Scores:
        received = receive(self.relay, self.signals.taken(orders[:, None]))
        listed, sinr = received.user >= 0, received.sinr
        needed = received.needed(self.margin_db)
        margin = users_margin = received.margin(self.margin_db)
        if self.link is not None:
            margin = jnp.minimum(margin, targets_carried(total(received.target)[0], self.link))
        missed = jnp.where(listed, jnp.maximum(capacity(needed) - capacity(sinr), 0), 0)
        return Scores(total(received.rate)[0, 0], margin[0], users_margin[0], total(missed)[0, 0])


class _Best(NamedTuple):
    order: Array
    served: Array
    sum_rate: Array


def _with_each_user(orders: Array, places: Array, users: int) -> tuple[Array, Array, Array]:
    """Each order with each user at each of these places, its set's code, and if the user is new."""
    # Two sets that shared a code by probability would only count as one.
    tokens = np.random.default_rng(0).integers(2**32, size=users, dtype=np.uint32)
    user, at = np.arange(users, dtype=np.int32)[None, None, None], places[None, None, :, None]
    row = np.arange(len(orders), dtype=np.int32)[:, None, None, None]
    before, after = orders[..., None, None], jnp.roll(orders, 1, 0)[..., None, None]
    longer = jnp.where(row < at, before, jnp.where(row == at, user, after))
    codes = jnp.where(longer >= 0, jnp.asarray(tokens)[longer], 0).sum(0, dtype=jnp.uint32)
    is_new = jnp.broadcast_to((before != user).all(0), codes.shape)
    return longer.reshape(len(orders), -1), codes.ravel(), is_new.ravel()


def _different_sets(merits: Array, within: Array, codes: Array, count: int) -> tuple[Array, Array]:
    """So many sets, by each row of `merits` in turn, each in its best order by `within`.

    A merit of -inf rules an order out. Returns their indices, and which are real.
    """

    def take(left: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        merit = jnp.where(left, merits[turn % len(merits)], -jnp.inf)
        alike = codes == codes[merit.argmax()]
        index = jnp.where(alike & left, within, -jnp.inf).argmax()
        return left & ~alike, (index, left.any())

    return lax.scan(take, merits[0] > -jnp.inf, jnp.arange(count, dtype=jnp.int32))[1]


def _better(best: _Best, orders: Array, count: Array, sum_rates: Array) -> _Best:
    """`sum_rates` is -inf where an order is not feasible."""
    top = sum_rates.argmax()
    gains = (sum_rates[top] > -jnp.inf) & ((count > best.served) | (sum_rates[top] > best.sum_rate))
    order = jnp.pad(orders[:, top], (0, len(best.order) - len(orders)), constant_values=-1)
    return tree_where(gains, _Best(order, count, sum_rates[top]), best)


def _grow(slot: Slot, state: tuple[Array, Array, _Best]) -> tuple[Array, Array, _Best]:
    """Half of the beam leaves the most room for others, and half has the most to spare itself."""
    beam, alive, best = state
    places = (jnp.arange(_JOINING, dtype=jnp.int32) * best.served + _JOINING // 2) // (_JOINING - 1)
    orders, codes, is_new = _with_each_user(beam, places, len(best.order))
    scores = slot.scores(orders)
    fits = is_new & jnp.repeat(alive, len(codes) // _GROWING) & (scores.margin >= 1)
    best = _better(best, orders, best.served + 1, jnp.where(fits, scores.sum_rate, -jnp.inf))
    merits = jnp.where(fits[None], jnp.stack([-scores.sum_rate, scores.to_spare]), -jnp.inf)
    index, alive = _different_sets(merits, scores.to_spare, codes, _GROWING)
    return orders[:, index], alive, best


def _swap(slot: Slot, turn: Array, state: tuple[Array, _Best]) -> tuple[Array, _Best]:
    """Each order gives up one place. The beam may miss targets, as good sets lie far apart."""
    (beam, best), size = state, len(state[0])
    out, row = turn % best.served, jnp.arange(size, dtype=jnp.int32)[:, None]
    rest = jnp.where(row < out, beam, jnp.roll(beam, -1, 0).at[-1].set(-1))
    first = jnp.clip(out - _REACH // 2, 0, jnp.maximum(best.served - _REACH, 0))
    places = jnp.minimum(first + jnp.arange(min(size, _REACH), dtype=jnp.int32), best.served - 1)
    orders, codes, is_new = _with_each_user(rest, places, len(best.order))
    scores = slot.scores(orders)
    fits = is_new & (scores.margin >= 1)
    best = _better(best, orders, best.served, jnp.where(fits, scores.sum_rate, -jnp.inf))
    merit = jnp.where(is_new, scores.sum_rate - _PRICE * scores.shortfall, -jnp.inf)
    index, alive = _different_sets(merit[None], merit, codes, _SWAPPING - 1)
    kept = best.order[:size, None]
    return jnp.concatenate([kept, jnp.where(alive[None], orders[:, index], kept)], 1), best


def searched(slot: Slot) -> Array:
    """A good order, then -1. Short orders are quicker to try, so the places grow in steps."""
    users, none = len(slot.signals.user), 0 * slot.most
    best = _Best(none + jnp.full(users, -1, jnp.int32), none, 0 * slot.signals.target[0, 0, 0])
    beam = jnp.zeros((0, _GROWING), jnp.int32) + none
    alive = jnp.arange(_GROWING, dtype=jnp.int32) == none
    grow = functools.partial(_grow, slot)
    while (fewer := len(beam)) < users:
        size = min(users, max(_FIRST_PLACES, 4 * fewer))
        beam = jnp.pad(beam, ((0, size - fewer), (0, 0)), constant_values=-1)

        def can_grow(state: Any, size: int = size) -> Array:
            return state[1].any() & (state[2].served < jnp.minimum(slot.most, size))

        beam, alive, best = lax.while_loop(can_grow, grow, (beam, alive, best))
        ends_here = (best.served >= fewer) & ((best.served < size) | (size == users))
        turns = jnp.where(ends_here & (best.served >= slot.fewest), _PASSES * best.served, 0)
        start = jnp.repeat(best.order[:size, None], _SWAPPING, 1), best
        best = lax.fori_loop(jnp.int32(0), turns, functools.partial(_swap, slot), start)[1]
    return jnp.where(best.served >= slot.fewest, best.order, -1)


def enumerated(every: Enumeration, at_once: int, slot: Slot) -> Array:
    """The best order, by trying all of each size in turn. -2 if a size has too many."""

    def cost(orders: Array) -> Array:
        scores = slot.scores(jnp.where(orders < every.items, orders, -1))
        return jnp.where(scores.margin >= 1, -scores.sum_rate, jnp.inf)

    def try_size(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, best = state
        least, order = every.least(cost, count, at_once, slot.signals.target[0, 0, 0])
        best = jnp.where(least < jnp.inf, jnp.where(order < every.items, order, -1), best)
        return count + 1, least < jnp.inf, jnp.where(every.total(count) == 0, -2, best)

    first = jnp.maximum(slot.fewest, 1)
    start = first, first > 0, 0 * first + jnp.full(every.size, -1, jnp.int32)
    return lax.while_loop(lambda x: x[1] & (x[0] <= slot.most), try_size, start)[2]
