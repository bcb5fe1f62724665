"""Monte Carlo outage from the SINR recursions themselves, as a check on Theorem 2."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax import sic
from hstc_jax._core.arguments import Values
from hstc_jax._core.conversion import shows_nan
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.domains import DECODINGS, RELAY_POWER, SNR
from hstc_jax._core.elementary import LN2, divide, exp, expm1, log1p
from hstc_jax._core.intervals import binomial_interval
from hstc_jax._core.kernels import SHARED, STATIC, kernel
from hstc_jax._core.laws import AnyLaw
from hstc_jax._core.meshes import by_compiler
from hstc_jax._core.shannon import required_snr, sum_before
from hstc_jax._core.streams import Streams
from hstc_jax._core.text import unknown
from hstc_jax._core.trials import checked_trials, trials_at_once
from hstc_jax.cdi._fades import gains, user_snr
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink, checked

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
    fading: AnyLaw | None = None,
    relay_power: Values | None = None,
    *,
    trials: int,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: sic.Receiver | None = None,
    user_fading: AnyLaw | None = None,
    decoding: str = "in_order",
    num_blocks: int = 1,
) -> Simulation:
    """Draw both hops' fades `trials` times, decode user by user, and count the failures.

    `decoding` is "in_order", as the users are given; "strongest_first", by their SNRs on each
    fade; or "orthogonal", where each has the relay to itself for 1/K of the time, at the same
    power. The relay uses the one power split that gives every message its target as soon as the
    link can carry them all. Memory does not grow with `trials`.

    Over `num_blocks`, a codeword needs its rate in the mean, and "strongest_first" goes by a user's
    total SNR. The relay's codeword then carries all the messages together.
    """
    trials = checked_trials(trials)
    if decoding not in DECODINGS:
        raise unknown("decoding", str(decoding), DECODINGS)
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    uplink = checked(
        mean_snr,
        rate,
        mask,
        link,
        model,
        link_method="sample",
        user_methods=("sample", "mean"),
        num_blocks=num_blocks,
    )
    counted = _simulate(key, lax.stop_gradient(uplink), trials, decoding)
    if shows_nan(counted.outage.estimate):
        raise ValueError("a law drew a gain that is negative or not finite")
    reason = "simulate counts events, so it has no derivative; use cdi.outage or estimate_outage"
    return refuse_derivative(reason, counted, uplink)


def _steady(snr: Array) -> Array:
    """The one SNR whose capacity is the mean over the blocks, which are on the first axis."""
    return snr[0] if len(snr) == 1 else expm1(log1p(snr).mean(0))


def _missed_at_relay(snr: Array, uplink: Uplink, decoding: str) -> Array:
    """Whether each user is lost. `snr` has blocks on its first axis, and then trials."""
    present, targets = uplink.present, uplink.targets()
    if decoding == "orthogonal":
        targets *= uplink.num_present[..., None].astype(snr.dtype)
    means = jnp.where(present, uplink.mean_snr, 0)
    users = jnp.broadcast_arrays(jnp.where(present, snr, 0), means, required_snr(targets))

    def missed(receiver: Any, snr: Array, means: Array, needed: Array) -> Array:
        sinr = sic.sinr(snr, receiver=receiver, mean_snr=None if receiver is None else means)
        return _steady(sinr) < needed[0]

    def in_turn(*users: Array) -> Array:
        return lax.cummax(missed(uplink.receiver, *users).astype(jnp.int32), snr.ndim - 2) > 0

    if decoding == "in_order":
        return in_turn(*users)
    if decoding == "strongest_first":
        order = jnp.argsort(-users[0].sum(0), axis=-1)
        lost = in_turn(*(jnp.take_along_axis(x, order[None], -1) for x in users))
        return jnp.take_along_axis(lost, jnp.argsort(order, axis=-1), -1)
    receiver, alone = jax.tree.map(lambda x: x[..., None], (uplink.receiver, users))
    return missed(receiver, *alone)[..., 0]


def _missed_at_satellite(relay_snr: Array, present: Array, rate: Array) -> Array:
    """Whether any message's SINR at the satellite is below its target. An absent one's is 0."""
    present, rate = jnp.broadcast_arrays(present, rate)
    weight = -expm1(-LN2 * rate) * exp(-LN2 * sum_before(rate))
    total = weight.sum(-1, keepdims=True)
    share = divide(weight, jnp.where(total > 0, total, 1))
    target = required_snr(rate) * (1 - _SLACK_ULPS * jnp.finfo(rate.dtype).eps)
    sinr, target, present = jnp.broadcast_arrays(
        sic.satellite_sinr(share, relay_snr), target, present
    )
    return (present & (sinr < target)).any(-1)


@kernel(SHARED, UPLINK_AXES, STATIC, STATIC, way=by_compiler)
def _simulate(key: Array, uplink: Uplink, trials: int, decoding: str) -> Simulation:
    # The barrier keeps XLA from working on constant arguments, over a whole block, as it compiles.
    uplink = lax.optimization_barrier(uplink).spread()
    batch, shape, link, present = uplink.batch, uplink.mean_snr.shape, uplink.link, uplink.present
    spans = 1 if uplink.blocks is None else uplink.blocks.count
    block, streams = trials_at_once(trials, (spans, *shape)), Streams(key)

    def add_block(index: Array, counts: tuple[Array, ...]) -> tuple[Array, ...]:
        snr = user_snr(uplink.users, streams[2 * index], uplink.mean_snr, spans * block)
        snr = snr.reshape(spans, block, *shape)
        by_user = _missed_at_relay(snr, uplink, decoding)
        first = by_user.any(-1)
        second = jnp.zeros_like(first)
        spoilt = (present[None] & ~SNR.holds(snr).all(0)).any(-1)
        if link is not None:
            gain = gains(link.fading, streams[2 * index + 1], (spans * block, *batch))
            gain = gain.reshape(spans, block, *batch)
            second = _missed_at_satellite(
                _steady(gain * link.power[None, None]), present, uplink.targets()
            )
            spoilt |= ~SNR.holds(gain).all(0)
        lost = present[None] & (by_user | second[..., None])
        events = (spoilt, first | second, first, second, lost)
        counted = jnp.arange(block, dtype=jnp.uint32) < trials - index * block
        return tuple(
            count + (event & counted.reshape(-1, *[1] * count.ndim)).sum(0, dtype=jnp.int32)
            for count, event in zip(counts, events, strict=True)
        )

    start = tuple(jnp.zeros(size, jnp.int32) for size in (batch, batch, batch, batch, shape))
    spoilt, *counts = lax.fori_loop(
        jnp.uint32(0), jnp.uint32(-(-trials // block)), add_block, start
    )

    valid = uplink.valid() & (spoilt == 0)
    if link is not None:
        valid &= RELAY_POWER.holds(link.power)

    # In one array, the intervals compile once.
    events = jnp.concatenate([jnp.stack(counts[:3], -1), counts[3]], -1)
    share = divide(events.astype(uplink.rate.dtype), float(trials))
    share = jnp.where(valid[..., None], share, jnp.nan)
    fields = events, share, *binomial_interval(share, float(trials))
    return Simulation(
        *(Proportion(*(x[..., at] for x in fields)) for at in (0, 1, 2, slice(3, None)))
    )
