"""Random keys that depend on the seed and the trial's index, and on nothing else."""

from typing import NamedTuple

import jax
from jax import Array

from hstc_jax._core.streams import cipher_key

# The keys that `draw` and `trial` get as their first argument.
DRAW_STREAM, TRIAL_STREAM = 2**31 - 2, 2**31 - 1


class Streams(NamedTuple):
    """Keys for one trial, or for each of a block. Different `stream` numbers are independent."""

    seed: Array
    trials: Array

    def key(self, stream: int) -> Array:
        """An ordinary key."""
        root = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), stream)
        if self.trials.ndim == 0:
            return jax.random.fold_in(root, self.trials)
        return jax.vmap(jax.random.fold_in, (None, 0))(root, self.trials)

    def fast_key(self, stream: int) -> Array:
        """A key for one draw, several times as fast on a CPU. It must not be split."""
        return cipher_key(self.seed, self.trials, stream, 0)
