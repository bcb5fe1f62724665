"""The minimum of a smooth function of three parameters in a box, by BFGS in a trust region.

An optimiser with a line search compiles the function a second time for it, and that is most of
what a first fit waits for. Here each turn evaluates it once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide

_MAX_TURNS = 150
_PATIENCE = 8


class _Search(NamedTuple):
    best: Array
    loss: Array
    slope: Array
    trial: Array
    hessian: Array
    radius: Array
    stalled: Array
    turns: Array


def _updated(hessian: Array, step: Array, rise: Array) -> Array:
    """Powell's damped BFGS update, which stays positive definite where the function is not."""
    expected = (hessian * step[None]).sum(1)
    assumed, seen = (expected * step).sum(), (rise * step).sum()
    trust = jnp.where(seen < 0.2 * assumed, divide(0.8 * assumed, assumed - seen), 1)
    rise = trust * rise + (1 - trust) * expected
    gained = jnp.outer(rise, divide(rise, jnp.maximum(seen, 0.2 * assumed)))
    new = hessian + gained - jnp.outer(expected, divide(expected, assumed))
    return jnp.where(jnp.isfinite(new).all(), new, hessian)


def _newton_step(slope: Array, hessian: Array, free: Array) -> Array:
    """In the `free` parameters, by Cramer's rule. Rounding must not make the matrix singular."""
    own = jnp.eye(3, dtype=bool)
    scale = jnp.where(free, lax.rsqrt(jnp.abs(jnp.where(own, hessian, 0).sum(0))), 0)
    diagonal = 1 + 8 * jnp.finfo(slope.dtype).eps
    matrix = jnp.where(own, diagonal, hessian * jnp.outer(scale, scale))
    cofactors = jnp.cross(jnp.roll(matrix, -1, 0), jnp.roll(matrix, -2, 0))
    determinant = jnp.abs((matrix[0] * cofactors[0]).sum())
    return -scale * divide((cofactors * (scale * slope)[None]).sum(1), determinant)


def minimise(
    loss: Callable[[Array], Array],
    start: Array,
    box: tuple[Array, Array],
    enough: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """The best parameters and their loss, once several turns have gained less than `enough`.

    A search that is not `wanted` takes no turn.
    """

    def turn(old: _Search) -> _Search:
        value, gradient = jax.value_and_grad(loss)(old.trial)
        moved, better = old.trial - old.best, value < old.loss
        hessian = _updated(old.hessian, moved, gradient - old.slope)
        pairs = zip((old.trial, value, gradient), old[:3], strict=True)
        best, least, slope = (jnp.where(better, *pair) for pair in pairs)
        radius = jnp.where(better, jnp.minimum(3 * old.radius, 1), 0.4 * jnp.abs(moved).max())
        step = _newton_step(slope, hessian, jnp.where(slope > 0, best > box[0], best < box[1]))
        trial = jnp.clip(best + step * jnp.fmin(divide(radius, jnp.abs(step).max()), 1), *box)
        stalled = jnp.where(least < old.loss - enough, 0, old.stalled + 1)
        return _Search(best, least, slope, trial, hessian, radius, stalled, old.turns + 1)

    one, none = jnp.ones_like(start[0]), jnp.zeros_like(start[0], jnp.int32)
    hessian = 0.1 * one * jnp.eye(3, dtype=start.dtype)
    first = _Search(
        start,
        jnp.inf * one,
        0 * start,
        start,
        hessian,
        one,
        jnp.where(wanted, none, _PATIENCE),
        none,
    )
    end = lax.while_loop(lambda s: (s.stalled < _PATIENCE) & (s.turns < _MAX_TURNS), turn, first)
    return end.best, end.loss
