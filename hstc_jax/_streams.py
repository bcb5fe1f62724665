"""Independent random streams that are cheap on every back end."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def cipher_key(*words: Array | int) -> Array:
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
        return cipher_key(*self._words, number)
