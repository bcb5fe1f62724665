"""Run many searches of very unequal length side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.compiler import each_search, tiled
from hstc_jax._core.platform import on_cpu

_CPU_LANES = 64
_ACCELERATOR_LANES = 16384
_STEPS_A_TURN = 12


def run_in_lanes(
    step: Callable[[Any, Any], Any], running: Callable[[Any, Any], Array], fixed: Any, state: Any
) -> Any:
    """Apply `step(fixed, state)` to each row until it stops `running`.

    `vmap` of a `while_loop` makes every row wait for the slowest. A CPU takes the rows in turn.
    Elsewhere a fixed number of lanes takes up whichever are unfinished, so `step` must leave a
    finished row as it is.
    """

    def alone(fixed: Any, state: Any) -> Any:
        return lax.while_loop(partial(running, fixed), partial(step, fixed), state)

    return each_search(alone, fixed, state, together=partial(_side_by_side, step, running))


def _side_by_side(
    step: Callable[[Any, Any], Any], running: Callable[[Any, Any], Array], fixed: Any, state: Any
) -> Any:
    rows = jax.tree.leaves(state)[0].shape[0]
    lanes = _CPU_LANES if on_cpu() else _ACCELERATOR_LANES

    def unfinished(state: Any) -> Array:
        return jax.vmap(running)(fixed, state)

    def advance(fixed: Any, state: Any) -> Any:
        return lax.fori_loop(0, _STEPS_A_TURN, lambda _, s: jax.vmap(step)(fixed, s), state)

    def turn(state: Any) -> Any:
        if rows <= lanes:
            return advance(fixed, state)
        # Spare lanes repeat row 0, and so write back the same values.
        (chosen,) = jnp.nonzero(unfinished(state), size=lanes, fill_value=0)
        advanced = advance(*jax.tree.map(lambda x: x[chosen], (fixed, state)))
        return jax.tree.map(lambda x, new: x.at[chosen].set(new), state, advanced)

    return lax.while_loop(lambda state: tiled(unfinished(state)).any(), turn, state)
