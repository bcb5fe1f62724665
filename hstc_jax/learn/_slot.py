"""A schedule built one user at a time, with the exact mask of who may come next.

With r users still to follow, a user may come next if and only if it is below the last pick, at or
above the weakest chain's (r+1)-th member, and leaves the budget room for the r members below.
Among equal SNRs, the lower index counts as the stronger user.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax._core.derivatives import known_value
from hstc_jax._core.orders import gather
from hstc_jax._core.shannon import sum_after
from hstc_jax._core.slots import Request, Target, sum_rate, target_of
from hstc_jax._solvers.schedule.weakest_chain import chain_members
from hstc_jax.learn._environment import Features, OneSlot, Step, entry, is_allowed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observation(Features):
    """What a policy sees before a pick, in a `SlotEnv` or a decoder.

    Attributes:
        snr: (N,) the users' linear SNRs.
        action_mask: (N,) who may be decoded next. It is all false once the slot is over.
        scheduled: (N,) who has been picked.
        remaining: the picks still to make, this one included.
        budget: the noise and interference that the picks so far can still tolerate. Before the
            first it is the most that there can be, 1 + ΣS.
        reserve: the least SNR that the picks after this one can add up to.
        target_sinr: the linear SINR that the target needs, :math:`2^R - 1`.
    """

    snr: Float[Array, "*batch users"]
    action_mask: Bool[Array, "*batch users"]
    scheduled: Bool[Array, "*batch users"]
    remaining: Int[Array, "*batch"]
    budget: Float[Array, "*batch"]
    reserve: Float[Array, "*batch"]
    target_sinr: Float[Array, "*batch"]


class Slot(NamedTuple):
    """What stays fixed while a schedule is built. Entry r of a chain array has r members below."""

    snr: Array
    chain_snr: Array
    chain_user: Array
    sum_below: Array
    num_scheduled: Array
    sinr: Array
    inverse_sinr: Array
    relay_snr: Array
    valid: Array


class Progress(NamedTuple):
    """`position` is each user's place in the decoding order, or -1."""

    position: Array
    remaining: Array
    budget: Array
    total: Array
    last_user: Array
    last_snr: Array


def _sums_below(snr: Array, chain_user: Array) -> Array:
    return sum_after(gather(snr, chain_user)[..., ::-1])[..., ::-1]


def open_slot(request: Request) -> Slot:
    chain_snr, chain_user, sum_below, count, valid = chain_members(request)
    snr, target = jnp.broadcast_to(request.snr, chain_snr.shape), target_of(request)
    sum_below = known_value(_sums_below, sum_below, snr, chain_user)
    asked = target.sinr, target.inverse_sinr, target.relay_snr
    sinr, inverse_sinr, link = (jnp.broadcast_to(x, count.shape) for x in asked)
    return Slot(snr, chain_snr, chain_user, sum_below, count, sinr, inverse_sinr, link, valid)


def begin(slot: Slot) -> Progress:
    zero = jnp.zeros_like(slot.sinr)
    nobody = jnp.full_like(slot.chain_user, -1)
    return Progress(
        nobody, slot.num_scheduled, zero + jnp.inf, zero, 0 * slot.num_scheduled, zero + jnp.inf
    )


def weaker_than(snr: Float[Array, " users"], other_snr: Array, other_user: Array) -> Array:
    later = jnp.arange(len(snr), dtype=jnp.int32) > other_user
    return (snr < other_snr) | ((snr == other_snr) & later)


def asked_of(env: Any) -> Target:
    """What a `StaleEnv` or a `FairEnv` asks of a slot. The second has no link."""
    link = getattr(env, "relay_snr", jnp.full_like(env.rate, jnp.inf))
    return target_of(Request(env.mean_snr, env.rate, link, None))


def after_pick(obs: Any, user: Array, inverse_sinr: Array) -> tuple[Array, Array, Array]:
    """Where users are picked strongest first: who is weaker, who is scheduled, and the budget."""
    snr, is_picked = entry(obs.snr, user), jnp.arange(len(obs.snr), dtype=jnp.int32) == user
    left = jnp.where(obs.scheduled.any(), obs.budget - snr, jnp.inf)
    budget = jnp.minimum(left, snr * inverse_sinr)
    return weaker_than(obs.snr, snr, user), obs.scheduled | is_picked, budget


