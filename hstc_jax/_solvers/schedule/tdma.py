"""The sum rate of equal turns, which the paper compares against."""

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import LINK_SNR, SNR
from hstc_jax._core.elementary import divide
from hstc_jax._core.shannon import capacity


@batched_jit(core_ndim=(1, 0))
def tdma_rate(snr: Array, relay_snr: Array) -> Array:
    snr, link = jnp.broadcast_arrays(snr, relay_snr[..., None])
    present = snr > 0
    turns = jnp.where(present, capacity(jnp.where(snr <= link, snr, link)), 0)
    mean = divide(turns.sum(-1), jnp.maximum(present.sum(-1), 1).astype(snr.dtype))
    return jnp.where((SNR.holds(snr) & LINK_SNR.holds(link)).all(-1), mean, jnp.nan)
