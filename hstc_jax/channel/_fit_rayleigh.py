"""A mean SNR from samples."""

from __future__ import annotations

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
    """A mean SNR that `fit_mean_snr` estimated from samples.

    Attributes:
        mean_snr: (...) the linear estimate.
        low: (...) the lower end of its 95% interval.
        high: (...) the upper end.
        samples: (...) the number of samples behind it.
    """

    mean_snr: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    samples: Int[Array, "*batch"]


def fit_mean_snr(snr: Values) -> MeanSnrFit:
    """Estimate a user's mean SNR from samples, by maximum likelihood.

    The interval is exact for independent Rayleigh samples.

    Args:
        snr: (..., samples) linear SNRs. A 0 or a masked entry is padding, and is not counted.

    Returns:
        A `MeanSnrFit` of shape (...).

    Example:
        >>> from hstc_jax import channel
        >>> fit = channel.fit_mean_snr([12.0, 3.0, 25.0, 8.0])
        >>> print(f"{fit.mean_snr:.1f}, from {fit.low:.1f} to {fit.high:.1f}")
        12.0, from 5.5 to 44.0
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
