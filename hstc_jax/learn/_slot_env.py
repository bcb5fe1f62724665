"""One slot as an episode."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._arguments import LINK_SNR, RATE, SNR, Values, float_dtype, static_count
from hstc_jax._streams import Streams
from hstc_jax.channel import sample_snr
from hstc_jax.csi._problem import Request
from hstc_jax.learn._environment import (
    Environment,
    checked_action,
    either,
    for_each_user,
    one_number,
)
from hstc_jax.learn._slot import (
    Observation,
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


class SlotEnv(Environment):
    """Pick the paper's K users of a Rayleigh slot, strongest first. Rewards add up to the sum rate.

    A masked-out or out-of-range action ends the episode with no reward and with
    `info["invalid_action"]` true; the users picked before it keep their targets. If nobody can be
    served, the mask is empty, and the first step ends the episode with no reward whatever its
    action. Steps after the end change nothing, unless `auto_reset` starts a new episode at once.
    """

    _static = ("num_users", "auto_reset")
    _arrays = ("rate", "mean_snr", "relay_snr")

    def __init__(
        self,
        num_users: int,
        rate: Values,
        mean_snr: Values,
        *,
        relay_snr: Values = math.inf,
        auto_reset: bool = False,
    ) -> None:
        dtype = float_dtype(mean_snr, rate, relay_snr)
        self.num_users, self.auto_reset = static_count("num_users", num_users), auto_reset
        self.rate = one_number("rate", rate, dtype, RATE)
        self.mean_snr = for_each_user("mean_snr", mean_snr, self.num_users, dtype, SNR)
        self.relay_snr = one_number("relay_snr", relay_snr, dtype, LINK_SNR)

    @property
    def num_actions(self) -> int:
        return self.num_users

    def reset(self, key: Array, snr: Values | None = None) -> tuple[Observation, SlotState]:
        """Start a slot, with fresh fading or with the given `snr`."""
        if snr is not None:
            snr = for_each_user("snr", snr, self.num_users, self.rate.dtype, SNR)
        return _reset(self, key, snr)

    def step(
        self, key: Array, state: SlotState, action: Values
    ) -> tuple[Observation, SlotState, Array, Array, Array, dict[str, Array]]:
        """Decode user `action` next. Gives obs, state, reward, terminated, truncated and info."""
        return _step(self, key, state, checked_action(action))


@jax.jit
def _reset(env: SlotEnv, key: Array, snr: Array | None) -> tuple[Observation, SlotState]:
    snr = sample_snr(Streams(key)[0], env.mean_snr) if snr is None else snr
    slot = open_slot(Request(snr, env.rate, env.relay_snr, None))
    obs = observe(slot, begin(slot))
    return obs, SlotState(slot, begin(slot), obs.action_mask, jnp.zeros_like(slot.sinr))


@jax.jit
def _step(
    env: SlotEnv, key: Array, state: SlotState, action: Array
) -> tuple[Observation, SlotState, Array, Array, Array, dict[str, Array]]:
    allowed = is_allowed(state.action_mask, action)
    progress = pick(state.slot, state.progress, action, allowed)
    obs, rate = observe(state.slot, progress), rate_so_far(state.slot, progress)
    new, terminated = (
        SlotState(state.slot, progress, obs.action_mask, rate),
        progress.remaining == 0,
    )
    info = {"invalid_action": ~allowed & (state.progress.remaining > 0), "sum_rate": rate}
    if env.auto_reset:
        obs, new = either(terminated, _reset(env, key, None), (obs, new))
    return obs, new, rate - state.sum_rate, terminated, jnp.zeros_like(terminated), info
