"""The failures in decoded slots, and their counts.

A CPU would repeat the decoder's work for each array of flags, and sums slowly along a row. So the
flags are packed as the digits of one word, and the words are added whole while no digit can carry.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.rows import materialised, over_first_axis, scattered
from hstc_jax._model.decoding import (
    Outcome,
    at_best_relay,
    decode,
    link_snr,
    over_all_paths,
    signals_of,
)
from hstc_jax._model.parts import Model, Paths
from hstc_jax._model.sampling import Fades

_DIGITS = 8  # of four bits each


class Failures(NamedTuple):
    """Flags or counts. The hops' are the first relay's, and `users` has those on its first axis."""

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


def num_flags(users: int) -> int:
    """With the unused digits of the last word."""
    return _DIGITS * -(-(len(Failures._fields) - 1 + users) // _DIGITS)


def packed(failed: Failures) -> list[Array]:
    """Arrays of (words, *batch, trials): one for the hops and the first users, and any others'."""

    def word(flags: Sequence[Array]) -> Any:
        return sum(jnp.where(x, np.uint32(16**i), np.uint32(0)) for i, x in enumerate(flags))

    *events, lost = failed
    first, rest = word([*events, *lost[: _DIGITS - len(events)]]), lost[_DIGITS - len(events) :]
    if not len(rest):
        return [first[None]]
    rest = jnp.pad(rest, [(0, -len(rest) % _DIGITS)] + [(0, 0)] * (rest.ndim - 1))
    return [first[None], word(jnp.split(rest, _DIGITS))]


def counted(words: list[Array], trials: Any) -> Array:
    """(flags, *batch): how often each of the `packed` flags is set in the first `trials`."""

    def folded(words: Array, slabs: int) -> Array:
        slabs = math.gcd(slabs, words.shape[-1])
        return over_first_axis(jnp.add, jnp.split(words, slabs, -1))  # type: ignore[arg-type]

    def spread(words: Array, parts: int, bits: int, mask: int) -> Array:
        part = lax.broadcasted_iota(jnp.uint32, (parts, *words.shape), 0)
        return words[None] >> bits * part & mask

    def in_digits(words: Array, trials: Array) -> Array:
        trial = lax.broadcasted_iota(jnp.uint32, words.shape, words.ndim - 1)
        return folded(jnp.where(trial < trials, words, 0), 8)

    def of_one(words: Array) -> Array:
        digits = materialised(in_digits, words, trials)
        octets = materialised(lambda x: folded(spread(x, 2, 4, 0x0F0F0F0F), 16), digits)
        found = spread(octets, 4, 8, 255).sum(-1, dtype=jnp.int32)
        return lax.collapse(jnp.broadcast_to(found, (*found.shape[:3], *batch)), 0, 3)

    batch = np.broadcast_shapes(*(x.shape[1:-1] for x in words))
    return jnp.concatenate(list(map(of_one, words)))
