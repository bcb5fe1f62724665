"""A codeword over B independent fading blocks, which is decoded if their mean capacity suffices.

With x = ln(1 + SNR) for each block, it fails if Σx is below t = B·R·ln 2.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import map_batch
from hstc_jax._core.blocks import block_size, flatten, known_size, map_blocks, unflatten
from hstc_jax._core.elementary import LN2, divide, exp, expm1, log, log1p

_MIN_CELLS, _CELLS_PER_BLOCK = 1024, 64
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-3, 1e-15


def _gain_at(nats: Array, scale: Array) -> Array:
    """The gain that gives a link of this power `scale` so many `nats`."""
    return divide(expm1(jnp.minimum(nats, 0.9 * LN2 * jnp.finfo(nats.dtype).maxexp)), scale)


def link_outage(distribution: Any, power: Array, rate: Array, blocks: int) -> Array:
    """The outage of one link, by convolution. NaN where the grid is too coarse for the fading."""
    cells = max(_MIN_CELLS, _CELLS_PER_BLOCK * blocks)

    def one(power: Array, rate: Array, leaves: list[Array]) -> Array:
        own = jax.tree.unflatten(structure, leaves) if leaves else distribution
        half_cell = rate * (blocks * LN2 / (2 * cells))
        nats = jnp.arange(1, 2 * cells + 1, dtype=rate.dtype) * half_cell
        cdf = jnp.pad(own.cdf(_gain_at(nats, power)), (1, 0))
        coarse, middle, fine = (_on_a_lattice(cdf[::stride], blocks) for stride in (4, 2, 1))
        # Richardson's extrapolation, twice: the error is a series in the square of the cell.
        rough, better = middle + (middle - coarse) * (1 / 3), fine + (fine - middle) * (1 / 3)
        found = jnp.clip(better + (better - rough) * (1 / 15), 0, 1)
        trusted = jnp.abs(better - rough) <= _RELATIVE_ERROR * found + _ABSOLUTE_ERROR
        return jnp.where(trusted, found, jnp.nan)

    batch = jnp.broadcast_shapes(power.shape, rate.shape, distribution.shape)
    leaves, structure = jax.tree.flatten(distribution if distribution.shape else None)
    rows = map_batch(lambda x: flatten(x, batch), (power, rate, leaves))
    known_size("an outage over blocks", math.prod(batch))
    each = jax.checkpoint(jax.vmap(one))
    return unflatten(map_blocks(each, block_size(256 * cells), *rows), batch)


def _on_a_lattice(cdf: Array, blocks: int) -> Array:
    """All blocks but the last stand at the middles of their cells, and the last has its own CDF.

    `cdf` is at every half cell from 0 to t. Every term is positive, so rare outages stay accurate.
    """
    masses = jnp.diff(cdf[::2])

    def added(first: Array, second: Array) -> Array:
        return jnp.convolve(first, second, precision=lax.Precision.HIGHEST)[: len(masses)]

    total = masses
    for bit in f"{blocks - 1:b}"[1:]:
        total = added(total, total) if bit == "0" else added(added(total, total), masses)
    left = cdf[len(cdf) - blocks :: -2][: len(masses)]
    return (total[: len(left)] * left).sum()


def failure_probability(spacings: Array, cdf: Any, snr: Array, heard: Array, rate: Array) -> Array:
    """An unbiased estimate that a user misses its `rate`, if it hears this noise and interference.

    Blocks are on the first axis, `cdf` is that of its SNR, and `snr` is a draw from it. B + 1
    exponential `spacings` make a second draw, even over the region Σx < t, which is how rare
    failures fall. Each counts f/(f + q), where f is the true density there and q the even one.
    """
    blocks, total = len(snr), len(snr) * LN2 * rate
    even = spacings[1:] * divide(total, spacings.sum(0))[None]
    log_even = math.lgamma(blocks + 1) - blocks * log(total)

    def weight(nats: Array) -> Array:
        at = functools.partial(_gain_at, scale=divide(1, heard))
        density = jax.jvp(lambda x: cdf(at(x)), (nats,), (jnp.ones_like(nats),))[1]
        log_density = log(jnp.maximum(density, 0)).sum(0)
        return divide(1, 1 + exp(log_even - log_density))

    plain = log1p(divide(snr, heard))
    return weight(even) + jnp.where(plain.sum(0) < total, weight(plain), 0)
