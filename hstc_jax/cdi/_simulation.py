"""Monte Carlo outage from the SINR recursions themselves, as a check on Theorem 2."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax import sic
from hstc_jax._core.arguments import Values, static_count
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.domains import MEAN_SNR, RELAY_POWER
from hstc_jax._core.elementary import LN2, divide, exp
from hstc_jax._core.intervals import binomial_interval
from hstc_jax._core.kernels import SHARED, STATIC, kernel
from hstc_jax._core.meshes import by_compiler
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.shannon import required_snr, sum_after
from hstc_jax._core.streams import Streams, unit_exponential
from hstc_jax.cdi._uplink import OUTAGE_RATE, UPLINK_AXES, Uplink, checked
from hstc_jax.channel import ShadowedRician

_MAX_TRIALS = 2_000_000_000
# The first messages clear the target at the satellite by about 2^(−K·rate), which can be an ulp.
_SLACK_ULPS = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proportion:
    """A count of `events`, their share of the trials, and its 95% interval.

    The interval is Wilson's, so with no events it is [0, 3.84/trials] and not a point.
    """

    events: Int[Array, "..."]
    estimate: Float[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    """The simulated counterparts of the functions with these names."""

    outage: Proportion
    first_hop_outage: Proportion
    second_hop_outage: Proportion
    user_outage: Proportion


def simulate(
    key: Array,
    mean_snr: Values,
    rate: Values,
    fading: ShadowedRician | None = None,
    relay_power: Values | None = None,
    *,
    trials: int,
    mask: Values | None = None,
) -> Simulation:
    """Draw both hops' fades `trials` times, decode user by user, and count the failures.

    The relay uses the one power split that gives every message the target as soon as the link can
    carry them all. Memory does not grow with `trials`.
    """
    trials = static_count("trials", trials)
    if trials > _MAX_TRIALS:
        raise ValueError(f"trials can be {_MAX_TRIALS:,} at most, but it is {trials:,}")
    uplink = checked(mean_snr, rate, mask, fading, relay_power)
    counted = _simulate(key, lax.stop_gradient(uplink), trials)
    reason = "simulate counts events, so it has no derivative; differentiate cdi.outage"
    return refuse_derivative(reason, counted, uplink)


def _missed_at_relay(snr: Array, present: Array, rate: Array) -> Array:
    """Whether each user's SINR is below the target, once the earlier users are cancelled."""
    snr, present, target = jnp.broadcast_arrays(snr, present, required_snr(rate)[..., None])
    return present & (sic.sinr(jnp.where(present, snr, 0)) < target)


def _missed_at_satellite(relay_snr: Array, present: Array, rate: Array) -> Array:
    """Whether any message's SINR at the satellite is below the target."""
    present, rate = jnp.broadcast_arrays(present, rate[..., None])
    before = sum_after(jnp.where(present, rate, 0)[..., ::-1])[..., ::-1]
    weight = jnp.where(present, exp(-LN2 * before), 0)
    share = divide(weight, jnp.maximum(weight.sum(-1, keepdims=True), 1))
    target = required_snr(rate) * (1 - _SLACK_ULPS * jnp.finfo(rate.dtype).eps)
    sinr, target, present = jnp.broadcast_arrays(
        sic.satellite_sinr(share, relay_snr), target, present
    )
    return (present & (sinr < target)).any(-1)


@kernel(SHARED, UPLINK_AXES, STATIC, way=by_compiler)
def _simulate(key: Array, uplink: Uplink, trials: int) -> Simulation:
    batch, link = uplink.batch, uplink.link
    shape = (*batch, uplink.mean_snr.shape[-1])
    mean_snr, present = (jnp.broadcast_to(x, shape) for x in (uplink.mean_snr, uplink.present))
    rate = jnp.broadcast_to(uplink.rate, batch)
    link = jax.tree.map(lambda x: jnp.broadcast_to(x, batch), link)
    block = min(trials, max(1, (2**17 if on_cpu() else 2**24) // max(math.prod(shape), 1)))
    streams = Streams(key)

    def add_block(index: Array, counts: tuple[Array, ...]) -> tuple[Array, ...]:
        snr = unit_exponential(streams[2 * index], (block, *shape), mean_snr) * mean_snr[None]
        missed = _missed_at_relay(snr, present, rate)
        by_user = lax.cummax(missed.astype(jnp.int32), missed.ndim - 1) > 0
        first = by_user[..., -1]
        second = jnp.zeros_like(first)
        if link is not None:
            gain = link.fading.sample(streams[2 * index + 1], block)
            second = _missed_at_satellite(gain * link.power[None], present, rate)
        events = (first | second, first, second, present[None] & (by_user | second[..., None]))
        counted = jnp.arange(block, dtype=jnp.uint32) < trials - index * block
        return tuple(
            count + (event & counted.reshape(-1, *[1] * count.ndim)).sum(0, dtype=jnp.int32)
            for count, event in zip(counts, events, strict=True)
        )

    start = tuple(jnp.zeros(size, jnp.int32) for size in (batch, batch, batch, shape))
    counts = lax.fori_loop(jnp.uint32(0), jnp.uint32(-(-trials // block)), add_block, start)

    valid = (MEAN_SNR.holds(mean_snr) | ~present).all(-1) & OUTAGE_RATE.holds(rate)
    if link is not None:
        valid &= RELAY_POWER.holds(link.power) & ~jnp.isnan(link.fading.mean)

    def proportion(events: Array) -> Proportion:
        known = valid if events.shape == batch else valid[..., None]
        share = jnp.where(known, divide(events.astype(rate.dtype), float(trials)), jnp.nan)
        return Proportion(events, share, *binomial_interval(share, float(trials)))

    return Simulation(*(proportion(events) for events in counts))
