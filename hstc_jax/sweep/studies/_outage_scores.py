"""The outage of chosen groups: by a closed form where there is one, and on simulated fades."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax import cdi, channel, mimo, sic
from hstc_jax._core.domains import RECEIVER
from hstc_jax.sweep.studies._channels import steady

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


def has_vectors(point: Mapping[str, Any]) -> bool:
    return point.get("relay_antennas", 1) > 1


def below(snr: Array, rate: Array) -> Array:
    """Whether a link with this SNR cannot carry the rate."""
    endless = jnp.isinf(snr)
    return ~endless & (sic.rates(jnp.where(endless, 0, snr)[..., None])[..., 0] < rate)


def missed_at_relay(chosen: Chosen, fades: Array, point: Mapping[str, Any]) -> Array:
    """Whether any user is lost, for each scheduler, trial and fade.

    `fades` are (blocks, trials, fades, places), with a mean of 1; vectors have the antennas last.
    """
    means, rate = chosen.mean_snr[None, :, :, None], point["rate"]
    targets = rate if chosen.weights is None else rate * chosen.weights[:, :, None]
    if has_vectors(point):
        h = fades[:, None] * jnp.sqrt(means)[..., None].astype(fades.dtype)
        sinr = mimo.sinr(h, detector=point.get("detector", "mmse"))
    else:
        sinr, targets = _sinr_and_targets(fades[:, None] * means, means, targets, point)
    sinr = jnp.where(chosen.used[None, None, None], steady(sinr), math.inf)
    return below(sinr, targets).any(-1) if targets.ndim else below(sinr.min(-1), targets)


def _sinr_and_targets(
    snr: Array, means: Array, targets: Array, point: Mapping[str, Any]
) -> tuple[Array, Array]:
    decoding, receiver = point.get("decoding", "in_order"), model_of(point).get("receiver")

    def sinr_of(snr: Array, means: Array) -> Array:
        return sic.sinr(snr, receiver=receiver, mean_snr=None if receiver is None else means)

    if decoding == "orthogonal":
        return sinr_of(snr[..., None], means[..., None])[..., 0], targets * point["places_used"]
    if decoding == "strongest_first":
        order = jnp.argsort(-snr.sum(0, keepdims=True))
        each = (jnp.broadcast_to(x, snr.shape) for x in (snr, means, targets))
        snr, means, targets = (jnp.take_along_axis(x, order, -1) for x in each)
        targets = targets[0]
    return sinr_of(snr, means), targets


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
    antennas, trials = point.get("relay_antennas", 1), max(2, missed.shape[-1])
    if is_exact(point) and has_vectors(point):
        return mimo.zero_forcing_outage(means, rate, antennas, mask=chosen.used)
    if is_exact(point):
        return cdi.first_hop_outage(means, rate, **given)
    if not _has_estimator(point):
        return jnp.where(means[..., 0] > 0, missed.mean(-1, rate.dtype), jnp.nan)

    def estimate(key: Array, means: Array, weights: Array | None) -> Array:
        own: dict[str, Any] = {"mask": chosen.used, "trials": trials}
        if has_vectors(point):
            own["correlation"] = point.get("antenna_correlation", 0.0)
            return mimo.estimate_outage(key, means, rate, antennas, **own).estimate
        own |= {
            "rate_weights": weights,
            "user_fading": law,
            "num_blocks": point.get("num_blocks", 1),
        }
        return cdi.estimate_outage(key, means, rate, **given | own).estimate

    each_trial = functools.partial(jax.vmap(estimate), streams.key(_ESTIMATES))
    return jax.vmap(each_trial)(means, chosen.weights)


def as_metric(outage: Array, first_hops: Array, point: Mapping[str, Any]) -> Array | cdi.Estimate:
    """An outage that rests on these `first_hops`, (relays, trials), marked if they are estimates.

    One trial's few fades tell nothing of their error, so the sweep judges all trials together. A
    simulation that saw no failure is undersampled even so.
    """
    if is_exact(point):
        return outage
    saw_nothing = (first_hops == 0).all(0) & (not _has_estimator(point))
    unknown = jnp.full_like(outage, jnp.nan)
    return cdi.Estimate(outage, unknown, unknown, unknown, saw_nothing)


def _has_estimator(point: Mapping[str, Any]) -> bool:
    one_block = point.get("num_blocks", 1) == 1
    if has_vectors(point):
        return one_block and point["beam_antennas"] == 1 and point.get("detector") != "zero_forcing"
    return _in_order(point) and (one_block or not point.keys() & RECEIVER.keys())
