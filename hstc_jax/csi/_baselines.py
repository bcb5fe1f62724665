"""The orthogonal schemes that the paper compares against."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, per_user, real
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import LINK_SNR, SNR
from hstc_jax._core.elementary import divide
from hstc_jax._core.kernels import kernel
from hstc_jax._core.shannon import capacity
from hstc_jax._core.slots.request import checked
from hstc_jax.csi._bounds import lower_bound_picks
from hstc_jax.csi._presorted import Presorted, Users
from hstc_jax.csi._schedule import Schedule, scheduled_by


def opportunistic(
    snr: Users, rate: Values, *, relay_snr: Values = math.inf, margin_db: Values | None = None
) -> Schedule:
    """The strongest user alone, or nobody if either hop misses the target."""
    return scheduled_by(lower_bound_picks, checked(snr, rate, relay_snr, 1, margin_db=margin_db))


def tdma(snr: Users, *, relay_snr: Values = math.inf) -> Float[Array, "*batch"]:
    """The sum rate when the users present take equal turns: the mean of min(C(S_i), C(S_DR)).

    There is no target and no power boost, and no decoding order, so this returns the rate alone.
    """
    snr = snr.snr if isinstance(snr, Presorted) else snr
    dtype = float_dtype(snr, relay_snr)
    snr = per_user("snr", snr, dtype, SNR, keep_tiny=True)
    relay_snr = real("relay_snr", relay_snr, dtype, LINK_SNR)
    batch_shape(snr=snr.shape[:-1], relay_snr=relay_snr.shape)
    return _tdma(snr, relay_snr)


@kernel(1, 0)
def _tdma(snr: Array, relay_snr: Array) -> Array:
    snr, link = jnp.broadcast_arrays(snr, relay_snr[..., None])
    present = snr > 0
    turns = jnp.where(present, capacity(jnp.where(snr <= link, snr, link)), 0)
    mean = divide(turns.sum(-1), jnp.maximum(present.sum(-1), 1).astype(snr.dtype))
    return jnp.where((SNR.holds(snr) & LINK_SNR.holds(link)).all(-1), mean, jnp.nan)
