"""Independent random streams that are cheap on every back end."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hstc_jax._core.elementary import log
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import materialised

SPARE_STREAM = 2**31 - 1  # one that no distribution's sampler reaches


def cipher_key(*words: ArrayLike) -> Array:
    """Threefry-4x32 keys from four words: several times as fast on a CPU as JAX's default.

    Threefry is a cipher, so distinct words give independent streams with no hashing.
    Never split these: XLA's CPU compiler fuses the split into code that does not finish.
    (Philox is as fast, but JAX 0.10 cannot compile it inside `shard_map`.)
    """
    data = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(w, jnp.uint32) for w in words)), -1)
    return jax.random.wrap_key_data(data, impl="threefry4x32")


class Streams:
    """Numbered keys that all come from one of the caller's."""

    def __init__(self, key: Array) -> None:
        self._words = lax.optimization_barrier(jax.random.bits(key, (3,), jnp.uint32))

    def __getitem__(self, number: Array | int) -> Array:
        return cipher_key(*self._words, np.uint32(number) if isinstance(number, int) else number)


def unit_exponential(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Exponential draws of mean 1 that are never 0 and resolve deep fades.

    `jax.random.exponential` has 23 bits in float32: it returns 0, an absent user, once in
    8 million draws, and is too coarse for outages below 1e-6. This uses all 32.
    """
    width = jnp.finfo(like.dtype).bits
    bits = jax.random.bits(key, shape, f"uint{width}")
    deep = (bits & 1) == 0
    # The distance from the nearer end of (0, 1) keeps its precision in both tails.
    distance = ((bits >> 1).astype(f"int{width}").astype(like.dtype) + 0.5) * 2.0**-width
    rounded = 1 - distance
    # log1p by one log and a first-order correction, which is cheaper than calling both.
    correction = jnp.where(deep, (distance - (1 - rounded)) / rounded, 0)
    return correction - log(jnp.where(deep, rounded, distance))


def unit_phase(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Complex numbers of size 1 with a uniform phase."""
    angle = jax.random.uniform(key, shape, like.dtype) * math.tau
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def complex_normal(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Complex normal draws of power 1 that resolve deep fades."""
    size, phase = (
        jnp.sqrt(unit_exponential(key, shape, like)),
        unit_phase(Streams(key)[0], shape, like),
    )
    return lax.complex(size * phase.real, size * phase.imag)


def is_quicker_in_one_row() -> bool:
    """A CPU draws the same numbers several times as fast so, but a mesh could not split them."""
    return on_cpu() and not jax.sharding.get_abstract_mesh().auto_axes


def in_one_row(draw: Any, key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """`draw(key, shape, like)`, stored before it is reshaped."""
    if len(shape) == 1 or not is_quicker_in_one_row():
        return draw(key, shape, like)
    return materialised(lambda key: draw(key, (math.prod(shape),), like), key).reshape(shape)
