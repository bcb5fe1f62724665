"""Many slots of unequal users with a proportional-fair reward, and its baseline schedulers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values, float_dtype, per_user, real, static_count
from hstc_jax._core.batched import SHARED, batched_jit
from hstc_jax._core.domains import CORRELATION, MEAN_SNR, NON_NEGATIVE, POSITIVE, RATE
from hstc_jax._core.elementary import divide, log, log1p
from hstc_jax._core.orders import tree_where
from hstc_jax._core.shannon import capacity
from hstc_jax._core.streams import Streams
from hstc_jax.learn._environment import Features, PickAndStop, State, Step
from hstc_jax.learn._slot import after_pick, asked_of
from hstc_jax.system import Relay, System, Users


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FairObservation(Features):
    """What a policy sees in a `FairEnv`.

    Attributes:
        snr: (N,) this slot's linear SNRs.
        action_mask: (N + 1,) who may be decoded next. Its last entry, ending the slot, is always
            true.
        scheduled: (N,) who has been picked in this slot.
        budget: the noise and interference that they can still tolerate; at first 1 + ΣS.
        throughput: (N,) each user's rates so far, summed and divided by `num_slots`, in bit/s/Hz.
        slot: how many slots are over.
    """

    snr: Float[Array, "*batch users"]
    action_mask: Bool[Array, "*batch actions"]
    scheduled: Bool[Array, "*batch users"]
    budget: Float[Array, "*batch"]
    throughput: Float[Array, "*batch users"]
    slot: Int[Array, "*batch"]


@dataclass(eq=False, repr=False)
class FairEnv(PickAndStop):
    r"""An environment for many slots of unequal users, with a proportional-fair reward.

    Action i < N decodes user i next. Action N ends the slot, as does a masked-out action, which
    sets `info["invalid_action"]`. With T each user's throughput, ending a slot earns the rise in

    .. math::
        \sum_i \log(\text{floor} + T_i).

    Fading is Gauss-Markov, and the satellite link sets no limit. `info["rates"]` has each slot's
    rates. `step_slot` serves nobody if one would miss the target. Steps after the last slot change
    nothing. The policy sees a `FairObservation`.

    Args:
        mean_snr: (N,) the users' linear mean SNRs.
        rate: each user's target rate, in bit/s/Hz.
        num_slots: the slots in an episode, a plain int.
        correlation: ρ, between the channel coefficients of successive slots.
        floor: keeps the reward finite for a starved user, in bit/s/Hz.
        auto_reset: start a new episode on the last step, as gymnax's wrappers expect.
            `info["final_observation"]` is then the last observation of the old one.
        flat_observation: join the observation's arrays, in order, into one vector of floats.

    Example:
        >>> from hstc_jax import learn
        >>> learn.FairEnv([300.0, 30.0, 3.0], rate=1.5, num_slots=20).max_steps_in_episode
        80
    """

    mean_snr: Any
    rate: Any
    _: KW_ONLY
    num_slots: int = 100
    correlation: Any = 0.9
    floor: Any = 0.01
    auto_reset: bool = False
    flat_observation: bool = False

    _DOMAINS = {  # noqa: RUF012
        "mean_snr": MEAN_SNR,
        "rate": RATE,
        "correlation": CORRELATION,
        "floor": POSITIVE,
    }

    def _check(self) -> None:
        dtype = float_dtype(self.mean_snr, self.rate)
        vars(self)["mean_snr"] = per_user("mean_snr", self.mean_snr, dtype, None)
        vars(self)["num_slots"] = static_count("num_slots", self.num_slots)
        super()._check()

    @property
    def num_users(self) -> int:
        """The number N of users."""
        return self.mean_snr.shape[-1]

    @property
    def max_steps_in_episode(self) -> int:
        return self.num_slots * self.num_actions

    def utility(self, throughput: Values) -> Array:
        """Compute the proportional-fair utility, Σ log(`floor` + throughput).

        Args:
            throughput: (..., N) each user's mean rate, in bit/s/Hz.

        Returns:
            (...) the utility.

        Example:
            >>> from hstc_jax import learn
            >>> print(f"{learn.FairEnv([30.0, 3.0], rate=1.5).utility([1.99, 0.99]):.2f}")
            0.69
        """
        dtype = float_dtype(throughput, self.floor)
        throughput = real("throughput", throughput, dtype, NON_NEGATIVE)
        return _utility(jnp.asarray(self.floor, dtype), jnp.atleast_1d(throughput))

    def reset(self, key: Array, params: Self | None = None) -> tuple[Any, State]:
        """Start an episode.

        Args:
            key: a JAX random key.
            params: an environment of this kind to stand in for this one, as gymnax passes it.

        Returns:
            The first observation, and the state.

        Example:
            >>> import jax
            >>> from hstc_jax import learn
            >>> obs, state = learn.FairEnv([300.0, 30.0, 3.0], rate=1.5).reset(jax.random.key(0))
            >>> print(obs.throughput)
            [0. 0. 0.]
        """
        return self._reset(key, None, params)

    def evaluate(self, key: Array, scheduler: Callable[[Self, FairObservation], Array]) -> Array:
        """Play one episode, in which a function of yours chooses each slot's users.

        Args:
            key: a JAX random key, for the episode's channels.
            scheduler: `scheduler(env, obs)` returns (N,) booleans for the users to send.

        Returns:
            (N,) each user's throughput, in bit/s/Hz.

        Example:
            >>> import jax
            >>> from hstc_jax import learn
            >>> env = learn.FairEnv([300.0, 30.0, 3.0], rate=1.5)
            >>> print(env.evaluate(jax.random.key(0), learn.round_robin).argmax())
            0
        """

        def play(state: State, key: Array) -> tuple[State, Array]:
            _, state, *_, info = self.step_slot(key, state, scheduler(self, state.obs))
            return state, info["rates"]

        keys = jax.random.split(key, self.num_slots + 1)
        return lax.scan(play, self.reset(keys[0])[1], keys[1:])[1].mean(0)

    def _start(self, key: Array, given: None) -> State:
        return self._new_slot(self._noise(key), jnp.zeros_like(self.mean_snr), jnp.int32(0))

    def _noise(self, key: Array) -> Array:
        return jax.random.normal(Streams(key)[0], (2, self.num_users), self.rate.dtype) * 0.5**0.5

    def _new_slot(self, fading: Array, throughput: Array, slot: Array) -> State:
        """`fading` holds the real and imaginary parts of each user's unit-power coefficient."""
        snr, over = self.mean_snr * jnp.square(fading).sum(0), slot >= self.num_slots
        mask = jnp.append((snr >= asked_of(self).sinr) & ~over, True)
        obs = FairObservation(snr, mask, snr < 0, 1 + snr.sum(), throughput, slot)
        return State(obs, over, fading)

    def _with_user(self, obs: FairObservation, user: Array) -> FairObservation:
        asked = asked_of(self)
        weaker, scheduled, budget = after_pick(obs, user, asked.inverse_sinr)
        mask = jnp.append(weaker & (obs.snr >= asked.sinr) & (obs.snr <= budget - 1), True)
        return replace(obs, action_mask=mask, scheduled=scheduled, budget=budget)

    def _send(self, key: Array, state: State, users: Array, by_mask: bool) -> Step:
        obs, rho, valid = state.obs, self.correlation, self._is_valid()
        rates, feasible = rates_of(self, obs.snr, users)
        rates = rates if by_mask else jnp.where(feasible, rates, 0)
        fading = rho * state.hidden + jnp.sqrt(1 - rho**2) * self._noise(key)
        new = self._new_slot(fading, obs.throughput + divide(rates, self.num_slots), obs.slot + 1)
        info = {"invalid_action": ~feasible, "rates": jnp.where(valid, rates, jnp.nan)}
        return Step(new, jnp.where(valid, gains(self, obs, rates).sum(), jnp.nan), info)


