"""Many slots of unequal users, with a proportional-fair reward."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._arguments import (
    MEAN_SNR,
    POSITIVE,
    RATE,
    Domain,
    Values,
    float_dtype,
    per_user,
    static_count,
)
from hstc_jax._shannon import capacity
from hstc_jax._streams import Streams
from hstc_jax.csi._problem import Request, target_of
from hstc_jax.learn._environment import (
    Environment,
    checked_action,
    either,
    for_each_user,
    one_number,
)
from hstc_jax.learn._slot import entry, is_allowed, weaker_than

_CORRELATION = Domain("from 0 to 1", 0, 1, includes_low=True, includes_high=True)
# A schedule found in float32 can sit this far below the target, and must be accepted.
_ROUNDING = 5e-6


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


Transition = tuple[FairObservation, FairState, Array, Array, Array, dict[str, Array]]


class FairEnv(Environment):
    """Schedule `num_slots` slots for the largest Σ log(`floor` + throughput).

    Action i < N decodes user i next, and action N ends the slot, as does a masked-out action
    (which sets `info["invalid_action"]`). Ending a slot earns the rise in that sum. `floor`, in
    bit/s/Hz, keeps it finite for a starved user. Fading is Gauss-Markov, with `correlation`
    between the coefficients of successive slots. The satellite link sets no limit. Steps after
    the last slot change nothing, unless `auto_reset` starts a new episode at once.
    """

    _static = ("num_slots", "auto_reset")
    _arrays = ("mean_snr", "rate", "correlation", "floor")

    def __init__(
        self,
        mean_snr: Values,
        rate: Values,
        *,
        num_slots: int = 100,
        correlation: Values = 0.9,
        floor: Values = 0.01,
        auto_reset: bool = False,
    ) -> None:
        dtype = float_dtype(mean_snr, rate)
        users = per_user("mean_snr", mean_snr, dtype, MEAN_SNR).shape[-1]
        self.mean_snr = for_each_user("mean_snr", mean_snr, users, dtype, MEAN_SNR)
        self.rate = one_number("rate", rate, dtype, RATE)
        self.correlation = one_number("correlation", correlation, dtype, _CORRELATION)
        self.floor = one_number("floor", floor, dtype, POSITIVE)
        self.num_slots, self.auto_reset = static_count("num_slots", num_slots), auto_reset

    @property
    def num_users(self) -> int:
        return self.mean_snr.shape[-1]

    @property
    def num_actions(self) -> int:
        return self.num_users + 1

    def utility(self, throughput: Array) -> Array:
        """Σ log(`floor` + throughput) over the last axis."""
        return jnp.log(self.floor + throughput).sum(-1)

    def reset(self, key: Array) -> tuple[FairObservation, FairState]:
        """Start an episode."""
        return _reset(self, key)

    def step(self, key: Array, state: FairState, action: Values) -> Transition:
        """Returns obs, state, reward, terminated, truncated, and info with the slot's `rates`."""
        return _step(self, key, state, checked_action(action))

    def step_slot(self, key: Array, state: FairState, users: Values) -> Transition:
        """Serve the marked users for one slot; or nobody, if one would miss the target."""
        users = jnp.asarray(users)
        if users.shape != (self.num_users,) or users.dtype != bool:
            raise ValueError(
                f"users must be {self.num_users} booleans, not {users.dtype}{users.shape}"
            )
        return _step_slot(self, key, state, users)

    def evaluate(
        self, key: Array, scheduler: Callable[["FairEnv", FairObservation], Array]
    ) -> Array:
        """Each user's throughput over an episode in which `scheduler(env, obs)` marks the users."""

        def play(state: FairState, key: Array) -> tuple[FairState, Array]:
            _, state, *_, info = self.step_slot(key, state, scheduler(self, state.obs))
            return state, info["rates"]

        keys = jax.random.split(key, self.num_slots + 1)
        return lax.scan(play, self.reset(keys[0])[1], keys[1:])[1].mean(0)


