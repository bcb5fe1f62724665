"""The arguments that describe an uplink, checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import batch_shape, check, per_user, real
from hstc_jax._core.conversion import float_dtype, masked_entries, numeric, unmasked
from hstc_jax._core.domains import MEAN_SNR, RELAY_POWER, Domain
from hstc_jax._core.laws import checked_law
from hstc_jax.channel import ShadowedRician

# Outage is 0 at a rate of 0, and its slope there is worth having.
OUTAGE_RATE = Domain("finite and not negative, in bit/s/Hz", 0, includes_low=True)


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


UPLINK_AXES = Uplink._make((1, 1, 0, 0))


def link_shapes(link: Link | None) -> dict[str, tuple[int, ...]]:
    return {} if link is None else {"fading": link.fading.shape, "relay_power": link.power.shape}


def checked_link(fading: Any, relay_power: Any, dtype: Any) -> Link | None:
    if fading is None and relay_power is None:
        return None
    if fading is None or relay_power is None:
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    if not isinstance(fading, ShadowedRician):
        raise ValueError(f"fading must be a ShadowedRician, such as channel.HEAVY, not {fading!r}")
    power = real("relay_power", relay_power, dtype, RELAY_POWER)
    return Link(checked_law(fading, dtype), power)


def _with_mask(means: Array, mask: Any, hidden: np.ndarray | None) -> tuple[Array, Array]:
    """Both in one shape, with the `hidden` entries of a masked array absent too."""
    mask = numeric("mask", mask, absent=False)
    if mask.dtype != bool:
        raise ValueError(f"mask must hold booleans, not {mask.dtype}")
    if mask.shape[-1:] != means.shape[-1:]:
        raise ValueError(f"mask has shape {mask.shape}, but mean_snr has {means.shape}")
    shape = (*batch_shape(mean_snr=means.shape[:-1], mask=mask.shape[:-1]), means.shape[-1])
    with jax.ensure_compile_time_eval():  # constants stay concrete under jit, to be checked
        means, mask = (jnp.broadcast_to(x, shape) for x in (means, mask))
        mask = mask if hidden is None else mask & np.broadcast_to(~hidden, shape)
    check("mean_snr", means, MEAN_SNR, mask)
    return means, mask


def checked(
    mean_snr: Any,
    rate: Any,
    mask: Any,
    fading: Any = None,
    relay_power: Any = None,
    rates: Domain = OUTAGE_RATE,
) -> Uplink:
    dtype = float_dtype(mean_snr, rate, relay_power, *jax.tree.leaves(fading))
    hidden = masked_entries(mean_snr)
    if mask is None and hidden is None:
        means = per_user("mean_snr", mean_snr, dtype, MEAN_SNR)
    else:
        means = per_user("mean_snr", unmasked(mean_snr, 1), dtype, None)
        means, mask = _with_mask(
            means, np.ones(means.shape, bool) if mask is None else mask, hidden
        )
    link = checked_link(fading, relay_power, dtype)
    uplink = Uplink(means, mask, real("rate", rate, dtype, rates), link)
    _ = uplink.batch
    return uplink