def observe(slot: Slot, progress: Progress) -> Observation:
    snr, row = slot.snr, jnp.maximum(progress.remaining - 1, 0)
    least, reserve = entry(slot.chain_snr, row), entry(slot.sum_below, row)
    # Rounding can leave the budget an ulp short of the chain's own member, who always fits.
    fits = snr <= jnp.maximum(progress.budget - 1 - reserve, least)
    in_order = weaker_than(snr, progress.last_snr, progress.last_user)
    mask = in_order & fits & ~weaker_than(snr, least, entry(slot.chain_user, row))
    budget = jnp.where(jnp.isinf(progress.budget), 1 + snr.sum(), progress.budget)
    mask &= progress.remaining > 0
    return Observation(
        snr, mask, progress.position >= 0, progress.remaining, budget, reserve, slot.sinr
    )


def pick(slot: Slot, progress: Progress, user: Array, allowed: Array) -> Progress:
    """Add `user` if `allowed`; otherwise close the slot as it stands."""
    snr = entry(slot.snr, user)
    here = allowed & (jnp.arange(len(slot.snr), dtype=jnp.int32) == user)
    budget = jnp.minimum(progress.budget - snr, snr * slot.inverse_sinr)
    return Progress(
        jnp.where(here, slot.num_scheduled - progress.remaining, progress.position),
        jnp.where(allowed, progress.remaining - 1, 0),
        jnp.where(allowed, budget, progress.budget),
        progress.total + jnp.where(allowed, snr, 0),
        user,
        snr,
    )


class SlotState(NamedTuple):
    """A step is quicker if it need not work out the last mask and rate again."""

    slot: Slot
    progress: Progress
    action_mask: Array
    sum_rate: Array

    @property
    def obs(self) -> Observation:
        return observe(self.slot, self.progress)

    @property
    def over(self) -> Array:
        return self.progress.remaining == 0


class SlotEnv(OneSlot):
    """An environment for one slot of the paper's model, whose rewards add up to the sum rate.

    The policy picks the paper's K users, strongest first. A masked-out or out-of-range action ends
    the episode with no reward and sets `info["invalid_action"]`; the users picked before it keep
    their targets. If nobody can be served, the mask is empty, and the first step ends the episode
    with no reward. Steps after the end change nothing. The policy sees an `Observation`.

    Args:
        num_users: the number N of users, a plain int.
        rate: each user's target rate, in bit/s/Hz.
        mean_snr: the users' linear mean SNR, as one number or (N,).
        relay_snr: the linear SNR from the relay to the satellite. inf sets no limit.
        auto_reset: start a new episode on the last step, as gymnax's wrappers expect.
            `info["final_observation"]` is then the last observation of the old one.
        flat_observation: join the observation's arrays, in order, into one vector of floats.

    Example:
        >>> from hstc_jax import learn
        >>> learn.SlotEnv(num_users=3, rate=1.0, mean_snr=20.0).num_actions
        3
    """

    @property
    def num_actions(self) -> int:
        return self.num_users

    def _start(self, key: Array, given: Array | None) -> SlotState:
        slot = open_slot(Request(self._reports(key, given), self.rate, self.relay_snr, None))
        mask = observe(slot, begin(slot)).action_mask
        return SlotState(slot, begin(slot), mask, jnp.zeros_like(slot.sinr))

    def _advance(self, key: Array, state: SlotState, action: Array) -> Step:
        slot, allowed = state.slot, is_allowed(state.action_mask, action)
        progress = pick(slot, state.progress, action, allowed)
        rate = sum_rate(progress.total, slot.relay_snr, slot.valid)
        new = SlotState(slot, progress, observe(slot, progress).action_mask, rate)
        info = {"invalid_action": ~allowed & ~state.over, "sum_rate": rate}
        return Step(new, rate - state.sum_rate, info)
