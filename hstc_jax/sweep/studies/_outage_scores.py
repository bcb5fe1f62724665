"""The outage of chosen groups: by a closed form where there is one, and on simulated fades."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax import cdi, channel, sic
from hstc_jax._core.domains import RECEIVER

_ESTIMATES = 4  # the number of their random stream


class Chosen(NamedTuple):
    """Means and weights are (schedulers, trials, places), of which the first few are `used`."""

    mean_snr: Array
    weights: Array | None
    used: Array


def model_of(point: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments for a closed form. Where the users' law has none, they are Rayleigh's."""
    if point.get("whole_m", 0) > 1:
        return {"user_fading": channel.Nakagami(point["whole_m"])}
    given = {name: point[name] for name in RECEIVER if name in point}
    return {"receiver": sic.Receiver(**given)} if given else {}


def below(snr: Array, rate: Array) -> Array:
    """Whether a link with this SNR cannot carry the rate."""
    endless = jnp.isinf(snr)
    return ~endless & (sic.rates(jnp.where(endless, 0, snr)[..., None])[..., 0] < rate)


def missed_at_relay(chosen: Chosen, fades: Array, point: Mapping[str, Any]) -> Array:
    """Whether any user is lost, for each scheduler, trial and fade. `fades` have a mean of 1."""
    means, decoding = chosen.mean_snr[:, :, None], point.get("decoding", "in_order")
    snr, rate = fades[None] * means, point["rate"]
    targets = rate if chosen.weights is None else rate * chosen.weights[:, :, None]
    receiver = model_of(point).get("receiver")

    def sinr_of(snr: Array, means: Array) -> Array:
        return sic.sinr(snr, receiver=receiver, mean_snr=None if receiver is None else means)

    if decoding == "orthogonal":
        sinr = sinr_of(snr[..., None], means[..., None])[..., 0]
        targets *= point["places_used"]
    else:
        if decoding == "strongest_first":
            order, each = jnp.argsort(-snr), jnp.broadcast_arrays(snr, means, targets)
            snr, means, targets = (jnp.take_along_axis(x, order, -1) for x in each)
        sinr = sinr_of(snr, means)
    sinr = jnp.where(chosen.used, sinr, math.inf)
    return below(sinr, targets).any(-1) if targets.ndim else below(sinr.min(-1), targets)


def _in_order(point: Mapping[str, Any]) -> bool:
    return point.get("decoding", "in_order") == "in_order"


def is_exact(point: Mapping[str, Any]) -> bool:
    return _in_order(point) and point.get("whole_m") != 0


def _arguments(chosen: Chosen, point: Mapping[str, Any]) -> dict[str, Any]:
    return {"mask": chosen.used, "rate_weights": chosen.weights} | model_of(point)


def first_hop_floor(chosen: Chosen, point: Mapping[str, Any]) -> Array | None:
    """For weights or a receiver, in a scenario all of whose points are sure to have one."""
    if "whole_m" in point or not point.keys() & {"rate_weights", *RECEIVER}:
        return None
    return cdi.outage_floor(chosen.mean_snr, point["rate"], **_arguments(chosen, point))


def first_hop(
    chosen: Chosen, missed: Array, law: Any, streams: Any, point: Mapping[str, Any]
) -> Array:
    """The outage by its closed form, or else an unbiased estimate."""
    means, rate, given = chosen.mean_snr, point["rate"], _arguments(chosen, point)
    if is_exact(point):
        return cdi.first_hop_outage(means, rate, **given)
    if not _in_order(point):
        return jnp.where(means[..., 0] > 0, missed.mean(-1, rate.dtype), jnp.nan)

    def estimate(key: Array, means: Array, weights: Array | None) -> Array:
        own: dict[str, Any] = {
            "rate_weights": weights,
            "user_fading": law,
            "trials": max(2, missed.shape[-1]),
        }
        return cdi.estimate_outage(key, means, rate, **given | own).estimate

    each_trial = functools.partial(jax.vmap(estimate), streams.key(_ESTIMATES))
    return jax.vmap(each_trial)(means, chosen.weights)
