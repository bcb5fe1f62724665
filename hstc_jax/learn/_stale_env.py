"""One slot that is scheduled on stale reports, and pays what the relay decodes."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from hstc_jax import channel, sic
from hstc_jax._core.domains import CORRELATION
from hstc_jax._core.streams import Streams
from hstc_jax.learn._environment import Features, OneSlot, PickAndStop, State, Step
from hstc_jax.learn._slot import after_pick, asked_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StaleObservation(Features):
    """What a policy sees in a `StaleEnv`.

    Attributes:
        snr: (N,) the users' reported linear SNRs.
        action_mask: (N + 1,) who may be decoded next. Its last entry, stopping, is always true.
        scheduled: (N,) who has been picked.
        budget: the noise and interference that they could still tolerate if the reports held. It is
            1 + ΣS at first, and never below 0.
    """

    snr: Float[Array, "*batch users"]
    action_mask: Bool[Array, "*batch actions"]
    scheduled: Bool[Array, "*batch users"]
    budget: Float[Array, "*batch"]


@dataclasses.dataclass(eq=False, repr=False)
class StaleEnv(OneSlot, PickAndStop):
    """An environment for one slot of the paper's users, scheduled on outdated reports.

    Action i < N decodes user i next, and users must be picked strongest first. Action N sends the
    slot, as does a masked-out action, which sets `info["invalid_action"]`. The channel then ages by
    `channel.sample_aged_snr`, with that step's key, and `info["snr"]` shows it. The one reward is
    `sic.goodput`. Steps after the end change nothing. The policy sees a `StaleObservation`.

    The mask keeps to the order and to what the satellite link carries. It does not keep to the
    targets, since a user who misses one on the reports may meet it in the slot.

    Args:
        num_users: the number N of users, a plain int.
        rate: each user's target rate, in bit/s/Hz.
        mean_snr: the users' linear mean SNR, as one number or (N,).
        correlation: ρ, between a reported channel coefficient and the one that the slot meets.
        relay_snr: the linear SNR from the relay to the satellite. inf sets no limit.
        auto_reset: start a new episode on the last step, as gymnax's wrappers expect.
            `info["final_observation"]` is then the last observation of the old one.
        flat_observation: join the observation's arrays, in order, into one vector of floats.

    Example:
        >>> from hstc_jax import learn
        >>> learn.StaleEnv(num_users=3, rate=1.0, mean_snr=20.0, correlation=0.99).num_actions
        4
    """

    correlation: Any

    _DOMAINS = OneSlot._DOMAINS | {"correlation": CORRELATION}

    def _start(self, key: Array, given: Array | None) -> State:
        """It keeps the users' ranking, from the strongest report down."""
        snr = self._reports(key, given)
        nobody = jnp.zeros_like(snr, bool)
        obs = StaleObservation(snr, self._mask(snr > 0, nobody), nobody, 1 + snr.sum())
        return State(obs, nobody.any(), strongest_first(snr))

    def _mask(self, candidates: Array, scheduled: Array) -> Array:
        return jnp.append(candidates & (scheduled.sum(dtype=jnp.int32) < asked_of(self).most), True)

    def _with_user(self, obs: StaleObservation, user: Array) -> StaleObservation:
        weaker, scheduled, budget = after_pick(obs, user, asked_of(self).inverse_sinr)
        mask = self._mask(weaker & (obs.snr > 0), scheduled)
        return StaleObservation(obs.snr, mask, scheduled, jnp.maximum(budget, 0))

    def _send(self, key: Array, state: State, users: Array, by_mask: bool) -> Step:
        """Nobody, if one is absent or the link cannot carry them."""
        obs, over, ranking = state
        invalid = (users & (obs.snr == 0)).any() | (
            users.sum(dtype=jnp.int32) > asked_of(self).most
        )
        users &= ~invalid
        # Stream 0 starts episodes, so one key can serve for a reset and a step.
        snr = channel.sample_aged_snr(Streams(key)[1], obs.snr, self.mean_snr, self.correlation)
        sent = jnp.where(users | jnp.isnan(snr), snr, 0)[ranking]
        reward = sic.goodput(sent, self.rate, relay_snr=self.relay_snr)
        obs = StaleObservation(obs.snr, self._mask(jnp.zeros_like(users), users), users, obs.budget)
        info = {"invalid_action": invalid, "snr": snr}
        return Step(State(obs, jnp.ones_like(over), ranking), reward, info)


def strongest_first(snr: Array) -> Array:
    return jnp.argsort(-snr, stable=True).astype(jnp.int32)
