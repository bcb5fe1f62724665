"""Users in decoding order, with -1 for an empty place, and the values that belong to them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import (
    batch_shape,
    check,
    check_fits,
    concrete_value,
    is_traced,
    masked_entries,
    numeric,
    whole,
)
from hstc_jax._core.batched import over_mesh
from hstc_jax._core.domains import between
from hstc_jax._core.rows import scattered


def tree_where(flag: Array, new: Any, old: Any) -> Any:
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
    is_seen = length is None and not is_traced(order)
    if is_seen and concrete_value(lambda x: x.max(initial=0), order) >= array.shape[-1]:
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


def checked_order(order: Any, users: tuple[int, ...]) -> Array:
    """`users` is the shape of what the order picks from."""
    with jax.ensure_compile_time_eval():
        check("order", numeric("order", order), between(-1, users[-1] - 1))
        places = whole("order", order, -1)
        if places.ndim == 0 or places.shape[-1] == 0:
            raise ValueError(f"order needs its places on a last axis, not shape {places.shape}")
        batch_shape(users=users[:-1], order=places.shape[:-1])
    if not is_traced(places) and repeats(np.asarray(places)).any():
        raise ValueError("order lists a user twice")
    return places


def as_order(listing: Array) -> Array:
    """A mask lists its users as they stand."""
    if listing.dtype != bool:
        return listing
    return jnp.where(listing, lax.broadcasted_iota(jnp.int32, listing.shape, listing.ndim - 1), -1)


def repeats(order: Any) -> Any:
    ranked = order.__array_namespace__().sort(order, axis=-1)
    return ((ranked[..., 1:] == ranked[..., :-1]) & (ranked[..., 1:] >= 0)).any(-1)


def by_user(values: Array, order: Array, users: int) -> Array:
    """The `values` of the places as those of all the users; 0 for one that is not listed."""
    values, order = (jnp.moveaxis(x, -1, 0) for x in jnp.broadcast_arrays(values, order))
    return jnp.moveaxis(scattered(values, order, users), 0, -1)


def is_valid_order(order: Array, users: int) -> Array:
    listed = by_user(order >= 0, order, users).sum(-1, dtype=jnp.int32)
    return listed == (order != -1).sum(-1, dtype=jnp.int32)
