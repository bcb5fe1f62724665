"""What all the environments share. They are pytrees, so a new rate or SNR never recompiles."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import (
    Values,
    check,
    float_dtype,
    indices,
    numeric,
    real,
    static_count,
)
from hstc_jax._core.batched import SHARED, batched_jit
from hstc_jax._core.domains import LINK_SNR, RATE, SNR, Domain
from hstc_jax._core.orders import tree_where
from hstc_jax._core.part import Part
from hstc_jax._core.streams import Streams
from hstc_jax.channel import sample_snr
from hstc_jax.learn import _spaces

Transition = tuple[Any, Any, Array, Array, Array, dict[str, Any]]


class Features(dict[str, Any]):
    """The base of an observation's dataclass. It is also a dict, as Gymnasium's spaces demand.

    A field that is left out of the `repr` is no plain array, and is left out of the dict too.
    """

    def __post_init__(self: Any) -> None:
        self.update({x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.repr})


class State(NamedTuple):
    """What the policy sees, whether the episode is over, and what else the environment keeps."""

    obs: Any
    over: Array
    hidden: Any


class Step(NamedTuple):
    """Its `state` is a `State`, or has the same `obs` and `over`."""

    state: Any
    reward: Array
    info: dict[str, Any]

    def unpaid(self, state: Any) -> Step:
        """A step to another state, on which nothing is sent."""
        return Step(state, *jax.tree.map(jnp.zeros_like, self[1:]))


class Environment(Part):
    """A subclass gives `_start` and `_advance`. An environment is also its own gymnax `params`.

    It is not frozen, because gymnax's wrappers replace its methods.
    """

    _PER_USER = ("mean_snr",)
    _reset_option: ClassVar[str | None] = None
    num_users: Any
    auto_reset: bool
    flat_observation: bool

    def _check(self) -> None:
        """Its numbers become arrays of one dtype, with no batch."""
        vars(self).update({x: bool(getattr(self, x)) for x in ("auto_reset", "flat_observation")})
        given = {name: getattr(self, name) for name in self._DOMAINS}
        dtype = float_dtype(*given.values())
        for name, domain in self._DOMAINS.items():
            if name in self._PER_USER:
                vars(self)[name] = for_each_user(name, given[name], self.num_users, dtype, domain)
            else:
                vars(self)[name] = one_number(name, given[name], dtype, domain)

    def _start(self, key: Array, given: Any) -> Any:
        """An episode's first state, on the channels `given` if there are any."""
        raise NotImplementedError

    def _advance(self, key: Array, state: Any, action: Array) -> Step:
        raise NotImplementedError

    @property
    def num_actions(self) -> int:
        """The number of actions: one for each user, and one more if the policy may stop."""
        raise NotImplementedError

    @property
    def max_steps_in_episode(self) -> int:
        """The most steps that an episode can take."""
        return self.num_actions

    @property
    def name(self) -> str:
        """The name of its class."""
        return type(self).__name__

    @property
    def default_params(self) -> Self:
        """The environment itself; `replace` gives other parameters."""
        return self

    def step(
        self, key: Array, state: Any, action: Values, params: Self | None = None
    ) -> Transition:
        """Take one action.

        Args:
            key: a JAX random key.
            state: what `reset` or the last step gave.
            action: one integer. It is the user to decode next, or N to stop where that is an
                action.
            params: an environment of this kind to stand in for this one, as gymnax passes it.

        Returns:
            The observation, state, reward, terminated, truncated and info, as in gymnax.

        Example:
            >>> import jax
            >>> from hstc_jax import learn
            >>> env, key = learn.SlotEnv(3, rate=1.0, mean_snr=20.0), jax.random.key(0)
            >>> obs, state = env.reset(key, snr=[15.0, 7.0, 0.5])
            >>> obs, state, reward, terminated, truncated, info = env.step(key, state, 0)
            >>> print(f"{reward:.1f}", terminated)
            4.0 False
        """
        return _step(self._in_use(params), key, state, checked_action(action))

    def action_space(self, params: Self | None = None) -> Any:
        """Describe the actions. It needs the `gymnax` extra.

        Args:
            params: an environment of this kind to stand in for this one, as gymnax passes it.

        Returns:
            A `Discrete` space of all actions, masked or not.

        Example:
            >>> from hstc_jax import learn
            >>> learn.SlotEnv(3, rate=1.0, mean_snr=20.0).action_space().n
            3
        """
        return _spaces.classes().Discrete((params or self).num_actions)

    def observation_space(self, params: Self | None = None) -> Any:
        """Describe the observations. It needs the `gymnax` extra.

        Args:
            params: an environment of this kind to stand in for this one, as gymnax passes it.

        Returns:
            A `Dict` space of the observation's fields, or with `flat_observation` a `Box`.

        Example:
            >>> from hstc_jax import learn
            >>> learn.SlotEnv(3, rate=1.0, mean_snr=20.0).observation_space().spaces["snr"].shape
            (3,)
        """
        return _spaces.holding(_spaces.examples(params or self)[0], signed=False)

    def state_space(self, params: Self | None = None) -> Any:
        """Describe the shapes of the state. It needs the `gymnax` extra.

        Args:
            params: an environment of this kind to stand in for this one, as gymnax passes it.

        Returns:
            A `Dict` space. Not all that lies in it is a state.

        Example:
            >>> from hstc_jax import learn
            >>> len(learn.SlotEnv(3, rate=1.0, mean_snr=20.0).state_space().spaces) > 0
            True
        """
        return _spaces.holding(_spaces.examples(params or self)[1], signed=True)

    def to_gymnasium(self, num_envs: int | None = None) -> Any:
        """Wrap the environment in Gymnasium's interface. It needs the `gymnasium` extra.

        The action mask is in `action_masks()` and in `info["action_mask"]`.

        Args:
            num_envs: make this many copies that step together, in one compiled call.

        Returns:
            A `gymnasium.Env`, or with `num_envs` a `gymnasium.vector.VectorEnv`.

        Example:
            >>> from hstc_jax import learn
            >>> learn.SlotEnv(3, rate=1.0, mean_snr=20.0).to_gymnasium().action_space
            Discrete(3)
        """
        try:
            from hstc_jax.learn._gymnasium import Adapter, VectorAdapter
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_gymnasium needs the gymnasium extra") from error
        return Adapter(self) if num_envs is None else VectorAdapter(self, num_envs)

    def _reset(self, key: Array, given: Any, params: Any) -> tuple[Any, Any]:
        """gymnax's wrappers pass `params` where the channels would be `given`."""
        if isinstance(given, Environment):
            given, params = None, given
        env: Any = self._in_use(params)
        return _new_episode(env, key, None if given is None else env._checked_channels(given))

    def _in_use(self, params: Any) -> Self:
        """`vmap` and optimisers make environments without the constructor, so check again."""
        env = self if params is None else params
        if not isinstance(env, type(self)):
            raise ValueError(f"params must come from this {self.name}'s default_params")
        if env.shape:
            raise ValueError(f"this {self.name} is a batch of them; call it through jax.vmap")
        for name, domain in self._DOMAINS.items():
            check(name, numeric(name, getattr(env, name)), domain)
        return env


