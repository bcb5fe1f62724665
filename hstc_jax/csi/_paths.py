"""Several relays and satellites, of which one path carries the slot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from hstc_jax._core.arguments import (
    Values,
    as_array,
    batch_shape,
    check,
    checked_mask,
    float_dtype,
    numeric,
    real,
)
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import LINK_SNR, RATE
from hstc_jax.csi._gius import gius
from hstc_jax.csi._schedule import Schedule


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PathSchedule(Schedule):
    """A `Schedule`, with the path that carries it.

    Attributes:
        relay: (...) the index of the relay, or −1 if nobody is served.
        satellite: (...) the index of the satellite, or −1 if nobody is served.
    """

    relay: Int[Array, "*batch"]
    satellite: Int[Array, "*batch"]


def best_path(
    snr: Values,
    rate: Values,
    relay_snr: Values,
    *,
    visible: Values | None = None,
    scheduler: Callable[..., Schedule] = gius,
) -> PathSchedule:
    """Choose the relay and the satellite for a slot, and schedule the users on that path.

    The best path serves the most users, and then has the highest sum rate. Each relay uses its best
    visible satellite.

    Args:
        snr: (..., relays, N) each user's linear SNR at each relay. For `mimo.schedule`, give the
            channels, (..., relays, N, L).
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (..., relays, satellites) the linear SNR of each satellite link.
        visible: (..., relays, satellites) false for a link that is not there, whose SNR may then
            hold any value.
        scheduler: a function that is called as `scheduler(snr, rate, relay_snr=...)`.

    Returns:
        A `PathSchedule`.

    Example:
        >>> from hstc_jax import csi
        >>> found = csi.best_path([[9.0, 2.0], [3.0, 8.0]], 1.0, relay_snr=[[2.0], [50.0]])
        >>> print(found.relay, found.order)
        1 [1 0]
    """
    users = as_array("snr", snr, absent=0)
    own_axes = 1 + jnp.iscomplexobj(users)
    dtype = float_dtype(users.real if hasattr(snr, "dtype") else None, rate, relay_snr)
    links, rate = real("relay_snr", relay_snr, dtype), real("rate", rate, dtype, RATE)
    relays = users.shape[:-own_axes]
    if not relays or relays[-1:] != links.shape[-2:-1] or 0 in links.shape[-2:]:
        raise ValueError(
            "snr needs an axis of relays before its users, and relay_snr the same before its "
            f"satellites, but their shapes are {users.shape} and {links.shape}"
        )
    visible = checked_mask("visible", visible, links.shape, "relay_snr")
    batch_shape(snr=relays[:-1], rate=rate.shape, relay_snr=links.shape[:-2])
    with jax.ensure_compile_time_eval():
        given, seen = jnp.broadcast_arrays(numeric("", relay_snr), visible)
    check("relay_snr", given, LINK_SNR, seen)

    satellite, best = _best_satellite(links, seen)
    found = scheduler(users, rate[..., None], relay_snr=best)
    if not isinstance(found, Schedule):
        raise ValueError(f"scheduler must return a Schedule, not {type(found).__name__}")
    return best_relay((found.order, found.mask, found.num_scheduled, found.sum_rate), satellite)


@batched_jit(core_ndim=(1, 1))
def _best_satellite(links: Array, visible: Array) -> tuple[Array, Array]:
    links, visible = jnp.broadcast_arrays(links, visible)
    seen = jnp.where(visible, jnp.where(LINK_SNR.holds(links), links, jnp.nan), 0)
    best = lax.argmax(seen, seen.ndim - 1, jnp.int32)
    return best, jnp.take_along_axis(seen, best[..., None], -1)[..., 0]


@batched_jit(core_ndim=((2, 2, 1, 1), 1))
def best_relay(fields: tuple[Array, ...], satellite: Array) -> PathSchedule:
    count, rate = fields[2:]
    merit = jnp.where((count == count.max(-1, keepdims=True)) | jnp.isnan(rate), rate, -1)
    relay = lax.argmax(merit, merit.ndim - 1, jnp.int32)  # a NaN wins, and so shows

    def own(values: Array) -> Array:
        index = relay.reshape(relay.shape + (1,) * (values.ndim - relay.ndim))
        return jnp.take_along_axis(values, index, relay.ndim).squeeze(relay.ndim)

    order, mask, count, rate, satellite = map(
        own, (*fields, jnp.broadcast_to(satellite, count.shape))
    )
    relay, satellite = (jnp.where(count > 0, x, -1) for x in (relay, satellite))
    return PathSchedule(order, mask, count, rate, relay, satellite)
