"""Run a function of many draws over any leading axes, in blocks that suit the device."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.platform import memory_limit, on_cpu

# Not a power of two: rows 4096 bytes apart would all fall in the same cache sets.
_CPU_BLOCK = 31 * 32
_MOST_NUMBERS = 2**27  # in an accelerator's block. Its arrays must stay within 32-bit indices.
_BYTES_PER_NUMBER = 128  # of the device's memory: sixteen working copies, in float64

SHORT_LOOPS = "short_loops"


def short_loops() -> Any:
    """A context or decorator for loops whose length depends on the data, but never runs away.

    A sweep starts with a small block if a trial has any other loop of unknown length.
    """
    return jax.named_scope(SHORT_LOOPS)


def is_small(size: Any, most: int) -> bool:
    """Whether a batch's `size` is `most` or less. A symbolic one is never cut up, as if it had."""
    return jax.export.is_symbolic_dim(size) or size <= most


def known_size(what: str, size: Any) -> int:
    if jax.export.is_symbolic_dim(size):
        raise ValueError(f"{what} cannot be exported with a symbolic batch size; give a fixed one")
    return size


def accelerator_numbers() -> int:
    """How many a block may hold. It is a power of two, so like devices compile alike."""
    fits = memory_limit() // _BYTES_PER_NUMBER
    return min(2 ** (fits.bit_length() - 1), _MOST_NUMBERS)


def block_size(width: int) -> int:
    """Batch elements to work on at once, when each holds `width` numbers."""
    if on_cpu():
        fits = max(1, 2**18 // width)
        odd_number_of_vectors = fits - (fits - 8) % 16
        return min(_CPU_BLOCK, odd_number_of_vectors if fits > 8 else fits)
    return max(1, accelerator_numbers() // width)


def flatten(array: Array, batch: tuple[int, ...], core_dims: int = 0) -> Array:
    """Broadcast the leading axes of `array` to `batch` and merge them into one."""
    core = array.shape[array.ndim - core_dims :]
    return jnp.broadcast_to(array, batch + core).reshape((math.prod(batch), *core))


def unflatten(tree: Any, batch: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), tree)


def map_blocks(kernel: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """`kernel(*arguments)`, computed `size` rows at a time. Reverse mode can pass through.

    Any array but the first may have one row that stands for all.
    """
    rows = jax.tree.leaves(arguments)[0].shape[0]

    def part_of(start: Any, count: int, x: Array) -> Array:
        if x.shape[0] == 1:
            return jnp.broadcast_to(x, (count, *x.shape[1:]))
        return x if count == rows else lax.dynamic_slice_in_dim(x, start, count)

    if rows != 0 and is_small(rows, size):
        return kernel(*jax.tree.map(partial(part_of, 0, rows), arguments))
    kernel = jax.jit(kernel)  # traced once, for its shapes and for the loop
    block = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), arguments)
    shapes = jax.eval_shape(kernel, *block)
    like = jax.tree.leaves(arguments)[0]  # inside shard_map, results vary by device as it does
    results = jax.tree.map(lambda x: jnp.zeros_like(like, x.dtype, (rows, *x.shape[1:])), shapes)
    if rows == 0:
        return results

    def fill(index: Array, results: Any) -> Any:
        # The last block overlaps the one before it, which spares padding a copy of the input.
        start = jnp.minimum(index * size, rows - size)
        part = kernel(*jax.tree.map(partial(part_of, start, size), arguments))
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, start, 0), results, part
        )

    return lax.fori_loop(0, -(-rows // size), fill, results)


def search_blocks(kernel: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """`map_blocks` for a discrete search: no gradient, and `vmap` just lengthens the batch.

    A plain `vmap` would put the new axis outside the kernel's loops and undo its layout. But
    where the compiler spreads that axis over devices, cutting it into blocks would gather it.
    """
    if jax.sharding.get_abstract_mesh().auto_axes:
        return map_blocks(kernel, size, *lax.stop_gradient(arguments))

    @jax.custom_batching.custom_vmap
    def run(*arguments: Any) -> Any:
        return map_blocks(kernel, size, *arguments)

    @run.def_vmap
    def merge_axis(length: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        arguments = jax.tree.map(
            lambda x, has_axis: x if has_axis else x[None], arguments, tuple(mapped)
        )
        batch = (length, jax.tree.leaves(arguments)[0].shape[1])
        results = run(*jax.tree.map(lambda x: flatten(x, batch, x.ndim - 2), arguments))
        return unflatten(results, batch), jax.tree.map(lambda _: True, results)

    return run(*lax.stop_gradient(arguments))


# Run a search, which is written for one draw and has loops of its own, on many draws.
#
# An accelerator takes the draws side by side, under `vmap`, where each waits for the slowest. A CPU
# can also take them in turn, which compiles in half the time. That choice is made here alone.


_LANES = 2**14
_STEPS_PER_TURN = 32


def _can_take_turns() -> bool:
    """A mesh's compiler may be splitting the draws, and would have to gather them."""
    return on_cpu() and not jax.sharding.get_abstract_mesh().auto_axes


def each_row(function: Callable[..., Any], *rows: Any) -> Any:
    """`vmap` for a function with loops, whose rows take turns on a CPU."""
    if _can_take_turns():
        return lax.map(lambda row: function(*row), rows)
    return jax.vmap(function)(*rows)


def each_search(search: Callable[..., Any], width: int, *rows: Any, together: bool = False) -> Any:
    """`search` on each row, for which it holds about `width` numbers. It has no derivative.

    With `together`, even a CPU takes a block of rows side by side.
    """
    on_block = jax.vmap(search) if together else partial(each_row, search)
    return search_blocks(on_block, block_size(width), *rows)


def until_finished(
    step: Callable[[Any, Any], Any], running: Callable[[Any, Any], Array], fixed: Any, state: Any
) -> Any:
    """Apply `step(fixed, state)` to each row while it is `running`, for rows of unequal length.

    Most end within one turn of all side by side, so `step` must leave a finished row as it is.
    A CPU then finishes the others one by one. An accelerator gives each turn to the first few.
    """

    def unfinished(state: Any) -> Array:
        return jax.vmap(running)(fixed, state)

    def side_by_side(fixed: Any, state: Any) -> Any:
        return lax.fori_loop(0, _STEPS_PER_TURN, lambda _, x: jax.vmap(step)(fixed, x), state)

    def alone(fixed: Any, state: Any) -> Any:
        return lax.while_loop(partial(running, fixed), partial(step, fixed), state)

    def moved_on(advance: Callable[[Any, Any], Any], chosen: Array, state: Any) -> Any:
        advanced = advance(*jax.tree.map(lambda x: x[chosen], (fixed, state)))
        return jax.tree.map(lambda x, new: x.at[chosen].set(new), state, advanced)

    def turn(state: Any) -> Any:
        if is_small(rows, _LANES):
            return side_by_side(fixed, state)
        # Spare lanes repeat row 0, and so write back the same values.
        return moved_on(side_by_side, jnp.nonzero(unfinished(state), size=_LANES)[0], state)

    rows = jax.tree.leaves(state)[0].shape[0]
    if not _can_take_turns():
        return lax.while_loop(lambda state: unfinished(state).any(), turn, state)
    state = side_by_side(fixed, state)
    left = unfinished(state)
    queue = jnp.argsort(~left)
    return lax.fori_loop(0, left.sum(), lambda i, state: moved_on(alone, queue[i], state), state)
