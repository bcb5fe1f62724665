"""One slot as an episode."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, static_count
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import LINK_SNR, RATE, SNR, Domain
from hstc_jax._core.kernels import SHARED, kernel
from hstc_jax._core.slots.request import Request
from hstc_jax._core.streams import Streams
from hstc_jax.channel import sample_snr
from hstc_jax.learn._environment import (
    Environment,
    Transition,
    checked_action,
    conclude,
    for_each_user,
    one_number,
    shown,
)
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


class SlotEnv(Environment):
    """Pick the paper's K users of a Rayleigh slot, strongest first. Rewards add up to the sum rate.

    A masked-out or out-of-range action ends the episode with no reward and with
    `info["invalid_action"]` true; the users picked before it keep their targets. If nobody can be
    served, the mask is empty, and the first step ends the episode with no reward whatever its
    action. Steps after the end change nothing, unless `auto_reset` starts a new episode at once;
    `info["final_observation"]` is then the last of the old one. With `flat_observation`, an
    observation is its fields in order, as one vector of floats.
    """

    _static = ("num_users", "auto_reset", "flat_observation")
    _arrays: ClassVar[dict[str, Domain]] = {"rate": RATE, "mean_snr": SNR, "relay_snr": LINK_SNR}

    def __init__(
        self,
        num_users: int,
        rate: Values,
        mean_snr: Values,
        *,
        relay_snr: Values = math.inf,
        auto_reset: bool = False,
        flat_observation: bool = False,
    ) -> None:
        dtype = float_dtype(mean_snr, rate, relay_snr)
        self.num_users, self.auto_reset = static_count("num_users", num_users), auto_reset
        self.flat_observation = flat_observation
        self.rate = one_number("rate", rate, dtype, RATE)
        self.mean_snr = for_each_user("mean_snr", mean_snr, self.num_users, dtype, SNR)
        self.relay_snr = one_number("relay_snr", relay_snr, dtype, LINK_SNR)

    @property
    def num_actions(self) -> int:
        return self.num_users

    @property
    def max_steps_in_episode(self) -> int:
        return self.num_users

    def reset(
        self, key: Array, snr: Values | Self | None = None, params: Self | None = None
    ) -> tuple[Any, SlotState]:
        """Start a slot, with fresh fading or with the given `snr`.

        `params` may stand in the second place, where gymnax's wrappers put it.
        """
        if isinstance(snr, Environment):
            return _reset(self._in_use(snr), key, None)
        env = self._in_use(params)
        if snr is not None:
            snr = for_each_user("snr", snr, env.num_users, env.rate.dtype, SNR)
        return _reset(env, key, snr)

    def step(
        self, key: Array, state: SlotState, action: Values, params: Self | None = None
    ) -> Transition:
        """Decode user `action` next. Gives obs, state, reward, terminated, truncated and info."""
        return _step(self._in_use(params), key, state, checked_action(action))


@kernel(SHARED, SHARED, SHARED)
def _reset(env: SlotEnv, key: Array, snr: Array | None) -> tuple[Any, SlotState]:
    snr = sample_snr(Streams(key)[0], env.mean_snr) if snr is None else snr
    slot = open_slot(Request(snr, env.rate, env.relay_snr, None))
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
