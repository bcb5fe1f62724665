"""The SINRs at the users' decoder, for users in decoding order.

First the channels are measured against all that the order does not change: noise, interferers,
the errors of the estimates, and a link's noise. Then user k hears each later user in full, and the
`residual` of each earlier one. The `distortion` adds its share of them all, the user's own too.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.elementary import amplitude, divide
from hstc_jax._core.rows import materialised, of_each, over_first_axis
from hstc_jax._core.shannon import effective_snr, sic_sinr, sum_after
from hstc_jax._model.links import LinkNoise
from hstc_jax._model.parts import Relay
from hstc_jax._model.whitening import Vectors, smoothly_whitened, whitened
from hstc_jax.sic import Receiver

_ROUNDING_ULPS = 32  # what nulling leaves of a user that lies in the span of later ones


class Background(NamedTuple):
    """What the decoder hears beside the users and the relay's noise, in the layout of `Signals`.

    `interferers` are like its `channel`, and `mean_inr` is the sum of their means.
    """

    interferers: Any = None
    mean_inr: Array | None = None
    link: LinkNoise = LinkNoise()


class Signals(NamedTuple):
    """Each array is (places, blocks, relays, *batch), with a 1 where it does not vary.

    `channel` holds SNRs, or `Vectors`. An empty place has a `user` of -1, and zeros.
    """

    user: Array
    target: Array
    mean_snr: Array
    channel: Any
    background: Background = Background()

    @property
    def snr(self) -> Array:
        return self.channel.power if isinstance(self.channel, Vectors) else self.channel

    def taken(self, order: Array) -> "Signals":
        """The places that `order` lists, and an empty one for each -1."""

        def take(values: Array, empty: int) -> Array:
            listed = lax.broadcast_to_rank(order >= 0, values.ndim)
            return jnp.where(listed, of_each(values, jnp.maximum(order, 0)), empty)

        each = {
            x: jax.tree.map(lambda y: take(y, 0), getattr(self, x))
            for x in ("target", "mean_snr", "channel")
        }
        return self._replace(user=take(self.user, -1), **each)


def _scaled(channel: Any, share: Array) -> Any:
    return channel.scaled(amplitude(share)) if isinstance(channel, Vectors) else channel * share


def against(channel: Any, others: Any, share: Array | None, differentiable: bool) -> Any:
    """The `channel` once the noise of 1 is that with this `share` of the `others`' power."""
    if not isinstance(channel, Vectors):
        heard = over_first_axis(jnp.add, others)[None]
        return divide(channel, 1 + (heard if share is None else share * heard))
    count, parts = others.real.shape[1], (*channel, *others)
    batch = jnp.broadcast_shapes(*(x.shape[2:] for x in parts), getattr(share, "shape", ())[1:])
    wide = [jnp.broadcast_to(x, x.shape[:2] + batch) for x in parts]
    both = Vectors(*(jnp.concatenate([wide[2 + i], wide[i]], 1) for i in (0, 1)))

    def add(both: Vectors, other: Array) -> tuple[Vectors, None]:
        return joined(both, both.at(other), share, differentiable), None

    return Vectors(*(x[:, count:] for x in lax.scan(add, both, _places(0, count))[0]))


def against_unit_noise(relay: Relay, signals: Signals, differentiable: bool) -> tuple[Signals, Any]:
    """The signals as if all their `background` were white noise of power 1, and the receiver.

    The receiver's fields have the signals' rank, and its distortion holds what the link adds.
    """
    channel, (interferers, mean_inr, link) = signals.channel, signals.background
    rank, alone = signals.user.ndim, relay.decoding == "orthogonal"
    receiver = jax.tree.map(lambda x: lax.broadcast_to_rank(x, rank), relay.receiver)
    share: Any = None
    added = link.of_the_power
    if receiver is not None or link.of_the_mean is not None:
        means = signals.mean_snr if alone else over_first_axis(jnp.add, signals.mean_snr)[None]
        error = 0 if receiver is None else receiver.estimation_error
        noise = 1 + error * means
        if link.of_the_mean is not None:
            heard = 1 + means + (0 if mean_inr is None else mean_inr)
            heard += 0 if receiver is None else receiver.distortion * (1 - error) * means
            # All this noise grows by the link's distortion below, which the satellite's does not.
            noise += link.of_the_mean * (heard if added is None else divide(heard, 1 + added))
        channel, share = _scaled(channel, divide(1 - error, noise)), divide(1, noise)
    if interferers is not None and alone and share is not None:  # each has a noise of its own
        each = jax.tree.map(lambda x: jnp.expand_dims(x, x.ndim - rank), channel)
        others = jax.tree.map(lambda x: jnp.expand_dims(x, x.ndim - rank + 1), interferers)
        each = against(each, others, share[None], differentiable)
        channel = jax.tree.map(lambda x: x.squeeze(x.ndim - rank - 1), each)
    elif interferers is not None:
        channel = against(channel, interferers, share, differentiable)
    if added is not None:
        zero, channel = (
            jnp.zeros_like(added, shape=(1,) * rank),
            _scaled(channel, divide(1, 1 + added)),
        )
        residual, distortion, _ = (zero,) * 3 if receiver is None else jax.tree.leaves(receiver)
        receiver = Receiver._unchecked(residual, distortion + added * (1 + distortion), zero)
    return signals._replace(channel=channel, background=Background()), receiver


def stage_sinr(relay: Relay, signals: Signals, receiver: Any, differentiable: bool) -> Array:
    """Each place's SINR, in effect over all its blocks, from `against_unit_noise`."""
    alone, nulls = relay.decoding == "orthogonal", relay.detector == "zero_forcing"
    channel = signals.snr if alone else signals.channel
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


def joined(vectors: Vectors, joining: Vectors, share: Any, differentiable: bool) -> Vectors:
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
        return joined(vectors, joining, None, differentiable), joining.power[0]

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
        return joined(vectors, vectors.at(user), share, differentiable), None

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
