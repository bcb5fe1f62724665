"""The SINR recursions of the two hops."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, per_user, real
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import LINK_SNR, NON_NEGATIVE, SNR
from hstc_jax._core.elementary import divide
from hstc_jax._core.kernels import kernel
from hstc_jax._core.shannon import capacity, sum_after


def sinr(snr: Values) -> Float[Array, "*batch users"]:
    """Each user's SINR at the relay: γ_k = S_k / (1 + Σ_{i>k} S_i)."""
    return _sinr(per_user("snr", snr, float_dtype(snr), SNR))


@kernel(1)
def _sinr(snr: Array) -> Array:
    valid = SNR.holds(snr).all(-1, keepdims=True)
    return jnp.where(valid, divide(snr, 1 + sum_after(snr)), jnp.nan)


def rates(snr: Values) -> Float[Array, "*batch users"]:
    """Each user's rate to the relay, log2(1 + γ_k), in bit/s/Hz. They add up to C(ΣS)."""
    return capacity(sinr(snr))


def satellite_sinr(share: Values, relay_snr: Values) -> Float[Array, "*batch users"]:
    """Each message's SINR at the satellite: α_k / (Σ_{i>k} α_i + 1/S_DR).

    `share` holds the fractions α of the relay's power, in the satellite's decoding order.
    """
    dtype = float_dtype(share, relay_snr)
    share = per_user("share", share, dtype, NON_NEGATIVE)
    relay_snr = real("relay_snr", relay_snr, dtype, LINK_SNR)
    batch_shape(share=share.shape[:-1], relay_snr=relay_snr.shape)
    return _satellite_sinr(share, relay_snr)


@kernel(1, 0)
def _satellite_sinr(share: Array, relay_snr: Array) -> Array:
    share, link = jnp.broadcast_arrays(share, relay_snr[..., None])
    valid = (NON_NEGATIVE.holds(share) & LINK_SNR.holds(link)).all(-1)
    after = sum_after(share)
    unlimited = jnp.isinf(link)
    finite_link = jnp.where(unlimited, 1, link)
    noise = jnp.where(unlimited & (share > 0), 0, 1).astype(share.dtype)
    ratio = divide(share * finite_link, after * finite_link + noise)
    return jnp.where(valid[..., None], ratio, jnp.nan)