@batched_jit(core_ndim=(0, 1))
def _utility(floor: Array, throughput: Array) -> Array:
    return log(jnp.add(*jnp.broadcast_arrays(floor[..., None], throughput))).sum(-1)


def rates_of(env: FairEnv, snr: Array, users: Array) -> tuple[Array, Array]:
    """The rates of `users` decoded strongest first, and whether all meet the target."""
    net = System(Users(env.mean_snr, env.rate), Relay(decoding="strongest_first"))
    found = net.decode(snr, users)
    return found.rate, ~found.outage


def gains(env: FairEnv, obs: FairObservation, rates: Array) -> Array:
    """How much these rates in this slot add to each user's term of the utility."""
    return log1p(divide(divide(rates, env.num_slots), env.floor + obs.throughput))


@batched_jit(core_ndim=(SHARED, SHARED))
def round_robin(env: FairEnv, obs: FairObservation) -> Bool[Array, " users"]:
    """Serve one user a slot, in turn. One who misses the target passes the turn to the next.

    Args:
        env: a `FairEnv`.
        obs: one of its observations. For a batch, use `jax.vmap`.

    Returns:
        (N,) booleans for the users to send.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> env = learn.FairEnv([300.0, 30.0, 3.0], rate=1.5)
        >>> print(learn.round_robin(env, env.reset(jax.random.key(0))[0]))
        [ True False False]
    """
    servable = obs.snr >= asked_of(env).sinr
    wait = (jnp.arange(env.num_users, dtype=jnp.int32) - obs.slot) % env.num_users
    return servable & (wait == jnp.where(servable, wait, env.num_users).min())


