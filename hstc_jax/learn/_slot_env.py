"""One slot as an episode."""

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
    """Pick the paper's K users of a Rayleigh slot, strongest first. Rewards add up to the sum rate.

    A masked-out or out-of-range action ends the episode with no reward and with
    `info["invalid_action"]` true; the users picked before it keep their targets. If nobody can be
    served, the mask is empty, and the first step ends the episode with no reward whatever its
    action. Steps after the end change nothing, unless `auto_reset` starts a new episode at once;
    `info["final_observation"]` is then the last of the old one. With `flat_observation`, an
    observation is its fields in order, as one vector of floats.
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
