"""The arguments that describe an uplink, checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._arguments import (
    MEAN_SNR,
    Domain,
    batch_shape,
    check,
    float_dtype,
    is_traced,
    numeric,
    per_user,
    real,
)
from hstc_jax.channel import ShadowedRician

# Outage is 0 at a rate of 0, and its slope there is worth having.
OUTAGE_RATE = Domain("finite and not negative, in bit/s/Hz", 0, includes_low=True)
RELAY_POWER = Domain("positive (linear: channel.from_db converts dB)", 0, includes_high=True)


class Link(NamedTuple):
    fading: ShadowedRician
    power: Array


class Uplink(NamedTuple):
    """`mask` has the shape of `mean_snr`. Without a `link`, the second hop never fails."""

    mean_snr: Array
    mask: Array | None
    rate: Array
    link: Link | None

    @property
    def batch(self) -> tuple[int, ...]:
        return batch_shape(
            mean_snr=self.mean_snr.shape[:-1], rate=self.rate.shape, **link_shapes(self.link)
        )

    @property
    def present(self) -> Array:
        return jnp.ones(self.mean_snr.shape, bool) if self.mask is None else self.mask


def link_shapes(link: Link | None) -> dict[str, tuple[int, ...]]:
    return {} if link is None else {"fading": link.fading.shape, "relay_power": link.power.shape}


def checked_link(fading: Any, relay_power: Any, dtype: Any) -> Link | None:
    if fading is None and relay_power is None:
        return None
    if fading is None or relay_power is None:
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    if not isinstance(fading, ShadowedRician):
        raise ValueError(f"fading must be a ShadowedRician, such as channel.HEAVY, not {fading!r}")
    fading = jax.tree.map(lambda parameter: jnp.asarray(parameter, dtype), fading)
    return Link(fading, real("relay_power", relay_power, dtype, RELAY_POWER))


def checked(
    mean_snr: Any,
    rate: Any,
    mask: Any,
    fading: Any = None,
    relay_power: Any = None,
    rates: Domain = OUTAGE_RATE,
) -> Uplink:
    dtype = float_dtype(mean_snr, rate, relay_power, *jax.tree.leaves(fading))
    means = per_user("mean_snr", mean_snr, dtype, MEAN_SNR if mask is None else None)
    if mask is not None:
        mask = numeric("mask", mask)
        if mask.dtype != bool:
            raise ValueError(f"mask must hold booleans, not {mask.dtype}")
        if mask.shape[-1:] != means.shape[-1:]:
            raise ValueError(f"mask has shape {mask.shape}, but mean_snr has {means.shape}")
        batch_shape(mean_snr=means.shape[:-1], mask=mask.shape[:-1])
        if not is_traced(means, mask):
            check("mean_snr", np.where(mask, means, 1), MEAN_SNR)
        means, mask = jnp.broadcast_arrays(means, jnp.asarray(mask))
    link = checked_link(fading, relay_power, dtype)
    uplink = Uplink(means, mask, real("rate", rate, dtype, rates), link)
    _ = uplink.batch
    return uplink
