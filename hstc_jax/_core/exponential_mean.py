"""The mean of exponential samples, with its exact 95% interval."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.elementary import divide
from hstc_jax._core.intervals import Z95

# From here on, Wilson and Hilferty's quantile is within 1e-5.
_MANY = 200


@functools.cache
def _gamma_quantiles(chance: float) -> np.ndarray:
    from scipy.special import gammaincinv  # start-up that only a fit needs

    return gammaincinv(np.arange(_MANY), chance)


@jax.jit
def mean_and_limits(total: Array, count: Array) -> tuple[Array, Array, Array]:
    """The total over the true mean is gamma with shape `count`."""
    n = count.astype(total.dtype)

    def limit(chance: float, z: float) -> Array:
        exact = jnp.asarray(_gamma_quantiles(chance), n.dtype)[jnp.minimum(count, _MANY - 1)]
        approximate = n * (1 - 1 / (9 * n) + z / (3 * jnp.sqrt(n))) ** 3
        return divide(total, jnp.where(count < _MANY, exact, approximate))

    return divide(total, n), limit(0.975, Z95), limit(0.025, -Z95)
