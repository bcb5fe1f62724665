"""`presort`, for the programs that use it. The schedulers need no sort, so it gains nothing."""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, per_user, real
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import NON_NEGATIVE, SNR
from hstc_jax._core.kernels import kernel
from hstc_jax._core.slots.request import SortedUsers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Presorted(SortedUsers):
    """What `presort` returns. `snr` (..., N) holds the linear SNRs in the caller's own order."""

    _ascending: None = field(default=None, repr=False)  # a released argument, with no use

    def scaled(self, factor: Values) -> "Presorted":
        """Every SNR of a draw times `factor`, which broadcasts against the leading axes."""
        factor = real("factor", factor, float_dtype(self.snr), NON_NEGATIVE)
        batch_shape(snr=self.snr.shape[:-1], factor=factor.shape)
        return Presorted(_times(self.snr, factor))


Users: TypeAlias = Values | Presorted


def presort(snr: Values) -> Presorted:
    """Hold checked SNRs, for the schedulers to take in place of `snr`.

    A plain array gives the same results, bit for bit, and is as fast.

    Args:
        snr: (..., N) linear received SNRs.

    Returns:
        A `Presorted`, which can be `scaled` by a mean SNR.
    """
    return Presorted(per_user("snr", snr, float_dtype(snr), SNR))


@kernel(1, 0)
def _times(snr: Array, factor: Array) -> Array:
    snr, factor = jnp.broadcast_arrays(snr, factor[..., None])
    return snr * jnp.where(NON_NEGATIVE.holds(factor) & (snr >= 0), factor, jnp.nan)
