"""Finding groups by value or by rank, in a few passes over them and with no sort."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.rows import reduce_together, to_bits, to_float
from hstc_jax._core.searches import each_row
from hstc_jax.cdi._groups import Pool


def around(pool: Pool, key: Array, counted: Array) -> tuple[Array, Array, Array]:
    """The least key at or above `key`, the greatest below it, and how many groups are `counted`.

    Unsigned differences wrap round, so a side with no group gives a key from the other.
    """
    up, down, count = reduce_together(
        [
            (jnp.minimum, pool.keys - key),
            (jnp.minimum, (key - 1) - pool.keys),
            (jnp.add, counted.astype(jnp.int32)),
        ]
    )
    return key + up, (key - 1) - down, count


class _Bracket(NamedTuple):
    """Two groups' keys, and how many groups are at or above `low`, and above `high`."""

    low: Array
    high: Array
    from_low: Array
    past_high: Array
    steps: Array


def keys_at(pool: Pool, ranks: Array) -> Array:
    """The keys of the groups with these ranks, counted from the strongest."""
    gap, top = reduce_together([(jnp.minimum, pool.keys - 1), (jnp.minimum, ~pool.keys)])
    zero = jnp.zeros_like(pool.available)
    everyone = _Bracket(gap + 1, ~top, pool.available, zero, jnp.int32(0))

    def key_at(rank: Array) -> Array:
        def narrow(bracket: _Bracket) -> _Bracket:
            low, high, from_low, past_high, steps = bracket
            weak, strong = to_float(low), to_float(high)
            ahead, among = (
                x.astype(weak.dtype) for x in (rank - past_high, from_low - past_high - 1)
            )
            guess = to_bits(strong - (strong - weak) * (ahead / among))
            # Interpolation is quick on evenly spread groups, and halving bounds the worst case.
            guess = jnp.where(steps % 4 == 3, high - ((high - low) >> 1), guess)
            guess = jnp.clip(guess, low + 1, high)
            above, below, count = around(pool, guess, pool.keys >= guess)
            rises, falls = count > rank, count <= rank
            return _Bracket(
                jnp.where(rises, above, low),
                jnp.where(falls, below, high),
                jnp.where(rises, count, from_low),
                jnp.where(falls, count, past_high),
                steps + 1,
            )

        def is_open(bracket: _Bracket) -> Array:
            inside = (rank > bracket.past_high) & (rank < bracket.from_low - 1)
            return inside & (bracket.low < bracket.high)

        end = lax.while_loop(is_open, narrow, everyone)
        return jnp.where(rank > end.past_high, end.low, end.high)

    return each_row(key_at, ranks)