@batched_jit(core_ndim=(SHARED, SHARED))
def single_user_fair(env: FairEnv, obs: FairObservation) -> Bool[Array, " users"]:
    """Serve the one user with the highest ratio of rate to throughput (proportional fair).

    Args:
        env: a `FairEnv`.
        obs: one of its observations. For a batch, use `jax.vmap`.

    Returns:
        (N,) booleans for the users to send.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> env = learn.FairEnv([300.0, 30.0, 3.0], rate=1.5)
        >>> print(learn.single_user_fair(env, env.reset(jax.random.key(0))[0]).sum())
        1
    """
    servable = obs.snr >= asked_of(env).sinr
    best = jnp.where(servable, gains(env, obs, capacity(obs.snr)), -1).argmax()
    return servable & (jnp.arange(env.num_users) == best)


@batched_jit(core_ndim=(SHARED, SHARED))
def greedy_fair(env: FairEnv, obs: FairObservation) -> Bool[Array, " users"]:
    """Add or drop the user who raises this slot's reward most, until none does.

    It climbs from each user as the first, and keeps the best result. A step costs O(N⁴).

    Args:
        env: a `FairEnv`.
        obs: one of its observations. For a batch, use `jax.vmap`.

    Returns:
        (N,) booleans for the users to send.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> env = learn.FairEnv([300.0, 30.0, 3.0], rate=1.5)
        >>> print(learn.greedy_fair(env, env.reset(jax.random.key(0))[0]))
        [ True  True  True]
    """
    alone = jnp.eye(env.num_users, dtype=bool)

    def reward(users: Array) -> Array:
        rates, feasible = rates_of(env, obs.snr, users)
        return jnp.where(feasible, gains(env, obs, rates).sum(), -1)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        users, value, _ = state
        changed = users[None] ^ alone
        values = jax.vmap(reward)(changed)
        better = values.max() > value
        return *tree_where(better, (changed[values.argmax()], values.max()), (users, value)), better

    def climb(users: Array) -> tuple[Array, ...]:
        return lax.while_loop(lambda state: state[2], improve, (users, reward(users), users.any()))

    found, values, _ = jax.vmap(climb)(alone)
    return found[values.argmax()]
