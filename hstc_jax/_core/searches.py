"""Run a search, which is written for one draw and has loops of its own, on many draws.

An accelerator takes the draws side by side, under `vmap`, where each waits for the slowest. A CPU
can also take them in turn, which compiles in half the time. That choice is made here alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, is_small, search_blocks
from hstc_jax._core.platform import on_cpu

_LANES = 2**14
_STEPS_A_TURN = 32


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
        return lax.fori_loop(0, _STEPS_A_TURN, lambda _, x: jax.vmap(step)(fixed, x), state)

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
