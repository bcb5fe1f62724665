"""The step of alternating optimisation: one position's best λ, with the others held."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide, log1p
from hstc_jax.cdi._cost import Positions, places, sum_before

_MAX_NEWTON_STEPS = 300  # far below the zero a step doubles λ, and float32 spans 2^254


class Coordinate(NamedTuple):
    """The terms of the cost that depend on x = λ·`growth` of one position.

    They are g·x + log(1 + `earlier`/x) + Σ log(1 + x/`later`), with `later` inf where it is not.
    """

    sinr: Array
    growth: Array
    earlier: Array
    later: Array

    def cost(self, lam: Array) -> Array:
        x = lam * self.growth
        return self.sinr * x + log1p(divide(self.earlier, x)) + log1p(divide(x, self.later)).sum()

    def zero_of_h(self, low: Array, start: Array, high: Array) -> Array:
        """The λ in [low, high] nearest to the zero of h = −d cost/dλ.

        −λ·h is concave and rises with λ, so after its first step Newton's method only climbs.
        """
        tolerance = jnp.sqrt(jnp.finfo(start.dtype).eps)

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            lam, _, left = state
            x = lam * self.growth
            own, parts = divide(self.earlier, x + self.earlier), divide(x, x + self.later)
            value = self.sinr * x + parts.sum() - own
            slope = self.sinr * x + (parts * (1 - parts)).sum() + own * divide(x, x + self.earlier)
            new = lam - lam * divide(value, slope)
            new = jnp.where(new > low, jnp.minimum(new, high), low)
            return new, jnp.abs(new - lam) > tolerance * lam, left - 1

        first = (start, jnp.ones_like(start, bool), jnp.int32(_MAX_NEWTON_STEPS))
        return lax.while_loop(lambda state: state[1] & (state[2] > 0), improve, first)[0]


def coordinate(lam: Array, where: Positions, k: Array) -> Coordinate:
    index = places(lam)
    share = jnp.where(index == k, 0, lam * where.growth)
    before = sum_before(share)
    later = jnp.where(where.used & (index > k), before + divide(share, where.ratio), jnp.inf)
    return Coordinate(where.sinr, where.growth[k], where.ratio * before[k], later)
