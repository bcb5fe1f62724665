"""The arguments that describe an uplink, checked."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import (
    batch_shape,
    float_dtype,
    is_traced,
    masked_means,
    real,
    weights_of,
)
from hstc_jax._core.batched import map_batch
from hstc_jax._core.domains import (
    MAX_EXACT_M,
    MEAN_SNR,
    OUTAGE_RATE,
    POSITIVE,
    RELAY_POWER,
    Domain,
    has_closed_form,
)
from hstc_jax._core.orders import gather
from hstc_jax._core.part import optional_part
from hstc_jax._core.shannon import required_snr
from hstc_jax._model.own_distribution import checked_distribution, with_user_index
from hstc_jax.cdi._codewords import Blocks, checked_blocks
from hstc_jax.channel import Nakagami
from hstc_jax.sic import Receiver


class Link(NamedTuple):
    fading: Any
    power: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WholeShapes:
    """Each Nakagami user's m, and the `most` that any has."""

    m: Array
    most: int = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.m.shape


class Uplink(NamedTuple):
    """`mask` has the shape of `mean_snr`. Without a `link`, the second hop never fails.

    The last four are None in the paper's model. `users` is their distribution, or for a closed form
    their `WholeShapes`.
    """

    mean_snr: Array
    mask: Array | None
    rate: Array
    link: Link | None
    weights: Array | None = None
    receiver: Receiver | None = None
    users: Any = None
    blocks: Blocks | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        return batch_shape(
            mean_snr=self.mean_snr.shape[:-1],
            rate=self.rate.shape,
            **link_shapes(self.link),
            rate_weights=getattr(self.weights, "shape", ())[:-1],
            receiver=getattr(self.receiver, "shape", ()),
            user_fading=getattr(self.users, "shape", ())[:-1],
        )

    @property
    def present(self) -> Array:
        return jnp.ones(self.mean_snr.shape, bool) if self.mask is None else self.mask

    @property
    def num_present(self) -> Array:
        if self.mask is None:  # XLA would sum a constant over the whole batch as it compiles
            return jnp.full(self.mean_snr.shape[:-1], self.mean_snr.shape[-1], jnp.int32)
        return self.mask.sum(-1, dtype=jnp.int32)

    @property
    def is_paper_model(self) -> bool:
        return self.weights is None and self.receiver is None and self.users is None

    def used_weights(self) -> Array:
        """Each user's weight: 0 if it is absent, and NaN if it is bad."""
        ones = jnp.ones(self.mean_snr.shape[-1], self.rate.dtype)
        weights = ones if self.weights is None else self.weights
        weights = jnp.where(POSITIVE.holds(weights), weights, jnp.nan)
        return weights if self.mask is None else jnp.where(self.mask, weights, 0)

    def targets(self) -> Array:
        """Each user's rate."""
        return jnp.multiply(*jnp.broadcast_arrays(self.rate[..., None], self.used_weights()))

    def valid(self) -> Array:
        """Where the first hop's arguments are good."""
        each = MEAN_SNR.holds(jnp.where(self.present, self.mean_snr, 1)).all(-1)
        flags = [each, ~jnp.isnan(self.used_weights()).any(-1), OUTAGE_RATE.holds(self.rate)]
        flags += [] if self.receiver is None else [self.receiver._is_valid()]
        valid = jnp.ones(self.batch, bool)
        for flag in flags:
            valid &= jnp.broadcast_to(flag, valid.shape)
        return valid

    def spread(self) -> "Uplink":
        """With every array in the shape of the whole batch."""
        batch = self.batch
        shape = batch + self.mean_snr.shape[-1:]

        def wide(part: Any, axes: Any) -> Any:
            return map_batch(lambda x: jnp.broadcast_to(x, shape if axes else batch), part)

        return Uplink(*map(wide, self, UPLINK_NDIM))

    def taken(self, order: Array, mask: Array | None) -> "Uplink":
        """The groups that `order` lists. One of -1 is a bad value, unless `mask` leaves it out."""
        each = self.mean_snr, self.weights, self.users
        means, weights, users = jax.tree.map(lambda x: gather(x, order), each)
        mask = None if mask is None else jnp.broadcast_to(mask, means.shape)
        return self._replace(mean_snr=means, mask=mask, weights=weights, users=users)


