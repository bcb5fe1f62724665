"""An estimated probability, and whether its trials were enough for its interval to be trusted.

The normal interval fails when a few trials carry the mean. Two signs show that: a small effective
sample size, (Σx)²/Σx², and a skewed mean. The rules here take NumPy and JAX arrays alike.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from hstc_jax._core.elementary import divide
from hstc_jax._core.intervals import Z95

# From here on, Wilson and Hilferty's quantile is within 1e-5.
_MANY = 200


@functools.cache
def _gamma_quantiles(probability: float) -> np.ndarray:
    from scipy.special import gammaincinv  # start-up that only a fit needs

    return gammaincinv(np.arange(_MANY), probability)


@jax.jit
def mean_and_limits(total: Array, count: Array) -> tuple[Array, Array, Array]:
    """The total over the true mean is gamma with shape `count`."""
    n = count.astype(total.dtype)

    def limit(probability: float, z: float) -> Array:
        exact = jnp.asarray(_gamma_quantiles(probability), n.dtype)[jnp.minimum(count, _MANY - 1)]
        approximate = n * (1 - 1 / (9 * n) + z / (3 * jnp.sqrt(n))) ** 3
        return divide(total, jnp.where(count < _MANY, exact, approximate))

    return divide(total, n), limit(0.975, Z95), limit(0.025, -Z95)


_LEAST_EFFECTIVE_TRIALS = 40
_MAX_SKEWNESS = 0.2  # Cochran's rule, n > 25·skewness², for the mean of n trials
_WIDENING = 3
RULE_OF_THREE = 3  # an event that n trials missed has a probability below 3/n, with 95% confidence
# By precision, the relative error of the CDFs that an estimate is made of.
ACCURACY = {"float32": 1e-4, "float64": 1e-10}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """An unbiased Monte Carlo estimate of a probability, with its error.

    Attributes:
        estimate: (...) the estimate. Near 1, it can pass 1 by its own error.
        stderr: (...) its standard error, which derivatives hold fixed.
        low: (...) the lower end of its 95% interval.
        high: (...) the upper end.
        undersampled: (...) whether too few trials carry the estimate. The interval is then wider
            than `stderr` suggests, and may still miss, so use more trials.
    """

    estimate: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    undersampled: Bool[Array, "*batch"] | bool = False


def effective_trials(mean: Any, stderr: Any, trials: Any) -> Any:
    """(Σx)²/Σx², which is 0 if every trial gave 0."""
    xp = mean.__array_namespace__()
    return xp.where(mean == 0, 0, 1 / (1 / trials + (stderr / xp.where(mean == 0, 1, mean)) ** 2))


def is_undersampled(mean: Any, stderr: Any, skewness: Any, trials: Any, rounding: Any) -> Any:
    """`skewness` is the mean's. A standard error below `rounding` tells nothing of the tail."""
    xp, effective = mean.__array_namespace__(), effective_trials(mean, stderr, trials)
    # Trials that miss a long tail look less skewed than they are. So where a log-normal
    # distribution of their spread would be twice past the limit, they must be twice within it.
    spread = xp.sqrt(xp.maximum(trials / xp.maximum(effective, 1) - 1, 0))
    is_wide = spread**3 + 3 * spread > 2 * _MAX_SKEWNESS * trials**0.5
    is_symmetric = xp.where(is_wide, 2 * abs(skewness), abs(skewness)) <= _MAX_SKEWNESS
    return (stderr > rounding) & ((effective < _LEAST_EFFECTIVE_TRIALS) | ~is_symmetric)


def half_width(mean: Any, stderr: Any, undersampled: Any, accuracy: Any) -> Any:
    xp = mean.__array_namespace__()
    return xp.hypot(Z95 * xp.where(undersampled, _WIDENING * stderr, stderr), accuracy * mean)
