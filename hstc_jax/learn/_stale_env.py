"""One slot that is scheduled on stale reports, and pays what the relay decodes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from hstc_jax import channel, sic
from hstc_jax._core.arguments import Values
from hstc_jax._core.domains import CORRELATION, Domain
from hstc_jax._core.kernels import SHARED, kernel
from hstc_jax._core.slots.request import Request, Target, target_of
from hstc_jax._core.streams import Streams
from hstc_jax.learn._environment import (
    Transition,
    checked_action,
    checked_users,
    conclude,
    either,
    one_number,
    shown,
)
from hstc_jax.learn._one_slot import OneSlot, reports
from hstc_jax.learn._slot import entry, is_allowed, weaker_than


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StaleObservation:
    """What a policy sees.

    Attributes:
        snr: the users' reported linear SNRs.
        action_mask: who may be decoded next. Its last entry, stopping, is always true.
        scheduled: who has been picked.
        budget: the noise and interference that they could still bear if the reports held; at
            first 1 + ΣS, and never below 0.
    """

    snr: Float[Array, "*batch users"]
    action_mask: Bool[Array, "*batch actions"]
    scheduled: Bool[Array, "*batch users"]
    budget: Float[Array, "*batch"]


class StaleState(NamedTuple):
    """`ranking` lists the users from the strongest report down."""

    obs: StaleObservation
    ranking: Array
    over: Array


class StaleEnv(OneSlot):
    """Pick users by their reports, strongest first, and stop. The one reward is the goodput.

    Action i < N decodes user i next, and action N sends the slot, as does a masked-out action
    (which sets `info["invalid_action"]`). The channel then ages by `channel.sample_aged_snr`, with
    that step's key, and `info["snr"]` shows it. The reward is `sic.goodput`.

    The mask keeps to the order and to what the satellite link carries, which is known. It does not
    keep to the targets, since a user who misses one on the reports may meet it in the slot. Steps
    after the end, `auto_reset` and `flat_observation` are as in `SlotEnv`.
    """

    _arrays: ClassVar[dict[str, Domain]] = OneSlot._arrays | {"correlation": CORRELATION}

    def __init__(
        self,
        num_users: int,
        rate: Values,
        mean_snr: Values,
        correlation: Values,
        *,
        relay_snr: Values = math.inf,
        auto_reset: bool = False,
        flat_observation: bool = False,
    ) -> None:
        options = {"auto_reset": auto_reset, "flat_observation": flat_observation}
        super().__init__(num_users, rate, mean_snr, relay_snr=relay_snr, **options)
        self.correlation = one_number("correlation", correlation, self.rate.dtype, CORRELATION)

    @property
    def num_actions(self) -> int:
        return self.num_users + 1

    @property
    def max_steps_in_episode(self) -> int:
        return self.num_actions

    def _start(self, key: Array, snr: Array | None) -> tuple[Any, StaleState]:
        return _reset(self, key, snr)

    def step(
        self, key: Array, state: StaleState, action: Values, params: Self | None = None
    ) -> Transition:
        """Returns obs, state, reward, terminated, truncated and info."""
        return _step(self._in_use(params), key, state, checked_action(action))

    def step_slot(self, key: Array, state: StaleState, users: Values) -> Transition:
        """Send the marked users; or nobody, if one is absent or the link cannot carry them."""
        return _step_slot(self._in_use(None), key, state, checked_users(users, self.num_users))

    def evaluate(
        self, key: Array, scheduler: Callable[["StaleEnv", StaleObservation], Array]
    ) -> Array:
        """The goodput of an episode in which `scheduler(env, obs)` marks the users."""
        state = self.reset(key)[1]
        return self.step_slot(key, state, scheduler(self, state.obs))[2]


def target(env: StaleEnv) -> Target:
    return target_of(Request(env.mean_snr, env.rate, env.relay_snr, None))


def strongest_first(snr: Array) -> Array:
    return jnp.argsort(-snr, stable=True).astype(jnp.int32)


def _mask(env: StaleEnv, candidates: Array, scheduled: Array) -> Array:
    return jnp.append(candidates & (scheduled.sum(dtype=jnp.int32) < target(env).most), True)


@kernel(SHARED, SHARED, SHARED)
def _reset(env: StaleEnv, key: Array, snr: Array | None) -> tuple[Any, StaleState]:
    snr = reports(env, key, snr)
    nobody = jnp.zeros_like(snr, bool)
    obs = StaleObservation(snr, _mask(env, snr > 0, nobody), nobody, 1 + snr.sum())
    return shown(env, obs), StaleState(obs, strongest_first(snr), nobody.any())


def _send(
    env: StaleEnv, key: Array, state: StaleState, users: Array, invalid: Array
) -> tuple[Any, ...]:
    obs, over = state.obs, state.over
    # Stream 0 starts episodes, so one key can serve for a reset and a step.
    snr = channel.sample_aged_snr(Streams(key)[1], obs.snr, env.mean_snr, env.correlation)
    sent = jnp.where(users | jnp.isnan(snr), snr, 0)[state.ranking]
    reward = sic.goodput(sent, env.rate, relay_snr=env.relay_snr)
    closed = _mask(env, jnp.zeros_like(users), users)
    obs = either(over, obs, dataclasses.replace(obs, action_mask=closed, scheduled=users))
    info = {"invalid_action": invalid & ~over, "snr": jnp.where(over, 0, snr)}
    ended = jnp.ones_like(over)
    return obs, StaleState(obs, state.ranking, ended), jnp.where(over, 0, reward), ended, info


@kernel(SHARED, SHARED, SHARED, SHARED)
def _step_slot(env: StaleEnv, key: Array, state: StaleState, users: Array) -> Transition:
    absent = (users & (state.obs.snr == 0)).any()
    invalid = absent | (users.sum(dtype=jnp.int32) > target(env).most)
    outcome = _send(env, key, state, users & ~invalid, invalid)
    return conclude(env, outcome, lambda: _reset(env, key, None))


@kernel(SHARED, SHARED, SHARED, SHARED)
def _step(env: StaleEnv, key: Array, state: StaleState, action: Array) -> Transition:
    obs = state.obs
    allowed, snr = is_allowed(obs.action_mask, action), entry(obs.snr, action)
    ended = _send(env, key, state, obs.scheduled, ~allowed)

    left = jnp.where(obs.scheduled.any(), obs.budget - snr, jnp.inf)
    budget = jnp.maximum(jnp.minimum(left, snr * target(env).inverse_sinr), 0)
    scheduled = obs.scheduled | (jnp.arange(env.num_users, dtype=jnp.int32) == action)
    mask = _mask(env, weaker_than(obs.snr, snr, action) & (obs.snr > 0), scheduled)
    new = StaleObservation(obs.snr, mask, scheduled, budget)
    added = (new, state._replace(obs=new), *jax.tree.map(jnp.zeros_like, ended[2:]))
    outcome = either(allowed & (action < env.num_users), added, ended)
    return conclude(env, outcome, lambda: _reset(env, key, None))
