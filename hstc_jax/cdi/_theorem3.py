"""Theorem 3's equations as the paper states them, with no autodiff, to check Problem 4 against."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.arguments import Values
from hstc_jax._core.domains import MEAN_SNR, RATE
from hstc_jax._core.elementary import LN2, divide, exp
from hstc_jax._core.kernels import kernel
from hstc_jax._core.shannon import required_snr
from hstc_jax.cdi._uplink import checked


def theorem3_residual(mean_snr: Values, rate: Values) -> Float[Array, "*batch users"]:
    r"""Measure how far mean SNRs are from the optimality equations of Theorem 3.

    The equations read λ = z at each position, with λ = 1/`mean_snr` and g = 2^rate − 1. In the
    paper's notation, for k < K,

    .. math::
        \frac{1}{z_k} = \sum_{i \ge k} \frac{1}{\lambda_k + D_{k,i}} + g (1 + g)^{K-k},

    and the last z is the root of

    .. math::
        z^2 + g B_{K-1} z = B_{K-1}.

    Args:
        mean_snr: (..., K) the users' linear mean SNRs, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.

    Returns:
        (..., K) the residuals 1 − λ/z. At `relaxed_optimum` they are 0 where the mean SNR is below
        its limit, and negative where it is at the limit, as the first always is.

    Example:
        >>> from hstc_jax import cdi
        >>> best = cdi.relaxed_optimum(200.0, rate=0.1, num_scheduled=3)
        >>> print(abs(cdi.theorem3_residual(best.mean_snr, rate=0.1)) < 1e-3)
        [False  True  True]
    """
    uplink = checked(mean_snr, rate, None, rates=RATE)
    if uplink.mask is not None:
        raise ValueError("mean_snr has masked entries; fill them in, or leave them out")
    return _residual(uplink.mean_snr, uplink.rate)


@kernel(1, 0)
def _residual(mean_snr: Array, rate: Array) -> Array:
    mean_snr, rate = jnp.broadcast_arrays(mean_snr, rate[..., None])
    return jnp.vectorize(_residual_of_one, signature="(k),()->(k)")(mean_snr, rate[..., 0])


def _residual_of_one(mean_snr: Array, rate: Array) -> Array:
    lam, g, size = divide(1, mean_snr), required_snr(rate), len(mean_snr)
    _, before = lax.scan(lambda b, own: ((1 + g) * b + own, b), jnp.zeros_like(g), lam)
    k = jnp.arange(size, dtype=lam.dtype)
    gap = k[None] - k[:, None]
    # Row k, column i holds λ_k + D_{k,i}.
    divisor = jnp.where(gap > 0, g * exp(LN2 * rate * jnp.maximum(gap - 1, 0)), 1)
    shifted = divide((g * before + lam)[None], divisor)
    inverse_z = jnp.where(gap >= 0, divide(1, shifted), 0).sum(1) + g * exp(
        LN2 * rate * (size - 1 - k)
    )
    if size > 1:
        inverse_z = inverse_z.at[-1].set(0.5 * (g + jnp.sqrt(g * g + divide(4, before[-1]))))
    valid = MEAN_SNR.holds(mean_snr).all() & RATE.holds(rate)
    return jnp.where(valid, 1 - lam * inverse_z, jnp.nan)
