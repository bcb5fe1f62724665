"""The SINRs at the relay, for users in decoding order.

User k hears each later user in full, and the `residual` of each earlier one. The `distortion` adds
its share of them all, the user's own signal too.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.columns import of_each, over_first_axis
from hstc_jax._core.elementary import divide
from hstc_jax._core.rows import materialised
from hstc_jax._core.shannon import effective_snr, estimated_share, sic_sinr, sum_after
from hstc_jax._model.parts import Relay
from hstc_jax._model.whitening import Vectors, smoothly_whitened, whitened

_ROUNDING_ULPS = 32  # what nulling leaves of a user that lies in the span of later ones


class Signals(NamedTuple):
    """Each array is (places, blocks, relays, *batch), with a 1 where it does not vary.

    `channel` holds SNRs, or `Vectors`. An empty place has a `user` of -1, and zeros.
    """

    user: Array
    target: Array
    mean_snr: Array
    channel: Any

    @property
    def snr(self) -> Array:
        return self.channel.power if isinstance(self.channel, Vectors) else self.channel

    def taken(self, order: Array) -> "Signals":
        """The places that `order` lists, and an empty one for each -1."""

        def take(values: Array, empty: int) -> Array:
            listed = lax.broadcast_to_rank(order >= 0, values.ndim)
            return jnp.where(listed, of_each(values, jnp.maximum(order, 0)), empty)

        return Signals(take(self.user, -1), *jax.tree.map(lambda x: take(x, 0), self[1:]))


def stage_sinr(relay: Relay, signals: Signals, *, alone: bool, differentiable: bool) -> Array:
    """Each place's SINR, in effect over all its blocks. Users who are `alone` hear no other."""
    channel, rank = signals.snr if alone else signals.channel, signals.user.ndim
    receiver = jax.tree.map(lambda x: lax.broadcast_to_rank(x, rank), relay.receiver)
    if receiver is not None:
        means = signals.mean_snr if alone else over_first_axis(jnp.add, signals.mean_snr)[None]
        share = estimated_share(receiver.estimation_error, means)
        if isinstance(channel, Vectors):
            channel = channel.scaled(jnp.sqrt(share))
        else:
            channel *= share
    nulls = relay.detector == "zero_forcing"
    if alone:
        sinr = _with_own_distortion(channel, receiver)
    elif isinstance(channel, Vectors):
        sinr = (zero_forcing_sinr if nulls else mmse_sinr)(channel, receiver, differentiable)
    else:
        sinr = sic_sinr(channel, receiver, axis=0)
        sinr = jnp.where(sum_after(channel, 0) > 0, 0, sinr) if nulls else sinr
    return effective_snr(sinr.swapaxes(0, 1))[:, None]


def _with_own_distortion(sinr: Array, receiver: Any) -> Array:
    return sinr if receiver is None else divide(sinr, 1 + receiver.distortion * sinr)


def _joined(vectors: Vectors, joining: Vectors, share: Any, differentiable: bool) -> Vectors:
    if differentiable:
        return smoothly_whitened(vectors, joining, share)
    return whitened(vectors, joining if share is None else joining.scaled(jnp.sqrt(share)))


def _places(start: int, stop: int) -> Array:
    return jnp.arange(start, stop, dtype=jnp.int32)


def mmse_sinr(vectors: Vectors, receiver: Any = None, differentiable: bool = True) -> Array:
    """h_kᴴ·(I + Σ_j A_kj·h_j·h_jᴴ)⁻¹·h_k, where A_kj is the share of user j that user k hears."""
    if receiver is not None:
        return _with_own_distortion(
            _against_both_sides(vectors, receiver, differentiable), receiver
        )

    @jax.checkpoint
    def add(vectors: Vectors, user: Array) -> tuple[Vectors, Array]:
        joining = vectors.at(user)
        return _joined(vectors, joining, None, differentiable), joining.power[0]

    return lax.scan(add, vectors, _places(0, vectors.real.shape[1]), reverse=True)[1]


def _against_both_sides(vectors: Vectors, receiver: Any, differentiable: bool) -> Array:
    """By halves: each half of the users is whitened by the other, and then split in its turn."""
    antennas, users, *batch = vectors.real.shape
    shares = 1 + receiver.distortion, receiver.residual + receiver.distortion
    batch = list(jnp.broadcast_shapes(tuple(batch), *(x.shape[1:] for x in shares)))
    # The axes are antennas, the users of a group, and groups.
    groups = jax.tree.map(
        lambda x: jnp.broadcast_to(x[:, :, None], (antennas, users, 1, *batch)), vectors
    )
    origin = np.arange(users)[:, None]

    @jax.checkpoint
    def add(share: Array, vectors: Vectors, user: Array) -> tuple[Vectors, None]:
        return _joined(vectors, vectors.at(user), share, differentiable), None

    def both_ways(x: Any, half: int, axis: int, xp: Any, filler: int) -> Any:
        padding = [(0, 2 * half - x.shape[axis] if i == axis else 0) for i in range(x.ndim)]
        x = xp.pad(x, padding, constant_values=filler)
        return xp.concatenate([x, xp.roll(x, half, axis)], axis + 1)

    while len(origin) > 1:
        half, count = -(-len(origin) // 2), origin.shape[1]
        share = jnp.concatenate([jnp.broadcast_to(x, (count, *batch)) for x in shares])[None]
        groups = Vectors(*(both_ways(x, half, 1, jnp, 0) for x in groups))
        groups = lax.scan(functools.partial(add, share), groups, _places(half, 2 * half))[0]
        groups, origin = (
            Vectors(*(x[:, :half] for x in groups)),
            both_ways(origin, half, 0, np, users)[:half],
        )
    return groups.power[0][np.argsort(origin[0])[:users]]


def zero_forcing_sinr(vectors: Vectors, receiver: Any = None, differentiable: bool = True) -> Array:
    """The later users are nulled, and what is left of the earlier ones leaks through the filter."""
    power = lax.stop_gradient(vectors.power)
    rounding = (_ROUNDING_ULPS * jnp.finfo(power.dtype).eps) ** 2 * power
    hidden = sum_after((power > 0).astype(jnp.int32), 0) >= len(vectors.real)
    rounding = jnp.where(hidden, jnp.inf, rounding)
    apart = operator.call if differentiable else materialised

    @jax.checkpoint
    def add(vectors: Vectors, user: Array) -> tuple[Vectors, Array]:
        joining = vectors.at(user)
        spanned = joining.power <= rounding[user][None]
        joining = jax.tree.map(lambda x: jnp.where(spanned[None], 0, x), joining)
        sinr = joining.power
        if receiver is not None:
            real, imag = joining.inner(vectors)
            earlier = lax.broadcasted_iota(jnp.int32, real.shape, 0) < user
            leak = over_first_axis(jnp.add, jnp.where(earlier, real**2 + imag**2, 0))[None]
            leak = divide(leak, jnp.where(spanned, 1, sinr))
            sinr = divide(sinr, 1 + (receiver.residual + receiver.distortion) * leak)
        return whitened(vectors, joining, apart, nulled=True), _with_own_distortion(sinr, receiver)[
            0
        ]

    return lax.scan(add, vectors, _places(0, len(power)), reverse=True)[1]
