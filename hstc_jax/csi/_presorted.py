"""Users sorted once, to be scheduled many times."""

from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import Values, batch_shape, per_user, real
from hstc_jax._core.blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._core.compiler import rows_of, stored
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import MOST_SORTED, NON_NEGATIVE, SNR
from hstc_jax._core.kernels import kernel
from hstc_jax._core.rows import sort_and_store
from hstc_jax._core.slots.columns import as_rows
from hstc_jax._core.slots.request import Ascending, SortedUsers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Presorted(SortedUsers):
    """What `presort` returns. `snr` holds the SNRs in the caller's own order."""

    def scaled(self, factor: Values) -> "Presorted":
        """Every SNR of a draw times `factor`, which broadcasts against the leading axes."""
        factor = real("factor", factor, float_dtype(self.snr), NON_NEGATIVE)
        batch = batch_shape(snr=self.snr.shape[:-1], factor=factor.shape)
        ascending, fixed = self._ascending, lax.stop_gradient(_usable(factor))
        if ascending is not None:
            ascending = ascending._replace(factors=(*ascending.factors, fixed))
        # Every leaf has the whole batch on its first axes, so that `vmap` and indexing are right.
        ascending = jax.tree.map(lambda x: jnp.broadcast_to(x, batch), ascending)
        return Presorted(_times(self.snr, factor), ascending)


Users: TypeAlias = Values | Presorted


def presort(snr: Values) -> Presorted:
    """Sort each draw's users, for the schedulers to take in place of `snr`.

    Neither the rate nor a common mean SNR changes the order, so one sort serves a whole grid.
    Under `jit`, sum rates, counts and bounds then take a few fused passes. Results are those of
    the plain array, bit for bit. `order` and `mask` gain nothing, nor do more than 64 users.
    """
    return _presort(per_user("snr", snr, float_dtype(snr), SNR))


@kernel(1)
def _presort(snr: Array) -> Presorted:
    def on_block(snr: Array) -> tuple[Array, ...]:
        *others, top = rows_of(sort_and_store(stored(as_rows(snr))))
        return *others, jnp.where(SNR.holds(top), top, jnp.nan)

    *batch, size = snr.shape
    if size > MOST_SORTED:
        return Presorted(snr, None)
    rows = search_blocks(on_block, block_size(size), flatten(snr, tuple(batch), 1))
    return Presorted(snr, Ascending(unflatten(rows, tuple(batch))))


def _usable(factor: Array) -> Array:
    return jnp.where(NON_NEGATIVE.holds(factor), factor, jnp.nan)


@kernel(1, 0)
def _times(snr: Array, factor: Array) -> Array:
    return jnp.multiply(*jnp.broadcast_arrays(snr, _usable(factor)[..., None]))
