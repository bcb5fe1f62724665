"""Random keys that depend on the seed and the trial's index, and on nothing else."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class TrialKeys(NamedTuple):
    """Keys for a block of trials. Different `stream` numbers give independent keys."""

    seed: Array
    trials: Array

    def for_one_draw(self, stream: int) -> Array:
        """Threefry-4x32 keys, several times as fast on a CPU as JAX's default.

        Threefry is a cipher, so distinct key words are independent streams with no hashing.
        Never split these: XLA's CPU compiler fuses the split into code that does not finish.
        (Philox is as fast, but JAX 0.10 cannot compile it inside `shard_map`.)
        """
        words = jnp.broadcast_arrays(self.seed, self.trials, jnp.uint32(stream), jnp.uint32(0))
        return jax.random.wrap_key_data(jnp.stack(words, -1), impl="threefry4x32")

    def splittable(self, stream: int) -> Array:
        """Ordinary keys. They need `jax_threefry_partitionable` pinned, as `run` does."""
        root = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), stream)
        return jax.vmap(jax.random.fold_in, (None, 0))(root, self.trials)
