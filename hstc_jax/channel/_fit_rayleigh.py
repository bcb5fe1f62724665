"""A mean SNR from samples."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Float, Int

from hstc_jax._arguments import SNR, Values, float_dtype, is_traced, per_user
from hstc_jax._intervals import Z95

# From here on, Wilson and Hilferty's quantile is within 1e-5 and needs no refining.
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

    The interval is exact for independent Rayleigh samples. A 0 is padding, not a sample.
    """
    snr = per_user("snr", snr, float_dtype(snr), SNR)
    count = (snr > 0).sum(-1, dtype=jnp.int32)
    if not is_traced(count) and not np.all(count):
        raise ValueError("snr needs one positive sample or more in every row")
    return from_totals(jnp.where(SNR.holds(snr).all(-1), snr.sum(-1), jnp.nan), count)


@jax.jit
def from_totals(total: Array, count: Array) -> MeanSnrFit:
    """The total over the true mean is gamma with shape `count`."""
    shape = count.astype(total.dtype)
    few = jnp.minimum(shape, _MANY)

    def quantile(chance: float, z: float) -> Array:
        def approximate(n: Array) -> Array:
            return n * (1 - 1 / (9 * n) + z / (3 * jnp.sqrt(n))) ** 3

        def newton(_: Array, x: Array) -> Array:
            slope_in_log = jnp.exp(few * jnp.log(x) - x - gammaln(few))
            return x * jnp.exp((chance - gammainc(few, x)) / slope_in_log)

        refined = lax.fori_loop(0, 8, newton, approximate(few))
        return jnp.where(shape < _MANY, refined, approximate(shape))

    low, high = total / quantile(0.975, Z95), total / quantile(0.025, -Z95)
    return MeanSnrFit(total / shape, low, high, count)
