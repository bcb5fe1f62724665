"""The relay's receiver, and the SINR recursions of the two hops."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, check, float_dtype, per_user, real
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import LINK_SNR, NON_NEGATIVE, RECEIVER, SNR, Domain
from hstc_jax._core.elementary import divide
from hstc_jax._core.part import Part, broadcast_fields, optional_part, shape_of
from hstc_jax._core.shannon import capacity, estimated_share, sic_sinr, sum_after


@dataclass(frozen=True)
class Receiver(Part):
    """The imperfections of the relay's receiver. With all of them 0 it is the paper's.

    This is a pytree, and its fields may be arrays, which broadcast against the batch.

    Args:
        residual: ε, the share of a decoded user's power that cancellation leaves, from 0 to 1.
        distortion: κ², the hardware's noise as a share of all received power, the user's own too.
            It is the square of the error vector magnitude.
        estimation_error: e, the share of each channel's mean power that its estimate misses, from 0
            to 1. It counts as noise, so each SNR is scaled by (1 − e)/(1 + e·Σ mean SNR).

    Example:
        >>> from hstc_jax import sic
        >>> print(sic.sinr([10.0, 4.0], receiver=sic.Receiver(residual=0.1)))
        [2. 2.]
    """

    residual: Any = 0.0
    distortion: Any = 0.0
    estimation_error: Any = 0.0

    _DOMAINS = RECEIVER


_WITHOUT_MEANS = Domain("0 unless you give the users' mean_snr", 0, 0, True, True)


class ReceivedSnr(NamedTuple):
    """What reaches the relay, checked."""

    snr: Array
    receiver: Receiver | None
    mean_snr: Array | None

    @property
    def batch(self) -> tuple[int, ...]:
        snr, means = self.snr.shape[:-1], shape_of(self.mean_snr)[:-1]
        return batch_shape(snr=snr, receiver=shape_of(self.receiver), mean_snr=means)


RECEIVED_NDIM = ReceivedSnr._make((1, 0, 1))


def checked(snr: Any, receiver: Any, mean_snr: Any, *others: Any) -> ReceivedSnr:
    dtype = float_dtype(snr, *others, mean_snr, *jax.tree.leaves(receiver))
    snr = per_user("snr", snr, dtype, SNR)
    receiver = optional_part("receiver", receiver, Receiver, dtype)
    if mean_snr is not None:
        mean_snr = per_user("mean_snr", mean_snr, dtype, SNR)
        if mean_snr.shape[-1] != snr.shape[-1]:
            raise ValueError(f"mean_snr has shape {mean_snr.shape}, but snr has {snr.shape}")
    elif receiver is not None:
        check("estimation_error", receiver.estimation_error, _WITHOUT_MEANS)
    received = ReceivedSnr(snr, receiver, mean_snr)
    _ = received.batch
    return received


def sinr(
    snr: Values, *, receiver: Receiver | None = None, mean_snr: Values | None = None
) -> Float[Array, "*batch users"]:
    r"""Compute each user's SINR at the relay, under successive interference cancellation.

    A user is heard against the noise and the users decoded after it. A receiver's residual ε and
    distortion κ² add to those:

    .. math::
        \gamma_k = \frac{S_k}{1 + \sum_{i > k} S_i + \varepsilon \sum_{i < k} S_i + \kappa^2 \sum_i
        S_i}.

    Args:
        snr: (..., K) linear received SNRs, in decoding order. 0 marks an absent user.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        mean_snr: (..., K) the users' linear mean SNRs. Only a receiver's estimation error needs
            them. Without them it is held at 0, in derivatives too.

    Returns:
        (..., K) the linear SINRs.

    Example:
        >>> from hstc_jax import sic
        >>> print(sic.sinr([10.0, 4.0]))
        [2. 4.]
    """
    return sinr_of(checked(snr, receiver, mean_snr))


@batched_jit(core_ndim=(RECEIVED_NDIM,))
def sinr_of(received: ReceivedSnr) -> Array:
    snr = jnp.broadcast_to(received.snr, received.batch + received.snr.shape[-1:])
    valid = SNR.holds(snr).all(-1, keepdims=True)
    if received.receiver is None:
        return jnp.where(valid, sic_sinr(snr, None), jnp.nan)
    receiver = broadcast_fields(received.receiver, received.batch)
    receiver = jax.tree.map(lambda x: x[..., None], receiver)
    valid &= receiver._is_valid()
    error = receiver.estimation_error
    if received.mean_snr is None:
        valid &= error == 0
    else:
        means = jnp.where(snr > 0, jnp.broadcast_to(received.mean_snr, snr.shape), 0)
        valid &= SNR.holds(means).all(-1, keepdims=True)
        snr *= estimated_share(error, means.sum(-1, keepdims=True))
    return jnp.where(valid, sic_sinr(snr, receiver), jnp.nan)


def rates(
    snr: Values, *, receiver: Receiver | None = None, mean_snr: Values | None = None
) -> Float[Array, "*batch users"]:
    """Compute each user's rate to the relay, log2(1 + SINR).

    With a perfect receiver the rates add up to log2(1 + ΣS), in any decoding order.

    Args:
        snr: (..., K) linear received SNRs, in decoding order. 0 marks an absent user.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        mean_snr: (..., K) the users' linear mean SNRs. Only a receiver's estimation error needs
            them.

    Returns:
        (..., K) the rates, in bit/s/Hz.

    Example:
        >>> from hstc_jax import sic
        >>> print(sic.rates([12.0, 3.0]).round(2))
        [2. 2.]
    """
    return capacity(sinr(snr, receiver=receiver, mean_snr=mean_snr))


def satellite_sinr(share: Values, relay_snr: Values) -> Float[Array, "*batch users"]:
    r"""Compute each message's SINR at the satellite, for a given split of the relay's power.

    .. math::
        \gamma_k = \frac{\alpha_k}{\sum_{i > k} \alpha_i + 1 / S_{DR}}

    Args:
        share: (..., K) the fractions α of the relay's power, in the satellite's decoding order.
        relay_snr: (...) the linear SNR from the relay to the satellite.

    Returns:
        (..., K) the linear SINRs.

    Example:
        >>> from hstc_jax import sic
        >>> print(sic.satellite_sinr([0.75, 0.25], relay_snr=4.0))
        [1.5 1. ]
    """
    dtype = float_dtype(share, relay_snr)
    share = per_user("share", share, dtype, NON_NEGATIVE)
    relay_snr = real("relay_snr", relay_snr, dtype, LINK_SNR)
    batch_shape(share=share.shape[:-1], relay_snr=relay_snr.shape)
    return _satellite_sinr(share, relay_snr)


@batched_jit(core_ndim=(1, 0))
def _satellite_sinr(share: Array, relay_snr: Array) -> Array:
    good, after = NON_NEGATIVE.holds(share).all(-1, keepdims=True), sum_after(share)
    share, after, good, link = jnp.broadcast_arrays(share, after, good, relay_snr[..., None])
    unlimited = jnp.isinf(link)
    finite_link = jnp.where(unlimited, 1, link)
    noise = jnp.where(unlimited & (share > 0), 0, 1).astype(share.dtype)
    ratio = divide(share * finite_link, after * finite_link + noise)
    return jnp.where(good & LINK_SNR.holds(link), ratio, jnp.nan)
