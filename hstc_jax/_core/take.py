"""The values that belong to chosen users or groups, or to the better of two choices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import batch_shape
from hstc_jax._core.conversion import check_fits, evaluated, is_traced, masked_entries, numeric
from hstc_jax._core.meshes import over_mesh


def either(flag: Array, new: Any, old: Any) -> Any:
    """For each batch element, all of `new` or all of `old`. A leaf's own axes follow the batch."""

    def one(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(flag, range(flag.ndim, a.ndim)), a, b)

    return jax.tree.map(one, new, old)


def gather(values: Array, order: Array) -> Array:
    """`values` at `order` along the last axis, and 0 where `order` is -1."""
    batch = jnp.broadcast_shapes(values.shape[:-1], order.shape[:-1])
    values, order = (jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in (values, order))
    taken = jnp.take_along_axis(values, jnp.maximum(order, 0), axis=-1)
    return jnp.where(order >= 0, taken, jnp.zeros_like(taken))


@jax.jit
def _gather(values: Array, order: Array) -> Array:
    return over_mesh(gather, (values, order), (values.ndim - 1, order.ndim - 1))


def take(values: Any, order: Array, length: int | None = None) -> Array:
    """`gather` for a caller's `values`, which must have `length` entries if that is known."""
    array = numeric("values", values, absent=0)
    if length is not None and array.shape[-1:] != (length,):
        raise ValueError(f"values needs {length} users on its last axis, not {array.shape}")
    if array.ndim == 0:
        raise ValueError("values needs the groups on its last axis")
    if (
        length is None
        and not is_traced(order)
        and evaluated(lambda x: x.max(initial=0), order) >= array.shape[-1]
    ):
        raise ValueError(f"values has too few groups on its last axis: {array.shape}")
    batch_shape(values=array.shape[:-1], order=order.shape[:-1])
    if not isinstance(array, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(float if array.dtype.itemsize > 8 else array.dtype)
        check_fits("values", array, dtype)
        array = array.astype(dtype, copy=False)
    masked = masked_entries(values)
    if masked is not None and (is_traced(order) or np.any(_gather(masked, order))):
        raise ValueError("values has masked entries that may be taken; fill them in")
    return _gather(array, order)
