"""The orthogonal schemes that the paper compares against."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, float_dtype, per_user, real
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import LINK_SNR, SNR
from hstc_jax._core.elementary import divide
from hstc_jax._core.shannon import capacity
from hstc_jax._core.slots import checked
from hstc_jax.csi._bounds import lower_bound_picks
from hstc_jax.csi._presorted import Presorted, Snrs
from hstc_jax.csi._schedule import Schedule, scheduled_by


def opportunistic(
    snr: Snrs, rate: Values, *, relay_snr: Values = math.inf, margin_db: Values | None = None
) -> Schedule:
    """Schedule the strongest user alone, or nobody if either hop misses the target.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        A `Schedule` of one user at most.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.opportunistic([5.0, 15.0, 7.0], rate=1.0).order)
        [ 1 -1 -1]
    """
    return scheduled_by(lower_bound_picks, checked(snr, rate, relay_snr, 1, margin_db=margin_db))


def tdma(snr: Snrs, *, relay_snr: Values = math.inf) -> Float[Array, "*batch"]:
    r"""Compute the sum rate when the users take equal turns (TDMA).

    There is no target rate and no power boost. For the N users who are present, it is

    .. math::
        \frac{1}{N} \sum_i \log_2\left(1 + \min(S_i, S_{DR})\right).

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.

    Returns:
        (...) the sum rate, in bit/s/Hz.

    Example:
        >>> from hstc_jax import csi
        >>> print(f"{csi.tdma([3.0, 15.0]):.1f}")
        3.0
    """
    snr = snr.snr if isinstance(snr, Presorted) else snr
    dtype = float_dtype(snr, relay_snr)
    snr = per_user("snr", snr, dtype, SNR, keep_tiny=True)
    relay_snr = real("relay_snr", relay_snr, dtype, LINK_SNR)
    batch_shape(snr=snr.shape[:-1], relay_snr=relay_snr.shape)
    return _tdma(snr, relay_snr)


@batched_jit(core_ndim=(1, 0))
def _tdma(snr: Array, relay_snr: Array) -> Array:
    snr, link = jnp.broadcast_arrays(snr, relay_snr[..., None])
    present = snr > 0
    turns = jnp.where(present, capacity(jnp.where(snr <= link, snr, link)), 0)
    mean = divide(turns.sum(-1), jnp.maximum(present.sum(-1), 1).astype(snr.dtype))
    return jnp.where((SNR.holds(snr) & LINK_SNR.holds(link)).all(-1), mean, jnp.nan)
