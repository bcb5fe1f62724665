"""Independent random streams that are cheap on every back end, and what their numbers stand for.

All fading is made from `uniforms`. One above ½ is held less 1, as a small negative number, so that
a float resolves both tails.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hstc_jax._core.elementary import log
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import in_one_pass, materialised

SPARE_STREAM = 2**31 - 1  # one that no distribution's sampler reaches
SAFE_FOLD = "safe_fold"  # marks the one fold of a `cipher_key`, whose result is stored at once
_SINE_TERMS = {32: 7, 64: 12}  # by a float's bits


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


def _as_uniform(bits: Array, dtype: Any) -> Array:
    """With all the bits. JAX's own have 23 in float32, too few for outages below 1e-6."""
    width = jnp.finfo(dtype).bits
    return (lax.bitcast_convert_type(bits, f"int{width}").astype(dtype) + 0.5) * 2.0**-width


def uniforms(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Numbers between −½ and ½ that are never 0."""

    def drawn(shape: tuple[int, ...], key: Array) -> Array:
        return _as_uniform(jax.random.bits(key, shape, f"uint{jnp.finfo(dtype).bits}"), dtype)

    if not on_cpu() or jax.sharding.get_abstract_mesh().auto_axes:
        return drawn(shape, key)
    # A CPU draws the same numbers several times as fast in one row, which a mesh could not split.
    return materialised(functools.partial(drawn, (math.prod(shape),)), key).reshape(shape)


def uniforms_at(words: tuple[ArrayLike, ...], rows: int, dtype: Any) -> Array:
    """So many `rows` for each element of four `words` that broadcast.

    No number depends on how many others are drawn. This is three times as fast as `uniforms`,
    since it uses all four words that the cipher gives.
    """
    is_wide, rank = jnp.finfo(dtype).bits == 64, max(map(jnp.ndim, words))
    call = lax.broadcasted_iota(jnp.uint32, (-(-rows // (2 if is_wide else 4)), *[1] * rank), 0)
    *each, call = jnp.broadcast_arrays(*words, call)
    fold = jax.random.fold_in
    for _ in call.shape:
        fold = jax.vmap(fold)
    with jax.named_scope(SAFE_FOLD):
        bits = list(jnp.unstack(jax.random.key_data(fold(cipher_key(*each), call)), axis=-1))
    if is_wide:
        bits = [bits[i].astype(jnp.uint64) << 32 | bits[i + 1].astype(jnp.uint64) for i in (0, 2)]
    numbers = jnp.stack(in_one_pass([_as_uniform(x, dtype) for x in bits]), 1)
    return numbers.reshape(-1, *call.shape[1:])[:rows]


def exponential(uniform: Array) -> Array:
    """The quantile of mean 1, which is never 0."""
    deep, distance = uniform > 0, jnp.abs(uniform)
    rounded = 1 - distance
    # log1p by one log and what the rounding lost, which is cheaper than calling both.
    correction = jnp.where(deep, distance - (1 - rounded), 0)
    return correction - log(jnp.where(deep, rounded, distance))


def half_angle_sine(uniform: Array) -> Array:
    """sin(π·uniform), by Taylor's series. A CPU's own sine takes several times as long."""
    square = uniform * uniform
    total: Any = 0
    for power in range(2 * _SINE_TERMS[jnp.finfo(uniform.dtype).bits] - 1, 0, -2):
        total = math.pi**power / math.factorial(power) - total * square
    return total * uniform


def on_the_circle(uniform: Array, size: ArrayLike = 1.0) -> Array:
    """The complex number of this `size` at a `uniform` share of a turn."""
    sine, cosine = half_angle_sine(uniform), half_angle_sine(0.5 - jnp.abs(uniform))
    return lax.complex((1 - 2 * sine * sine) * size, 2 * sine * cosine * size)


def normal_at(numbers: Array, power: ArrayLike = 1.0) -> Array:
    """A complex normal of this mean `power`, from two uniforms on a first axis."""
    return on_the_circle(numbers[1], jnp.sqrt(exponential(numbers[0]) * power))


def unit_exponential(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    return exponential(uniforms(key, shape, like.dtype))


def complex_normal(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    return normal_at(uniforms(key, (2, *shape), like.dtype))
