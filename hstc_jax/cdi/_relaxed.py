"""Problem 4: the least outage if any mean SNR up to the strongest could be had."""

from __future__ import annotations

from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, float_dtype, real
from hstc_jax._core.domains import MEAN_SNR, RATE
from hstc_jax._solvers.arguments import checked_count, checked_uplink
from hstc_jax._solvers.select.relaxed import RelaxedOptimum, relaxed_solution, theorem3_residuals


def relaxed_optimum(
    max_mean_snr: Values, rate: Values, num_scheduled: Values, *, size: int | None = None
) -> RelaxedOptimum:
    """Find the K mean SNRs with the least outage, if any up to a limit could be had.

    This is the paper's Problem 4, which bounds the outage of every selection from below. It is
    convex in the logarithms of the mean SNRs, and projected Newton steps solve it. Derivatives in
    the arguments come from the implicit function theorem.

    Args:
        max_mean_snr: (...) the highest linear mean SNR allowed, one over the paper's smallest λ.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: the number K of users, 1000 at most. It must be a plain int unless you give
            `size`.
        size: the most that K can be, a plain int. K may then be traced or an array, so that one
            compilation serves every K, and the result is `size` long.

    Returns:
        A `RelaxedOptimum`.

    Example:
        >>> from hstc_jax import cdi
        >>> print(cdi.relaxed_optimum(200.0, rate=0.1, num_scheduled=3).mean_snr.round())
        [200.  36.   6.]
    """
    dtype = float_dtype(max_mean_snr, rate)
    strongest = real("max_mean_snr", max_mean_snr, dtype, MEAN_SNR)
    rate = real("rate", rate, dtype, RATE)
    count, size = checked_count(num_scheduled, size)
    batch_shape(
        max_mean_snr=strongest.shape, rate=rate.shape, num_scheduled=getattr(count, "shape", ())
    )
    return relaxed_solution(strongest, rate, count, size)


def theorem3_residual(mean_snr: Values, rate: Values) -> Float[Array, "*batch users"]:
    r"""Measure how far mean SNRs are from the optimality equations of Theorem 3.

    The equations read λ = z at each position, with λ = 1/`mean_snr` and :math:`g = 2^R - 1`.
    In the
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
    uplink = checked_uplink(mean_snr, rate, None, rates=RATE)
    if uplink.mask is not None:
        raise ValueError("mean_snr has masked entries; fill them in, or leave them out")
    return theorem3_residuals(uplink.mean_snr, uplink.rate)
