"""Users listed in decoding order, on a last axis, with -1 for an empty place."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape, check, whole
from hstc_jax._core.columns import scattered
from hstc_jax._core.conversion import is_traced, numeric
from hstc_jax._core.domains import between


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
