"""Many slots of unequal users, with a proportional-fair reward."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values, per_user, real, static_count
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import CORRELATION, MEAN_SNR, NON_NEGATIVE, POSITIVE, RATE, Domain
from hstc_jax._core.elementary import divide, log, log1p
from hstc_jax._core.kernels import SHARED, kernel
from hstc_jax._core.shannon import capacity, required_snr
from hstc_jax._core.slots.request import NEARLY, Request, Target, target_of
from hstc_jax._core.streams import Streams
from hstc_jax.learn._environment import (
    Environment,
    Transition,
    checked_action,
    checked_users,
    conclude,
    either,
    for_each_user,
    one_number,
    shown,
)
from hstc_jax.learn._slot import entry, is_allowed, weaker_than


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FairObservation:
    """What a policy sees.

    Attributes:
        snr: this slot's linear SNRs.
        action_mask: who may be decoded next. Its last entry, ending the slot, is always true.
        scheduled: who has been picked in this slot.
        budget: the noise and interference that they can still bear; at first 1 + ΣS.
        throughput: each user's rates so far, summed and divided by `num_slots`.
        slot: how many slots are over.
    """

    snr: Float[Array, "*batch users"]
    action_mask: Bool[Array, "*batch actions"]
    scheduled: Bool[Array, "*batch users"]
    budget: Float[Array, "*batch"]
    throughput: Float[Array, "*batch users"]
    slot: Int[Array, "*batch"]


class FairState(NamedTuple):
    """`fading` holds the real and imaginary parts of each user's unit-power coefficient."""

    fading: Array
    obs: FairObservation


class FairEnv(Environment):
    """Schedule `num_slots` slots for the largest Σ log(`floor` + throughput).

    Action i < N decodes user i next, and action N ends the slot, as does a masked-out action
    (which sets `info["invalid_action"]`). Ending a slot earns the rise in that sum. `floor`, in
    bit/s/Hz, keeps it finite for a starved user. Fading is Gauss-Markov, with `correlation`
    between the coefficients of successive slots. The satellite link sets no limit. Steps after
    the last slot change nothing. `auto_reset` and `flat_observation` are as in `SlotEnv`.
    """

    _static = ("num_slots", "auto_reset", "flat_observation")
    _arrays: ClassVar[dict[str, Domain]] = {
        "mean_snr": MEAN_SNR,
        "rate": RATE,
        "correlation": CORRELATION,
        "floor": POSITIVE,
    }

    def __init__(
        self,
        mean_snr: Values,
        rate: Values,
        *,
        num_slots: int = 100,
        correlation: Values = 0.9,
        floor: Values = 0.01,
        auto_reset: bool = False,
        flat_observation: bool = False,
    ) -> None:
        dtype = float_dtype(mean_snr, rate)
        users = per_user("mean_snr", mean_snr, dtype, MEAN_SNR).shape[-1]
        self.mean_snr = for_each_user("mean_snr", mean_snr, users, dtype, MEAN_SNR)
        self.rate = one_number("rate", rate, dtype, RATE)
        self.correlation = one_number("correlation", correlation, dtype, CORRELATION)
        self.floor = one_number("floor", floor, dtype, POSITIVE)
        self.num_slots, self.auto_reset = static_count("num_slots", num_slots), auto_reset
        self.flat_observation = flat_observation

    @property
    def num_users(self) -> int:
        return self.mean_snr.shape[-1]

    @property
    def num_actions(self) -> int:
        return self.num_users + 1

    @property
    def max_steps_in_episode(self) -> int:
        return self.num_slots * self.num_actions

    def utility(self, throughput: Values) -> Array:
        """Σ log(`floor` + throughput) over the last axis."""
        throughput = real(
            "throughput", throughput, float_dtype(throughput, self.floor), NON_NEGATIVE
        )
        return _utility(jnp.asarray(self.floor, throughput.dtype), jnp.atleast_1d(throughput))

    def reset(self, key: Array, params: Self | None = None) -> tuple[Any, FairState]:
        """Start an episode."""
        return _reset(self._in_use(params), key)

    def step(
        self, key: Array, state: FairState, action: Values, params: Self | None = None
    ) -> Transition:
        """Returns obs, state, reward, terminated, truncated, and info with the slot's `rates`."""
        return _step(self._in_use(params), key, state, checked_action(action))

    def step_slot(self, key: Array, state: FairState, users: Values) -> Transition:
        """Serve the marked users for one slot; or nobody, if one would miss the target."""
        return _step_slot(self._in_use(None), key, state, checked_users(users, self.num_users))

    def evaluate(
        self, key: Array, scheduler: Callable[["FairEnv", FairObservation], Array]
    ) -> Array:
        """Each user's throughput over an episode in which `scheduler(env, obs)` marks the users."""

        def play(state: FairState, key: Array) -> tuple[FairState, Array]:
            _, state, *_, info = self.step_slot(key, state, scheduler(self, state.obs))
            return state, info["rates"]

        keys = jax.random.split(key, self.num_slots + 1)
        return lax.scan(play, self.reset(keys[0])[1], keys[1:])[1].mean(0)