class PickAndStop(Environment):
    """Action i < N decodes user i next. Action N sends the slot, as does a masked-out action.

    A subclass gives `_start`, `_with_user` and `_send`.
    """

    def _with_user(self, obs: Any, user: Array) -> Any:
        raise NotImplementedError

    def _send(self, key: Array, state: State, users: Array, by_mask: bool) -> Step:
        """A set that is not allowed sends nobody, and sets `info["invalid_action"]`.

        One that was picked `by_mask` is allowed, and need not be checked.
        """
        raise NotImplementedError

    def _picked(self, obs: Any) -> Array:
        return obs.scheduled

    def _checked_users(self, users: Any) -> Array:
        users, count = numeric("users", users), self.num_users
        if users.shape != (count,) or users.dtype != bool:
            raise ValueError(f"users must be {count} booleans, not {users.dtype}{users.shape}")
        return users

    @property
    def num_actions(self) -> int:
        return self.num_users + 1

    def _advance(self, key: Array, state: State, action: Array) -> Step:
        allowed = is_allowed(state.obs.action_mask, action)
        sent = self._end_slot(key, state, self._picked(state.obs), ~allowed)
        picked = sent.unpaid(state._replace(obs=self._with_user(state.obs, action)))
        return tree_where(allowed & (action < self.num_users), picked, sent)

    def _end_slot(self, key: Array, state: State, users: Array, invalid: Any = None) -> Step:
        """`invalid` is about the action that ended a slot of single picks."""
        sent = self._send(key, state, users, by_mask=invalid is not None)
        sent.info.update({} if invalid is None else {"invalid_action": invalid})
        return tree_where(state.over, sent.unpaid(state), sent)

    def step_slot(self, key: Array, state: Any, users: Values) -> Transition:
        """Send a whole set of users at once. If the set is not allowed, nobody is sent.

        Args:
            key: a JAX random key. Map over keys to try one set on many channel realisations.
            state: what `reset` or the last step gave.
            users: (N,) booleans. An `Env` also takes an order, with −1 for an empty place.

        Returns:
            The six values that `step` returns.

        Example:
            >>> import jax
            >>> from hstc_jax import learn
            >>> env, key = learn.StaleEnv(3, 1.0, mean_snr=20.0, correlation=1.0), jax.random.key(0)
            >>> obs, state = env.reset(key, snr=[15.0, 7.0, 0.5])
            >>> print(env.step_slot(key, state, [True, True, False])[2])
            2.0
        """
        return _step_slot(self._in_use(None), key, state, self._checked_users(users))

    def evaluate(self, key: Array, scheduler: Callable[[Any, Any], Array]) -> Array:
        """Play one episode, in which a function of yours chooses the users.

        Args:
            key: a JAX random key, for the episode's channels.
            scheduler: `scheduler(env, obs)` returns the users to send, as `step_slot` takes them.

        Returns:
            The goodput, in bit/s/Hz.

        Example:
            >>> import jax
            >>> from hstc_jax import learn
            >>> env = learn.StaleEnv(3, rate=1.0, mean_snr=20.0, correlation=0.99)
            >>> print(env.evaluate(jax.random.key(0), learn.sum_rate_first))
            2.0
        """
        state = self._reset(key, None, None)[1]
        return self.step_slot(key, state, scheduler(self, state.obs))[2]


