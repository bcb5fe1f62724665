"""The falling side of a lower convex hull, kept in order as points are merged into it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide


class Point(NamedTuple):
    """`source` is the point's place in the two hulls that were merged, laid end to end."""

    load: Array
    cost: Array
    source: Array


class Hull(NamedTuple):
    """The first `size` points count, and their loads rise."""

    points: Point
    size: Array


class _Merging(NamedTuple):
    """How far each hull has been read, and the new one as a stack with its top two at hand."""

    first: Array
    second: Array
    stack: Hull
    top: Point
    under_top: Point


def _at(points: Point, place: Array) -> Point:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, 0, False), points)


def merge(
    first: Hull, second: Hull, moved: Callable[[Point], Point], hopeless: Callable[[Point], Array]
) -> tuple[Hull, Array]:
    """The hull of `first` and of `second` when `moved`, and whether it fitted with no thinning.

    This is Andrew's monotone chain. Each turn drops a point or takes one, so the time follows the
    hulls' sizes and not their capacity.
    """
    capacity = len(first.points.load)

    def turn(state: _Merging) -> _Merging:
        i, j, (stack, size), top, left = state
        own = _at(first.points, i)._replace(source=i)
        other = moved(_at(second.points, j))._replace(source=capacity + j)
        is_own = (j == second.size) | ((i < first.size) & (own.load <= other.load))
        point = jax.tree.map(lambda a, b: jnp.where(is_own, a, b), own, other)

        useful = (point.cost < jnp.where(size > 0, top.cost, jnp.inf)) & ~hopeless(point)
        # As a fraction of the chord, so that tiny loads and costs do not underflow in a product.
        along = divide(top.load - left.load, point.load - left.load)
        pop = useful & (size > 1) & (top.cost - left.cost > along * (point.cost - left.cost))
        stack = jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, size, 0), stack, point
        )
        size = jnp.where(pop, size - 1, jnp.where(useful, size + 1, size))
        i, j = jnp.where(~pop & is_own, i + 1, i), jnp.where(~pop & ~is_own, j + 1, j)
        return _Merging(i, j, Hull(stack, size), _at(stack, size - 1), _at(stack, size - 2))

    def unread(state: _Merging) -> Array:
        return (state.first < first.size) | (state.second < second.size)

    def thinned(x: Array) -> Array:
        return jnp.where(size <= capacity, x[:capacity], jnp.where(size % 2 > 0, x[::2], x[1::2]))

    zero, room = (
        jnp.zeros_like(first.size),
        jax.tree.map(lambda x: jnp.zeros_like(x, shape=2 * capacity), first.points),
    )
    start = _Merging(zero, zero, Hull(room, zero), _at(room, zero), _at(room, zero))
    stack, size = lax.while_loop(unread, turn, start).stack
    fits = size <= capacity
    return Hull(jax.tree.map(thinned, stack), jnp.where(fits, size, (size + 1) // 2)), fits