@kernel(0, 1)
def _utility(floor: Array, throughput: Array) -> Array:
    return log(jnp.add(*jnp.broadcast_arrays(floor[..., None], throughput))).sum(-1)


def target(env: FairEnv) -> Target:
    return target_of(Request(env.mean_snr, env.rate, jnp.full_like(env.rate, jnp.inf), None))


def rates_of(env: FairEnv, snr: Array, users: Array) -> tuple[Array, Array]:
    """The rates of `users` decoded strongest first, and whether all meet the target."""
    after = jax.vmap(weaker_than, (None, 0, 0))(snr, snr, jnp.arange(len(snr), dtype=jnp.int32))
    borne = 1 + jnp.where(after & users[None], snr[None], 0).sum(1)
    feasible = (~users | (snr >= required_snr(env.rate * NEARLY) * borne)).all()
    return jnp.where(users, capacity(divide(snr, borne)), 0), feasible


def gains(env: FairEnv, obs: FairObservation, rates: Array) -> Array:
    """How much these rates in this slot add to each user's term of the utility."""
    return log1p(divide(divide(rates, env.num_slots), env.floor + obs.throughput))


def _noise(env: FairEnv, key: Array) -> Array:
    return jax.random.normal(Streams(key)[0], (2, env.num_users), env.rate.dtype) * 0.5**0.5


def _new_slot(env: FairEnv, fading: Array, throughput: Array, slot: Array) -> FairState:
    snr = env.mean_snr * jnp.square(fading).sum(0)
    mask = jnp.append((snr >= target(env).sinr) & (slot < env.num_slots), True)
    return FairState(fading, FairObservation(snr, mask, snr < 0, 1 + snr.sum(), throughput, slot))


@kernel(SHARED, SHARED)
def _reset(env: FairEnv, key: Array) -> tuple[Any, FairState]:
    state = _new_slot(env, _noise(env, key), jnp.zeros_like(env.mean_snr), jnp.int32(0))
    return shown(env, state.obs), state


def _end_slot(
    env: FairEnv, key: Array, state: FairState, rates: Array, invalid: Array
) -> tuple[Any, ...]:
    obs, over = state.obs, state.obs.slot >= env.num_slots
    rates, noise = jnp.where(over, 0, rates), _noise(env, key)
    fading = env.correlation * state.fading + jnp.sqrt(1 - env.correlation**2) * noise
    throughput = obs.throughput + divide(rates, env.num_slots)
    new = either(over, state, _new_slot(env, fading, throughput, obs.slot + 1))
    valid = jnp.stack([x.holds(getattr(env, name)).all() for name, x in env._arrays.items()]).all()
    reward = jnp.where(valid, gains(env, obs, rates).sum(), jnp.nan)
    info = {"invalid_action": invalid & ~over, "rates": jnp.where(valid, rates, jnp.nan)}
    return new.obs, new, reward, new.obs.slot >= env.num_slots, info


@kernel(SHARED, SHARED, SHARED, SHARED)
def _step_slot(env: FairEnv, key: Array, state: FairState, users: Array) -> Transition:
    rates, feasible = rates_of(env, state.obs.snr, users)
    outcome = _end_slot(env, key, state, jnp.where(feasible, rates, 0), ~feasible)
    return conclude(env, outcome, lambda: _reset(env, key))


@kernel(SHARED, SHARED, SHARED, SHARED)
def _step(env: FairEnv, key: Array, state: FairState, action: Array) -> Transition:
    obs, (sinr, inverse_sinr, *_) = state.obs, target(env)
    allowed, snr = is_allowed(obs.action_mask, action), entry(obs.snr, action)
    ended = _end_slot(env, key, state, rates_of(env, obs.snr, obs.scheduled)[0], ~allowed)

    budget = jnp.minimum(
        jnp.where(obs.scheduled.any(), obs.budget - snr, jnp.inf), snr * inverse_sinr
    )
    mask = weaker_than(obs.snr, snr, action) & (obs.snr >= sinr) & (obs.snr <= budget - 1)
    scheduled = obs.scheduled | (jnp.arange(env.num_users, dtype=jnp.int32) == action)
    new = FairObservation(
        obs.snr, jnp.append(mask, True), scheduled, budget, obs.throughput, obs.slot
    )
    added = (new, FairState(state.fading, new), *jax.tree.map(jnp.zeros_like, ended[2:]))
    outcome = either(allowed & (action < env.num_users), added, ended)
    return conclude(env, outcome, lambda: _reset(env, key))
