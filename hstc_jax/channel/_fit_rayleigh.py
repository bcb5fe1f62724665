"""A mean SNR from samples."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from hstc_jax._arguments import Values, per_user
from hstc_jax._conversion import evaluated, float_dtype, is_traced
from hstc_jax._domains import SNR
from hstc_jax._elementary import divide
from hstc_jax._intervals import Z95
from hstc_jax._kernels import kernel

# From here on, Wilson and Hilferty's quantile is within 1e-5.
_MANY = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeanSnrFit:
    """The estimate, its 95% interval, and the number of samples behind it."""

    mean_snr: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    samples: Int[Array, "*batch"]


def fit_mean_snr(snr: Values) -> MeanSnrFit:
    """The maximum-likelihood mean of linear SNRs, with samples on the last axis.

    The interval is exact for independent Rayleigh samples. A 0 or a masked entry is padding.
    """
    fit = _fit(per_user("snr", snr, float_dtype(snr), SNR, keep_tiny=True))
    if not is_traced(fit.samples) and not evaluated(lambda x: x.all(), fit.samples):
        raise ValueError("snr needs one positive sample or more in every row")
    return fit


@kernel(1)
def _fit(snr: Array) -> MeanSnrFit:
    total = jnp.where(SNR.holds(snr).all(-1), snr.sum(-1), jnp.nan)
    return from_totals(total, (snr > 0).sum(-1, dtype=jnp.int32))


@functools.cache
def _gamma_quantiles(chance: float) -> np.ndarray:
    from scipy.special import gammaincinv  # start-up that only a fit needs

    return gammaincinv(np.arange(_MANY), chance)


@jax.jit
def from_totals(total: Array, count: Array) -> MeanSnrFit:
    """The total over the true mean is gamma with shape `count`."""
    n = count.astype(total.dtype)

    def limit(chance: float, z: float) -> Array:
        exact = jnp.asarray(_gamma_quantiles(chance), n.dtype)[jnp.minimum(count, _MANY - 1)]
        approximate = n * (1 - 1 / (9 * n) + z / (3 * jnp.sqrt(n))) ** 3
        return divide(total, jnp.where(count < _MANY, exact, approximate))

    return MeanSnrFit(divide(total, n), limit(0.975, Z95), limit(0.025, -Z95), count)
