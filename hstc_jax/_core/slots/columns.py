"""Searches in unsorted columns of SNRs, one column a draw.

Non-negative floats order as their bit patterns do. In unsigned arithmetic, `snr − floor` wraps
round for every user below the floor, so the weakest user at or above it is one subtraction and
one minimum: no sort, mask or gather.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt

from hstc_jax._core.compiler import each_apart, reduce_together, tiled
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import to_bits, to_float
from hstc_jax._core.slots.request import Target

# XLA's CPU compiler rewrites a reduction over more rows into a form ten times slower.
_ROWS = 32
# With more users, a block of draws leaves a CPU's cache, and one draw alone fills its vectors.
MOST_IN_BLOCKS = 4 * _ROWS


def as_rows(snr: Float[Array, "draws users"]) -> Float[Array, "users draws"]:
    return jnp.where(snr == 0, 0, snr).T  # −0.0 has its sign bit set


def _reduce(operation: Any, term: Callable[..., Array], *columns: Array) -> Array:
    """Reduce `term(*columns)` over the users."""

    def over_rows(values: Array) -> Array:
        return operation.reduce(values, axis=0).astype(values.dtype)

    rows, draws = columns[0].shape
    if rows <= _ROWS or not on_cpu() or (draws > 1 and rows > MOST_IN_BLOCKS):
        return over_rows(term(*columns))
    if draws == 1:  # the users fill the vectors, in two halves that make a quick reduction
        values, half = term(*columns)[:, 0], rows // 2
        found = operation(
            *reduce_together([(operation, values[:half]), (operation, values[-half:])])
        )
        return (operation(found, values[half]) if rows % 2 else found)[None]
    height = -(-rows // -(-rows // _ROWS))
    pieces = ([c[top : top + height] for c in columns] for top in range(0, rows, height))
    return functools.reduce(operation, (over_rows(term(*piece)) for piece in pieces))


def _spread(row: Array, like: Array) -> Array:
    return jnp.broadcast_to(row, like.shape)


def strongest(users: UInt[Array, "users draws"]) -> UInt[Array, " draws"]:
    return ~_reduce(jnp.minimum, lambda rows: ~rows, users)


def weakest_from(
    users: UInt[Array, "users draws"], floor: UInt[Array, " draws"]
) -> UInt[Array, " draws"]:
    """The weakest user at or above `floor`; something below `floor` if there is none."""
    return floor + _reduce(jnp.minimum, lambda rows: rows - _spread(floor, rows), users)


def strongest_up_to(
    users: UInt[Array, "users draws"], ceiling: UInt[Array, " draws"]
) -> UInt[Array, " draws"]:
    """The strongest user at or below `ceiling`; something above `ceiling` if there is none."""
    return ceiling - _reduce(jnp.minimum, lambda rows: _spread(ceiling, rows) - rows, users)


def has_spare_copy(
    users: UInt[Array, "users draws"],
    value: UInt[Array, " draws"],
    taken: Int[Array, " draws"],
    wanted: Bool[Array, " draws"],
) -> Bool[Array, " draws"]:
    """Where `wanted`, whether more than `taken` users have exactly this SNR."""

    def count() -> Array:
        copies = _reduce(
            jnp.add, lambda rows: (rows == _spread(value, rows)).astype(jnp.int32), users
        )
        return wanted & (copies > taken)

    # Equal users can share a schedule only below 1 bit/s/Hz, so most steps skip this pass.
    return count() if len(wanted) == 1 else lax.cond(tiled(wanted).any(), count, lambda: wanted)


def index_of(
    users: UInt[Array, "users draws"], value: Float[Array, " draws"], after: Int[Array, " draws"]
) -> Int[Array, " draws"]:
    """The first index past `after` of a user with this SNR; the number of users if none."""
    bits = to_bits(value)

    def matching(rows: Array, index: Array) -> Array:
        found = (rows == _spread(bits, rows)) & (index > _spread(after, rows))
        return jnp.where(found, index, users.shape[0])

    return _reduce(jnp.minimum, matching, users, lax.broadcasted_iota(jnp.int32, users.shape, 0))


class Problem(NamedTuple):
    """A block of draws with users on the major axis, so that every pass vectorises over draws."""

    users: UInt[Array, "users draws"]
    strongest: Float[Array, " draws"]
    sinr: Float[Array, " draws"]
    bearing: Float[Array, " draws"]
    fewest: Int[Array, " draws"]
    most: Int[Array, " draws"]
    relay_snr: Float[Array, " draws"]
    valid: Bool[Array, " draws"]


def lay_out(snr: Float[Array, "draws users"], target: Target) -> Problem:
    users = to_bits(as_rows(snr))
    # Fused with the transposition, this would do it a second time.
    top = strongest(users) if len(snr) == 1 else each_apart(strongest, users)
    sinr, bearing, fewest, most, relay_snr, valid = (jnp.broadcast_to(x, top.shape) for x in target)
    # As bit patterns, NaN and every negative number lie above infinity.
    valid &= top < to_bits(jnp.asarray(jnp.inf, snr.dtype))
    most = jnp.where(valid, most, 0)
    return Problem(users, to_float(top), sinr, bearing, fewest, most, relay_snr, valid)
