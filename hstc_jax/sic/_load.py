"""The rates that a schedule's users are owed, beside those that the two hops can give."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import batch_shape, real, weights_of
from hstc_jax._core.domains import LINK_SNR, POSITIVE, RATE
from hstc_jax._core.shannon import capacity
from hstc_jax.sic._sinr import HEARD_AXES, Heard, checked, sinr_of

# Schedules found in float32 can sit this far below the target, and must be accepted.
_ROUNDING = 1e-5


class Load(NamedTuple):
    heard: Heard
    rate: Array
    relay_snr: Array
    weights: Array | None


LOAD_AXES = Load._make((HEARD_AXES, 0, 0, 1))


def checked_load(
    snr: Any, rate: Any, relay_snr: Any, rate_weights: Any, receiver: Any, mean_snr: Any
) -> Load:
    heard = checked(snr, receiver, mean_snr, rate, relay_snr, rate_weights)
    rate = real("rate", rate, heard.snr.dtype, RATE)
    relay_snr = real("relay_snr", relay_snr, heard.snr.dtype, LINK_SNR)
    weights = None if rate_weights is None else weights_of(rate_weights, heard.snr, heard.snr > 0)
    batch_shape(
        snr=heard.batch,
        rate=rate.shape,
        relay_snr=relay_snr.shape,
        rate_weights=getattr(weights, "shape", ())[:-1],
    )
    return Load(heard, rate, relay_snr, weights)


def rates_owed(load: Load) -> tuple[Array, Array, Array, Array]:
    """Each user's target and rate to the relay; the link's capacity, and whether all is valid."""
    heard, rate, relay_snr, weights = load
    given = capacity(sinr_of(heard)), heard.snr, rate[..., None], relay_snr[..., None]
    first_hop, snr, target, link, weights = jnp.broadcast_arrays(
        *given, jnp.ones((), rate.dtype) if weights is None else weights
    )
    weights = jnp.where(snr > 0, weights, 1)
    valid = RATE.holds(target) & LINK_SNR.holds(link) & POSITIVE.holds(weights)
    valid = (valid & ~jnp.isnan(first_hop)).all(-1, keepdims=True)
    return jnp.where(snr > 0, target * weights, 0), first_hop, capacity(link[..., :1]), valid


def meets(given: Array, owed: Array) -> Array:
    return given >= owed * (1 - _ROUNDING)
