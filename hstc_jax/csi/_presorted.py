"""`presort`, for the programs that use it. The schedulers need no sort, so it gains nothing."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, float_dtype, per_user, real
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import NON_NEGATIVE, SNR
from hstc_jax._core.slots import SortedUsers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Presorted(SortedUsers):
    """SNRs from `presort`, which every scheduler takes in place of an array.

    Attributes:
        snr: (..., N) the linear SNRs, in the caller's own order.
    """

    _ascending: None = field(default=None, repr=False)  # a released argument, with no use

    def scaled(self, factor: Values) -> "Presorted":
        """Multiply every SNR of a draw by a factor.

        Args:
            factor: (...) a linear factor, such as a mean SNR.

        Returns:
            A new `Presorted`.

        Example:
            >>> from hstc_jax import csi
            >>> print(csi.presort([1.0, 3.0]).scaled(10).snr)
            [10. 30.]
        """
        factor = real("factor", factor, float_dtype(self.snr), NON_NEGATIVE)
        batch_shape(snr=self.snr.shape[:-1], factor=factor.shape)
        return Presorted(_times(self.snr, factor))


Snrs: TypeAlias = Values | Presorted


def presort(snr: Values) -> Presorted:
    """Hold checked SNRs, for the schedulers to take in place of an array.

    New programs do not need it. A plain array gives the same results, bit for bit, and is as fast.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.

    Returns:
        A `Presorted`, which can be `scaled` by a mean SNR.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.gius(csi.presort([17.0, 10.0, 9.0, 7.0, 5.0]), rate=1.0).order)
        [ 0  1  4 -1 -1]
    """
    return Presorted(per_user("snr", snr, float_dtype(snr), SNR))


@batched_jit(core_ndim=(1, 0))
def _times(snr: Array, factor: Array) -> Array:
    snr, factor = jnp.broadcast_arrays(snr, factor[..., None])
    return snr * jnp.where(NON_NEGATIVE.holds(factor) & (snr >= 0), factor, jnp.nan)
