"""The CDF of a link's gain as a table, for an integral that reads it at many points.

It holds log F at nodes that are even in asinh((log y − centre)/spread). They crowd where the law
has its mass, and thin out where F is a power of y. A polynomial through the nearest gives the rest.
"""

import itertools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._model.links import Link
from hstc_jax.cdi._interference import gain_cdf, interferers_of
from hstc_jax.channel._gain import usable_gain

# Bits -> the nodes, those that one polynomial passes through, and what is negligible beside 1.
_RULES = {32: (128, 6, 1e-7), 64: (384, 8, 1e-13)}


def _asinh(x: Array) -> Array:
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    return sign * log1p(sign * x + divide(x * x, 1 + jnp.sqrt(1 + x * x)))


class Scales(NamedTuple):
    """Of one law, whose values begin at `start` in the table. All but `spread` are logs of gains.

    `spread` is twice its standard deviation over its mean, or 1 if that is less. Below the `bottom`
    F is a power of this `order`, and above the `top` it is 1.
    """

    start: Array
    bottom: Array
    centre: Array
    top: Array
    spread: Array
    order: Array

    def _warped(self, log_gain: Array) -> Array:
        return _asinh(divide(log_gain - self.centre, self.spread))


class Table(NamedTuple):
    log_cdf: Array
    scales: Scales

    @classmethod
    def of(cls, link: Link) -> Self:
        """Its `scales` have the shape of the link's laws, so a grid of powers shares the values."""
        gain, interferers = usable_gain(link.fading)[0], interferers_of(link.interference)
        loss = 1 if interferers is None else 1 + interferers.mean.sum(-1)
        shape = jnp.broadcast_shapes(gain.b0.shape, jnp.shape(loss))
        order = jnp.broadcast_to(
            jnp.ones_like(gain.b0) if gain.order is None else gain.order, shape
        )
        gain, loss = jax.tree.map(
            lambda x: jnp.broadcast_to(x, shape), lax.stop_gradient((gain, loss))
        )
        count, _, negligible = _RULES[jnp.finfo(order.dtype).bits]

        zero = jnp.zeros_like(order)
        mean, variance = jax.jvp(lambda tilt: gain.tilted(tilt)[0].mean, (zero,), (zero + 1,))
        deviation, loss = jnp.sqrt(variance), loss.astype(zero.dtype)
        scales = Scales(
            count * jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape),
            log(negligible * divide(gain.b0**2, mean * loss)),
            log(divide(mean, loss)),
            log(mean + 8 * deviation - math.log(negligible) * gain.tail_length),
            jnp.minimum(divide(2 * deviation, mean), 1),
            order,
        )
        first, last = (scales._warped(x)[None] for x in (scales.bottom, scales.top))
        nodes = lax.broadcasted_iota(zero.dtype, (count, *shape), 0) * (1 / (count - 1))
        growth = exp(first + (last - first) * nodes)
        points = exp(scales.centre[None] + scales.spread[None] * 0.5 * (growth - divide(1, growth)))
        log_cdf = log(jnp.maximum(gain_cdf(link, points), 4 * jnp.finfo(zero.dtype).tiny))
        return cls(jnp.moveaxis(log_cdf, 0, -1).ravel(), scales)

    def at(self, log_gain: Array) -> tuple[Array, Array]:
        """log F and about how wrong it is, where the `scales` are those of one law."""
        scales, (count, degree, _) = self.scales, _RULES[jnp.finfo(log_gain.dtype).bits]
        first, last = map(scales._warped, (scales.bottom, scales.top))
        inside = jnp.clip(log_gain, scales.bottom, scales.top)
        place = (scales._warped(inside) - first) * divide(count - 1, last - first)
        base = jnp.clip(place.astype(jnp.int32) - (degree // 2 - 1), 0, count - degree)
        x = place - base.astype(place.dtype)
        values = [self.log_cdf[scales.start + base + i] for i in range(degree)]
        for span in range(1, degree):  # Neville's scheme
            pairs = list(itertools.pairwise(values))
            values = [a + (b - a) * ((x - i) * (1 / span)) for i, (a, b) in enumerate(pairs)]
        below = scales.order * jnp.minimum(log_gain - scales.bottom, 0)
        return values[0] + below, jnp.minimum(*(jnp.abs(values[0] - y) for y in pairs[0]))
