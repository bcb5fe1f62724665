"""Many slots of unequal users, with a proportional-fair reward."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values, per_user, real, static_count
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import CORRELATION, MEAN_SNR, NON_NEGATIVE, POSITIVE, RATE
from hstc_jax._core.elementary import divide, log, log1p
from hstc_jax._core.kernels import kernel
from hstc_jax._core.slots.request import Request, Target, target_of
from hstc_jax._core.streams import Streams
from hstc_jax._core.take import either
from hstc_jax.learn._environment import (
    Features,
    PickAndStop,
    Step,
    for_each_user,
    new_episode,
    one_number,
)
from hstc_jax.learn._slot import after_pick
from hstc_jax.system import Relay, System, Users


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FairObservation(Features):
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


class FairEnv(PickAndStop):
    """Schedule `num_slots` slots for the largest Σ log(`floor` + throughput).

    Action i < N decodes user i next, and action N ends the slot, as does a masked-out action
    (which sets `info["invalid_action"]`). Ending a slot earns the rise in that sum. `floor`, in
    bit/s/Hz, keeps it finite for a starved user. Fading is Gauss-Markov, with `correlation`
    between the coefficients of successive slots. The satellite link sets no limit. Steps after
    the last slot change nothing, and `info["rates"]` has each slot's. `step_slot` serves nobody if
    one would miss the target. `auto_reset` and `flat_observation` are as in `SlotEnv`.
    """

    _static = ("num_slots", "auto_reset", "flat_observation")
    _arrays: ClassVar[dict[str, Any]] = {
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
        return new_episode(self._in_use(params), key, None)

    def evaluate(
        self, key: Array, scheduler: Callable[["FairEnv", FairObservation], Array]
    ) -> Array:
        """Each user's throughput over an episode in which `scheduler(env, obs)` marks the users."""

        def play(state: FairState, key: Array) -> tuple[FairState, Array]:
            _, state, *_, info = self.step_slot(key, state, scheduler(self, state.obs))
            return state, info["rates"]

        keys = jax.random.split(key, self.num_slots + 1)
        return lax.scan(play, self.reset(keys[0])[1], keys[1:])[1].mean(0)

    def _start(self, key: Array, given: None) -> tuple[Any, FairState]:
        state = _new_slot(self, _noise(self, key), jnp.zeros_like(self.mean_snr), jnp.int32(0))
        return state.obs, state

    def _with_user(self, state: FairState, user: Array) -> FairState:
        obs, (sinr, inverse_sinr, *_) = state.obs, target(self)
        weaker, scheduled, budget = after_pick(obs, user, inverse_sinr)
        mask = jnp.append(weaker & (obs.snr >= sinr) & (obs.snr <= budget - 1), True)
        return state._replace(
            obs=replace(obs, action_mask=mask, scheduled=scheduled, budget=budget)
        )

    def _send(self, key: Array, state: FairState, invalid: Array) -> Step:
        rates = rates_of(self, state.obs.snr, state.obs.scheduled)[0]
        return _end_slot(self, key, state, rates, invalid)

    def _send_marked(self, key: Array, state: FairState, users: Array) -> Step:
        rates, feasible = rates_of(self, state.obs.snr, users)
        return _end_slot(self, key, state, jnp.where(feasible, rates, 0), ~feasible)


@kernel(0, 1)
def _utility(floor: Array, throughput: Array) -> Array:
    return log(jnp.add(*jnp.broadcast_arrays(floor[..., None], throughput))).sum(-1)


def target(env: FairEnv) -> Target:
    return target_of(Request(env.mean_snr, env.rate, jnp.full_like(env.rate, jnp.inf), None))


def rates_of(env: FairEnv, snr: Array, users: Array) -> tuple[Array, Array]:
    """The rates of `users` decoded strongest first, and whether all meet the target."""
    net = System(Users(env.mean_snr, env.rate), Relay(decoding="strongest_first"))
    found = net.decode(snr, users)
    return found.rate, ~found.outage


def gains(env: FairEnv, obs: FairObservation, rates: Array) -> Array:
    """How much these rates in this slot add to each user's term of the utility."""
    return log1p(divide(divide(rates, env.num_slots), env.floor + obs.throughput))


def _noise(env: FairEnv, key: Array) -> Array:
    return jax.random.normal(Streams(key)[0], (2, env.num_users), env.rate.dtype) * 0.5**0.5


def _new_slot(env: FairEnv, fading: Array, throughput: Array, slot: Array) -> FairState:
    snr = env.mean_snr * jnp.square(fading).sum(0)
    mask = jnp.append((snr >= target(env).sinr) & (slot < env.num_slots), True)
    return FairState(fading, FairObservation(snr, mask, snr < 0, 1 + snr.sum(), throughput, slot))


def _end_slot(env: FairEnv, key: Array, state: FairState, rates: Array, invalid: Array) -> Step:
    obs, over = state.obs, state.obs.slot >= env.num_slots
    rates, noise = jnp.where(over, 0, rates), _noise(env, key)
    fading = env.correlation * state.fading + jnp.sqrt(1 - env.correlation**2) * noise
    throughput = obs.throughput + divide(rates, env.num_slots)
    new = either(over, state, _new_slot(env, fading, throughput, obs.slot + 1))
    valid = jnp.stack([x.holds(getattr(env, name)).all() for name, x in env._arrays.items()]).all()
    reward = jnp.where(valid, gains(env, obs, rates).sum(), jnp.nan)
    info = {"invalid_action": invalid & ~over, "rates": jnp.where(valid, rates, jnp.nan)}
    return Step(new.obs, new, reward, new.obs.slot >= env.num_slots, info)
