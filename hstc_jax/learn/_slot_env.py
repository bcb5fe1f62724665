"""One slot as an episode."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values
from hstc_jax._core.kernels import SHARED, kernel
from hstc_jax._core.slots.request import Request
from hstc_jax.learn._environment import (
    Transition,
    checked_action,
    conclude,
    shown,
)
from hstc_jax.learn._one_slot import OneSlot, reports
from hstc_jax.learn._slot import (
    Progress,
    Slot,
    begin,
    is_allowed,
    observe,
    open_slot,
    pick,
    rate_so_far,
)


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

    @property
    def max_steps_in_episode(self) -> int:
        return self.num_users

    def _start(self, key: Array, snr: Array | None) -> tuple[Any, SlotState]:
        return _reset(self, key, snr)

    def step(
        self, key: Array, state: SlotState, action: Values, params: Self | None = None
    ) -> Transition:
        """Decode user `action` next. Gives obs, state, reward, terminated, truncated and info."""
        return _step(self._in_use(params), key, state, checked_action(action))


@kernel(SHARED, SHARED, SHARED)
def _reset(env: SlotEnv, key: Array, snr: Array | None) -> tuple[Any, SlotState]:
    slot = open_slot(Request(reports(env, key, snr), env.rate, env.relay_snr, None))
    obs = observe(slot, begin(slot))
    return shown(env, obs), SlotState(slot, begin(slot), obs.action_mask, jnp.zeros_like(slot.sinr))


@kernel(SHARED, SHARED, SHARED, SHARED)
def _step(env: SlotEnv, key: Array, state: SlotState, action: Array) -> Transition:
    allowed = is_allowed(state.action_mask, action)
    progress = pick(state.slot, state.progress, action, allowed)
    obs, rate = observe(state.slot, progress), rate_so_far(state.slot, progress)
    new = SlotState(state.slot, progress, obs.action_mask, rate)
    info = {"invalid_action": ~allowed & (state.progress.remaining > 0), "sum_rate": rate}
    outcome = (obs, new, rate - state.sum_rate, progress.remaining == 0, info)
    return conclude(env, outcome, lambda: _reset(env, key, None))
