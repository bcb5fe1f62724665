"""Sorting and stacks for many draws at once, held as rows: one array of draws for each place.

Every draw takes the same steps, so XLA fuses a pass over the rows into one vectorised kernel.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.compiler import cut, rows_of
from hstc_jax._core.platform import on_cpu

Rows = Sequence[Array]

_SHIFTS = (1, 2, 4)
_RUN = sum(_SHIFTS)


def to_bits(values: Array) -> Array:
    """Non-negative floats order as their bits do. NaN and negative ones lie above infinity."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"uint{8 * values.dtype.itemsize}"))


def to_float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


def _exchanges(size: int) -> list[tuple[int, int]]:
    """Batcher's merge-exchange network (Knuth, The Art of Computer Programming, 5.2.2 M)."""
    powers = [2**k for k in reversed(range((size - 1).bit_length()))]
    rounds = []
    for p in powers:
        rounds += [(p, p, 0), *((p, q - p, p) for q in powers if q > p)]
    return [(i, i + gap) for p, gap, side in rounds for i in range(size - gap) if i & p == side]


def sort_for_one_pass(rows: Array) -> list[Array]:
    """Ascending by `to_bits`. It fuses with the pass that reads it, and is redone for each."""
    bits = [to_bits(row) for row in rows_of(rows)]
    for i, j in _exchanges(len(bits)):
        bits[i], bits[j] = lax.min(bits[i], bits[j]), lax.max(bits[i], bits[j])
    return cut([to_float(row) for row in bits])


def sort_and_store(rows: Array) -> Array:
    """The same order, for many passes."""
    bits = to_bits(rows)
    if len(bits) == 1 or not on_cpu():  # XLA's own sort is ten times slower on a CPU
        return to_float(lax.sort(bits, dimension=0, is_stable=False))

    # Each turn ends by reading the next one's rows, or XLA would copy the array to keep them.
    def exchange(state: Any, places: Any) -> tuple[Any, None]:
        bits, first, second = state
        bits = lax.dynamic_update_index_in_dim(bits, lax.min(first, second), places[0], 0)
        bits = lax.dynamic_update_index_in_dim(bits, lax.max(first, second), places[1], 0)
        return (bits, *(lax.dynamic_index_in_dim(bits, places[k]) for k in (2, 3))), None

    pairs = np.array(_exchanges(len(bits)), np.uint32)
    start = (bits, bits[pairs[0, 0], None], bits[pairs[0, 1], None])
    return to_float(lax.scan(exchange, start, np.hstack([pairs, np.roll(pairs, -1, 0)]))[0][0])


def row_at(rows: Rows, index: Array) -> Array:
    """Each draw's own row. A gather would not vectorise."""
    found = rows[0]
    for place, row in enumerate(rows[1:], start=1):
        found = lax.select(index >= place, row, found)
    return found


def _choose(condition: Array, rows: Rows, others: Rows) -> list[Array]:
    return [lax.select(condition, *pair) for pair in zip(rows, others, strict=True)]


class Stack:
    """The `values` that are `kept`, with the last on top and zeros beneath the first.

    To move a stack takes a select for each place in it. So only its top moves with each push or
    pop, and the rest catches up after a run of seven, in three moves.
    """

    def __init__(self, values: Rows, kept: Rows) -> None:
        self._zero = jnp.zeros_like(values[0])
        self._rows: list[Array] = []
        for start in range(0, len(values), _RUN):
            self._push(values[start : start + _RUN], kept[start : start + _RUN])
        self._start_run()

    def _push(self, values: Rows, kept: Rows) -> None:
        run: list[Array] = []
        for value, keep in zip(values, kept, strict=True):
            run = _choose(keep, [value, *run], [*run, self._zero])
        rows = [*self._rows, *[self._zero] * len(run)]
        for shift, moves in _binary(kept if self._rows else []):
            rows = _choose(moves, [*[self._zero] * shift, *rows[:-shift]], rows)
        self._rows = cut([*map(lax.add, run, rows), *rows[len(run) :]])

    def _start_run(self) -> None:
        self._popped: list[Array] = []
        self._near = [*self._rows, self._zero, self._zero][: _RUN + 1]

    @property
    def under_top(self) -> Array:
        return self._near[1]

    def pop(self, where: Array) -> None:
        """Call it once for each of the `values`, from the last, and never fall behind `kept`."""
        self._near = _choose(where, self._near[1:], self._near[:-1])
        self._popped.append(where)
        if len(self._popped) == _RUN:
            rows = self._rows
            for shift, moves in _binary(self._popped):
                rows = _choose(moves, [*rows[shift:], *[self._zero] * shift], rows)
            self._rows = cut(rows[: max(len(rows) - _RUN + 1, 0)])
            self._start_run()


def _binary(flags: Rows) -> list[tuple[int, Array]]:
    """The number of true flags, as a mask for each binary digit."""
    count: Any = sum(flag.astype(jnp.int32) for flag in flags)
    return [(shift, (count & shift) != 0) for shift in _SHIFTS if shift <= len(flags)]
