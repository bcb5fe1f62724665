"""Searches in unsorted columns of SNRs, one column a draw.

Non-negative floats order as their bit patterns do. In unsigned arithmetic, `snr − floor` wraps
round for every user below the floor, so the weakest user at or above it is one subtraction and
one minimum: no sort, mask or gather.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt

from hstc_jax._blocks import tiled
from hstc_jax._platform import on_cpu

# XLA's CPU compiler rewrites a reduction over more rows into a form ten times slower.
_ROWS = 32


def to_bits(snr: Array) -> Array:
    return lax.bitcast_convert_type(snr, jnp.dtype(f"uint{8 * snr.dtype.itemsize}"))


def to_snr(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


def _reduce(operation: Any, term: Callable[..., Array], *columns: Array) -> Array:
    """Reduce `term(*columns)` over the users."""

    def over_rows(values: Array) -> Array:
        return operation.reduce(values, axis=0).astype(values.dtype)

    rows = columns[0].shape[0]
    if rows <= _ROWS or not on_cpu():
        return over_rows(term(*columns))
    if rows <= 4 * _ROWS:
        height = -(-rows // -(-rows // _ROWS))
        pieces = ([c[top : top + height] for c in columns] for top in range(0, rows, height))
        return functools.reduce(operation, (over_rows(term(*piece)) for piece in pieces))
    whole = rows - rows % _ROWS
    stacked = (c[:whole].reshape(_ROWS, -1, *c.shape[1:]) for c in columns)
    result = _reduce(operation, lambda x: x, over_rows(term(*stacked)))
    if whole == rows:
        return result
    return operation(result, over_rows(term(*(c[whole:] for c in columns))))


def _spread(row: Array, like: Array) -> Array:
    return jnp.broadcast_to(row, like.shape)


def strongest(users: UInt[Array, "users draws"]) -> UInt[Array, " draws"]:
    return _reduce(jnp.maximum, lambda rows: rows, users)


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
    return lax.cond(tiled(wanted).any(), count, lambda: wanted)


def index_of(
    users: UInt[Array, "users draws"], value: Float[Array, " draws"], after: Int[Array, " draws"]
) -> Int[Array, " draws"]:
    """The first index past `after` of a user with this SNR; the number of users if none."""
    bits = to_bits(value)

    def matching(rows: Array, index: Array) -> Array:
        found = (rows == _spread(bits, rows)) & (index > _spread(after, rows))
        return jnp.where(found, index, users.shape[0])

    return _reduce(jnp.minimum, matching, users, lax.broadcasted_iota(jnp.int32, users.shape, 0))
