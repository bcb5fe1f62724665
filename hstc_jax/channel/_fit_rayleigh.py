"""A mean SNR from samples."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from hstc_jax._core.arguments import Values, per_user
from hstc_jax._core.conversion import evaluated, float_dtype, is_traced
from hstc_jax._core.domains import SNR
from hstc_jax._core.exponential_mean import mean_and_limits
from hstc_jax._core.kernels import kernel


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
    count = (snr > 0).sum(-1, dtype=jnp.int32)
    mean, low, high = mean_and_limits(total, count)
    return MeanSnrFit(mean, low, high, count)