@dataclasses.dataclass(eq=False, repr=False)
class OneSlot(Environment):
    """One slot of the paper's users."""

    num_users: int
    rate: Any
    mean_snr: Any
    _: dataclasses.KW_ONLY
    relay_snr: Any = math.inf
    auto_reset: bool = False
    flat_observation: bool = False

    _DOMAINS = {"mean_snr": SNR, "rate": RATE, "relay_snr": LINK_SNR}  # noqa: RUF012
    _reset_option = "snr"

    def _check(self) -> None:
        vars(self)["num_users"] = static_count("num_users", self.num_users)
        super()._check()

    def reset(
        self, key: Array, snr: Values | Self | None = None, params: Self | None = None
    ) -> tuple[Any, Any]:
        """Start an episode of one slot.

        Args:
            key: a JAX random key.
            snr: (N,) linear SNRs to use in place of new draws. `params` may stand here, where
                gymnax's wrappers put it.
            params: an environment of this kind to stand in for this one, as gymnax passes it.

        Returns:
            The first observation, and the state.

        Example:
            >>> import jax
            >>> from hstc_jax import learn
            >>> env = learn.SlotEnv(3, rate=1.0, mean_snr=20.0)
            >>> obs, state = env.reset(jax.random.key(0), snr=[15.0, 7.0, 0.5])
            >>> print(obs.action_mask)
            [ True False False]
        """
        return self._reset(key, snr, params)

    def _checked_channels(self, snr: Any) -> Array:
        return for_each_user("snr", snr, self.num_users, self.rate.dtype, SNR)

    def _reports(self, key: Array, snr: Array | None) -> Array:
        return sample_snr(Streams(key)[0], self.mean_snr) if snr is None else snr


def _shown(env: Environment, obs: Any) -> Any:
    if not env.flat_observation:
        return obs
    return jnp.concatenate([field.ravel().astype(obs.snr.dtype) for field in obs.values()])


@batched_jit(core_ndim=(SHARED, SHARED, SHARED))
def _new_episode(env: Environment, key: Array, given: Any) -> tuple[Any, Any]:
    state = env._start(key, given)
    return _shown(env, state.obs), state


def _concluded(env: Environment, key: Array, step: Step) -> Transition:
    state, reward, info = step
    obs, terminated, truncated = _shown(env, state.obs), state.over, jnp.zeros_like(state.over)
    info = info | {"final_observation": obs, "terminated": terminated, "truncated": truncated}
    if env.auto_reset:
        obs, state = tree_where(terminated, _new_episode(env, key, None), (obs, state))
    return obs, state, reward, terminated, truncated, info


@batched_jit(core_ndim=(SHARED, SHARED, SHARED, SHARED))
def _step(env: Environment, key: Array, state: Any, action: Array) -> Transition:
    return _concluded(env, key, env._advance(key, state, action))


@batched_jit(core_ndim=(SHARED, SHARED, SHARED, SHARED))
def _step_slot(env: PickAndStop, key: Array, state: Any, users: Array) -> Transition:
    return _concluded(env, key, env._end_slot(key, state, users))


def entry(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def is_allowed(mask: Array, action: Array) -> Array:
    return (action >= 0) & (action < len(mask)) & entry(mask, action)


def one_number(name: str, value: Any, dtype: Any, domain: Domain) -> Array:
    number = real(name, value, dtype, domain)
    if number.ndim:
        raise ValueError(f"{name} must be one number; use jax.vmap for a batch of environments")
    return number


def for_each_user(name: str, value: Any, num_users: int, dtype: Any, domain: Domain) -> Array:
    values = real(name, value, dtype, domain)
    if values.shape not in ((), (num_users,)):
        raise ValueError(f"{name} must be one number or {num_users}, not of shape {values.shape}")
    return jnp.broadcast_to(values, (num_users,))


def checked_action(action: Any) -> Array:
    action = numeric("action", action)
    if action.ndim or action.dtype.kind not in "iu":
        raise ValueError(f"action must be one integer, not {action.dtype} of shape {action.shape}")
    return indices(action)
