"""The kernels' own record of an uplink, which checks nothing, and its way to and from a model."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import batch_shape, is_traced
from hstc_jax._core.batched import map_batch
from hstc_jax._core.domains import MAX_EXACT_M, MEAN_SNR, OUTAGE_RATE, POSITIVE, has_closed_form
from hstc_jax._core.orders import gather
from hstc_jax._core.shannon import required_snr
from hstc_jax._model.links import DecodeForward
from hstc_jax._model.listing import Listed
from hstc_jax._model.parts import Model, Relay, Users
from hstc_jax.channel import Nakagami
from hstc_jax.sic import Receiver


@jax.tree_util.register_static
@dataclass(frozen=True)
class Blocks:
    """Those that a codeword spans. The count sets shapes, so it is no leaf."""

    count: int = 1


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

    Only its `fading` and `power` count. The next three are None in the paper's model. `users` is
    their distribution, or for a closed form their `WholeShapes`.
    """

    mean_snr: Array
    mask: Array | None
    rate: Array
    link: DecodeForward | None = None
    weights: Array | None = None
    receiver: Receiver | None = None
    users: Any = None
    blocks: Blocks = Blocks()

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
    def num_users(self) -> int:
        return self.mean_snr.shape[-1]

    @property
    def present(self) -> Array:
        return jnp.ones(self.mean_snr.shape, bool) if self.mask is None else self.mask

    @property
    def means(self) -> Array:
        """The mean SNRs, with 1 for an absent user."""
        return jnp.where(self.present, self.mean_snr, 1)

    @property
    def num_present(self) -> Array:
        if self.mask is None:  # XLA would sum a constant over the whole batch as it compiles
            return jnp.full(self.mean_snr.shape[:-1], self.num_users, jnp.int32)
        return self.mask.sum(-1, dtype=jnp.int32)

    @property
    def is_paper_model(self) -> bool:
        return self.weights is None and self.receiver is None and self.users is None

    def used_weights(self) -> Array:
        """Each user's weight: 0 if it is absent, and NaN if it is bad."""
        ones = jnp.ones(self.num_users, self.rate.dtype)
        weights = ones if self.weights is None else self.weights
        weights = jnp.where(POSITIVE.holds(weights), weights, jnp.nan)
        return weights if self.mask is None else jnp.where(self.mask, weights, 0)

    def targets(self) -> Array:
        """Each user's rate."""
        return jnp.multiply(*jnp.broadcast_arrays(self.rate[..., None], self.used_weights()))

    def valid(self) -> Array:
        """Where the first hop's arguments are good."""
        each = MEAN_SNR.holds(self.means).all(-1)
        flags = [each, ~jnp.isnan(self.used_weights()).any(-1), OUTAGE_RATE.holds(self.rate)]
        flags += [] if self.receiver is None else [self.receiver._is_valid()]
        return functools.reduce(jnp.logical_and, (jnp.broadcast_to(x, self.batch) for x in flags))

    def widened(self, **more: Array) -> "Uplink":
        """With a rate that has the whole batch, and the axes of these further arguments."""
        batch = batch_shape(mean_snr=self.batch, **{name: x.shape for name, x in more.items()})
        return self._replace(rate=jnp.broadcast_to(self.rate, batch))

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


def link_shapes(link: DecodeForward | None) -> dict[str, tuple[int, ...]]:
    return {} if link is None else {"fading": link.fading.shape, "relay_power": link.power.shape}


def uplink_of(listed: Listed, **more: Any) -> Uplink:
    """Its first hop, for Rayleigh users unless `more` says otherwise."""
    users, shape = listed.model.users, (*listed.valid.shape, listed.model.num_users)
    mask = None if listed.order is None else jnp.broadcast_to(listed.order >= 0, shape)
    means, blocks = jnp.broadcast_to(users.mean_snr, shape), Blocks(listed.model.num_blocks)
    given = users.rate_weights, listed.model.relay.receiver
    return Uplink(means, mask, listed.model._rate, None, *given, blocks=blocks)._replace(**more)


def largest_whole_m(distribution: Any, traced_values_fit: bool = False) -> int:
    """It sets the size of the closed form, and is 0 if there is none."""
    if not isinstance(distribution, Nakagami):
        return 0
    if is_traced(distribution.m):
        return MAX_EXACT_M if traced_values_fit else 0
    m = np.asarray(distribution.m)
    return int(m.max(initial=1)) if has_closed_form(m, True).all() else 0


def whole_shapes(distribution: Any, users: int, most: int) -> WholeShapes | None:
    """None for Rayleigh users. `most` is their `largest_whole_m`."""
    if most <= 1:
        return None
    m = jnp.broadcast_to(distribution.m, (*distribution.shape[:-1], users))
    return WholeShapes(jnp.where(has_closed_form(m, True), m, 1).astype(jnp.int32), most)


def as_model(uplink: Uplink, decoding: str = "in_order") -> Model:
    """A masked entry may hold any value, so it gets a good one."""
    means, weights = jax.tree.map(
        lambda x: x if uplink.mask is None else jnp.where(uplink.mask, x, 1),
        (uplink.mean_snr, uplink.weights),
    )
    blank = Model(Users([1.0], 0.0), Relay(decoding=decoding), num_blocks=uplink.blocks.count)
    users = blank.users._with(mean_snr=means, rate=uplink.rate, rate_weights=weights)
    relay = blank.relay._with(receiver=uplink.receiver)  # `_with` checks nothing twice
    return blank._with(users=users._with(fading=uplink.users), relay=relay, link=uplink.link)
