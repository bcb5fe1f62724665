"""−log P(first hop succeeds) for one choice of groups, in the form that optimisers want.

Arrays hold a fixed number of positions, and the first `num_used` count. So K can be traced,
and one compilation serves every K.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax._core.elementary import LN2, divide, exp, log1p
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.shannon import required_snr

_FEW = 4


class Positions(NamedTuple):
    """`growth[k]` is (1 + g)^(K−k): how much B_K grows with the λ in position k."""

    sinr: Array
    num_used: Array
    used: Bool[Array, " positions"]
    growth: Float[Array, " positions"]

    @property
    def ratio(self) -> Array:
        """g/(1 + g)."""
        return divide(self.sinr, 1 + self.sinr)


def positions(rate: Array, count: Array, size: int) -> Positions:
    after = count - 1 - jnp.arange(size, dtype=jnp.int32)
    growth = exp(LN2 * rate * jnp.maximum(after, 0).astype(rate.dtype))
    return Positions(required_snr(rate), count, after >= 0, growth)


def places(values: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, values.shape, 0)


def sum_before(values: Float[Array, " positions"]) -> Float[Array, " positions"]:
    """Shifted and then summed: subtracting a large entry from a total would lose the small ones."""
    if len(values) <= _FEW or not on_cpu():
        return lax.cumsum(jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]]))
    # On a CPU, `cumsum` adds up each entry's terms afresh, but a loop takes longer to compile.
    return lax.scan(lambda total, x: (total + x, total), jnp.zeros_like(values[0]), values)[1]


def cost(lam: Float[Array, " positions"], where: Positions) -> Array:
    """g·B_K + Σ log(1 + g·B_{k−1}/λ_k). It is convex in log λ."""
    share = jnp.where(where.used, lam, 1) * where.growth
    interference = where.ratio * divide(sum_before(share), share)
    return jnp.where(where.used, where.sinr * share + log1p(interference), 0).sum()


def slopes(lam: Float[Array, " positions"], where: Positions) -> tuple[Array, Array]:
    """For each k, the slope in B_k of the cost's later terms, and 1/(λ_k + g·B_{k−1}).

    Together they are the slope in λ_k of the cost plus Σ log λ, which is concave.
    """
    share, ratio = jnp.where(where.used, lam, 1) * where.growth, where.ratio
    own = jnp.where(where.used, divide(1, share + ratio * sum_before(share)), 0)
    return where.growth * (where.sinr + ratio * sum_before(own[::-1])[::-1]), where.growth * own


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
