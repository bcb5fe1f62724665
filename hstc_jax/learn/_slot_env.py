"""One slot as an episode."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.slots.request import Request
from hstc_jax.learn._environment import OneSlot, Step, is_allowed
from hstc_jax.learn._slot import Progress, Slot, begin, observe, open_slot, pick, rate_so_far


class SlotState(NamedTuple):
    slot: Slot
    progress: Progress
    action_mask: Array
    sum_rate: Array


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

    def _start(self, key: Array, given: Array | None) -> tuple[Any, SlotState]:
        slot = open_slot(Request(self._reports(key, given), self.rate, self.relay_snr, None))
        obs = observe(slot, begin(slot))
        return obs, SlotState(slot, begin(slot), obs.action_mask, jnp.zeros_like(slot.sinr))

    def _advance(self, key: Array, state: SlotState, action: Array) -> Step:
        allowed = is_allowed(state.action_mask, action)
        progress = pick(state.slot, state.progress, action, allowed)
        obs, rate = observe(state.slot, progress), rate_so_far(state.slot, progress)
        new = SlotState(state.slot, progress, obs.action_mask, rate)
        info = {"invalid_action": ~allowed & (state.progress.remaining > 0), "sum_rate": rate}
        return Step(obs, new, rate - state.sum_rate, progress.remaining == 0, info)