UPLINK_NDIM = Uplink._make((1, 1, 0, 0, 1, 0, 1, 0))


def bounded_snr(rate: Array) -> Array:
    """2^rate − 1, or a constant inf where it would overflow, so that its gradient stays finite."""
    overflows = rate > jnp.finfo(rate.dtype).maxexp - 8
    snr = jnp.where(overflows, jnp.inf, required_snr(jnp.where(overflows, 0, rate)))
    return jnp.where(OUTAGE_RATE.holds(rate), snr, jnp.nan)


def link_shapes(link: Link | None) -> dict[str, tuple[int, ...]]:
    return {} if link is None else {"fading": link.fading.shape, "relay_power": link.power.shape}


def checked_link(fading: Any, relay_power: Any, dtype: Any, method: str = "cdf") -> Link | None:
    if fading is None and relay_power is None:
        return None
    if fading is None or relay_power is None:
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    distribution = checked_distribution("fading", fading, dtype, method)
    return Link(distribution, real("relay_power", relay_power, dtype, RELAY_POWER))


def _whole_shapes(distribution: Any, receiver: Any, count: int) -> WholeShapes | None:
    """For Rayleigh users, None. A distribution that has no closed form is refused."""
    if not isinstance(distribution, Nakagami):
        reason = f"{type(distribution).__name__} users have none"
    elif is_traced(distribution.m):
        reason = "m is traced here, and it sets the form's size"
    else:
        m = np.asarray(distribution.m)
        perfect = not is_traced(receiver) and not any(map(np.any, jax.tree.leaves(receiver)))
        if (m == 1).all():
            return None
        if has_closed_form(m, perfect).all():
            shape = (*distribution.shape[:-1], count)
            return WholeShapes(jnp.asarray(np.broadcast_to(m, shape), jnp.int32), int(m.max()))
        reason = "this receiver is imperfect or traced"
        if not (whole := has_closed_form(m, True)).all():
            reason = f"m is {m[~whole].flat[0]:g}"
    raise ValueError(
        "outage has a closed form for Rayleigh users, and with a perfect receiver for Nakagami "
        f"users of whole m up to {MAX_EXACT_M}, but {reason}; use cdi.estimate_outage"
    )


def checked(
    mean_snr: Any,
    rate: Any,
    mask: Any,
    link: tuple[Any, Any] = (None, None),
    model: tuple[Any, Any, Any] = (None, None, None),
    *,
    rates: Domain = OUTAGE_RATE,
    link_method: str = "cdf",
    user_methods: tuple[str, ...] = (),
    num_blocks: int = 1,
) -> Uplink:
    """`link` is the fading and relay's power; `model` the weights, receiver and users' fading.

    Without `user_methods`, the users must have a closed form.
    """
    (fading, relay_power), (weights, receiver, users) = link, model
    fields = jax.tree.leaves((fading, receiver, users))
    dtype = float_dtype(mean_snr, rate, relay_power, weights, *fields)
    means, mask = masked_means(mean_snr, mask, dtype)
    given: Any = "user_fading", users, dtype, *user_methods
    law = None if users is None else checked_distribution(*given, users=means.shape[-1])
    uplink = Uplink(
        means,
        mask,
        real("rate", rate, dtype, rates),
        checked_link(fading, relay_power, dtype, link_method),
        weights_of(weights, means, mask),
        optional_part("receiver", receiver, Receiver, dtype),
        with_user_index(law),
        checked_blocks(num_blocks),
    )
    if users is not None and uplink.users.shape[-1:] not in ((), (1,), means.shape[-1:]):
        raise ValueError(
            f"user_fading has shape {uplink.users.shape}, but its last axis is for the "
            f"{means.shape[-1]} users; give a batch of distributions a last axis of 1"
        )
    batch = uplink.batch
    if users is None or user_methods:
        return uplink
    shapes = _whole_shapes(users, receiver, means.shape[-1])
    # The users' distribution and a perfect receiver may have been all that gave the batch an axis.
    exact = uplink._replace(users=shapes, receiver=None if shapes else uplink.receiver)
    if exact.batch != batch:
        exact = exact._replace(rate=jnp.broadcast_to(exact.rate, batch))
    return exact