def target_sinr(env: FairEnv) -> Array:
    return target_of(Request(env.mean_snr, env.rate, jnp.inf + env.rate, None)).sinr


def rates_of(env: FairEnv, snr: Array, users: Array) -> tuple[Array, Array]:
    """The rates of `users` decoded strongest first, and whether all meet the target."""
    after = jax.vmap(weaker_than, (None, 0, 0))(snr, snr, jnp.arange(len(snr)))
    sinr = snr / (1 + jnp.where(after & users[None], snr[None], 0).sum(1))
    feasible = (~users | (sinr >= target_sinr(env) * (1 - _ROUNDING))).all()
    return jnp.where(users, capacity(sinr), 0), feasible


def _noise(env: FairEnv, key: Array) -> Array:
    return jax.random.normal(Streams(key)[0], (2, env.num_users), env.rate.dtype) * 0.5**0.5


def _new_slot(env: FairEnv, fading: Array, throughput: Array, slot: Array) -> FairState:
    snr = env.mean_snr * jnp.square(fading).sum(0)
    mask = jnp.append((snr >= target_sinr(env)) & (slot < env.num_slots), True)
    return FairState(fading, FairObservation(snr, mask, snr < 0, 1 + snr.sum(), throughput, slot))


@jax.jit
def _reset(env: FairEnv, key: Array) -> tuple[FairObservation, FairState]:
    state = _new_slot(env, _noise(env, key), jnp.zeros_like(env.mean_snr), jnp.int32(0))
    return state.obs, state


def _end_slot(
    env: FairEnv, key: Array, state: FairState, rates: Array, invalid: Array
) -> Transition:
    obs, over = state.obs, state.obs.slot >= env.num_slots
    rates, noise = jnp.where(over, 0, rates), _noise(env, key)
    fading = env.correlation * state.fading + jnp.sqrt(1 - env.correlation**2) * noise
    new = either(
        over, state, _new_slot(env, fading, obs.throughput + rates / env.num_slots, obs.slot + 1)
    )
    reward = jnp.log1p(rates / env.num_slots / (env.floor + obs.throughput)).sum()
    valid = (
        MEAN_SNR.holds(env.mean_snr).all()
        & RATE.holds(env.rate)
        & _CORRELATION.holds(env.correlation)
    )
    terminated = new.obs.slot >= env.num_slots
    if env.auto_reset:
        new = either(terminated, _reset(env, key)[1], new)
    info = {"invalid_action": invalid & ~over, "rates": jnp.where(valid, rates, jnp.nan)}
    return (
        new.obs,
        new,
        jnp.where(valid, reward, jnp.nan),
        terminated,
        jnp.zeros_like(terminated),
        info,
    )


@jax.jit
def _step_slot(env: FairEnv, key: Array, state: FairState, users: Array) -> Transition:
    rates, feasible = rates_of(env, state.obs.snr, users)
    return _end_slot(env, key, state, jnp.where(feasible, rates, 0), ~feasible)


@jax.jit
def _step(env: FairEnv, key: Array, state: FairState, action: Array) -> Transition:
    obs, sinr = state.obs, target_sinr(env)
    allowed, snr = is_allowed(obs.action_mask, action), entry(obs.snr, action)
    ended = _end_slot(env, key, state, rates_of(env, obs.snr, obs.scheduled)[0], ~allowed)

    budget = jnp.minimum(jnp.where(obs.scheduled.any(), obs.budget - snr, jnp.inf), snr / sinr)
    mask = weaker_than(obs.snr, snr, action) & (obs.snr >= sinr) & (obs.snr <= budget - 1)
    scheduled = obs.scheduled | (jnp.arange(env.num_users) == action)
    new = FairObservation(
        obs.snr, jnp.append(mask, True), scheduled, budget, obs.throughput, obs.slot
    )
    added = (new, FairState(state.fading, new), *jax.tree.map(jnp.zeros_like, ended[2:]))
    return either(allowed & (action < env.num_users), added, ended)
