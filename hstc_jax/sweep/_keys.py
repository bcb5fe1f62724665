"""Random keys that depend on the seed and the trial's index, and on nothing else."""

from typing import NamedTuple

import jax
from jax import Array

from hstc_jax._streams import cipher_key


class TrialKeys(NamedTuple):
    """Keys for a block of trials. Different `stream` numbers give independent keys."""

    seed: Array
    trials: Array

    def for_one_draw(self, stream: int) -> Array:
        """Fast keys that must not be split."""
        return cipher_key(self.seed, self.trials, stream, 0)

    def splittable(self, stream: int) -> Array:
        """Ordinary keys. They need `jax_threefry_partitionable` pinned, as `run` does."""
        root = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), stream)
        return jax.vmap(jax.random.fold_in, (None, 0))(root, self.trials)
