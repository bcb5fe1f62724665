"""Bisection in a fixed number of steps, for every element of a batch at once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def bisected(
    is_too_small: Callable[[Array], Array],
    low: Array,
    high: Array,
    steps: int,
    between: Callable[[Array, Array], Array] = lambda low, high: (low + high) / 2,
) -> Array:
    """The last point that `is_too_small`, or `low` if none is."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        rises = is_too_small(middle := between(*bracket))
        return jnp.where(rises, middle, bracket[0]), jnp.where(rises, bracket[1], middle)

    return lax.fori_loop(0, steps, halve, (low, high))[0]
