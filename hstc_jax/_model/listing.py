"""The users who send, from an order or a mask."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.orders import as_order, is_valid_order
from hstc_jax._model.parts import Model


class Listed(NamedTuple):
    """A model of the users that an `order` lists, by place; None is all as they stand."""

    model: Model
    order: Array | None
    valid: Array

    @classmethod
    def of(cls, model: Model, listing: Array | None) -> "Listed":
        valid = model._is_valid()
        if listing is not None and listing.dtype != bool:
            flags = jnp.broadcast_arrays(valid, is_valid_order(listing, model.num_users))
            model, valid = model._with(users=model.users._taken(listing)), flags[0] & flags[1]
        order = None if listing is None else as_order(listing)
        batch = jnp.broadcast_shapes(
            model.shape, valid.shape, () if order is None else order.shape[:-1]
        )
        return cls(model, order, jnp.broadcast_to(valid, batch))
