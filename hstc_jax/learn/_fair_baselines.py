"""Schedulers for `FairEnv`. Each marks the users of one slot, for `step_slot` or `evaluate`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from hstc_jax._core.kernels import SHARED, kernel
from hstc_jax._core.shannon import capacity
from hstc_jax.learn._fair_env import FairEnv, FairObservation, gains, rates_of, target


@kernel(SHARED, SHARED)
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
    servable = obs.snr >= target(env).sinr
    wait = (jnp.arange(env.num_users, dtype=jnp.int32) - obs.slot) % env.num_users
    return servable & (wait == jnp.where(servable, wait, env.num_users).min())


@kernel(SHARED, SHARED)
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
    servable = obs.snr >= target(env).sinr
    best = jnp.where(servable, gains(env, obs, capacity(obs.snr)), -1).argmax()
    return servable & (jnp.arange(env.num_users) == best)


@kernel(SHARED, SHARED)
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
        return (
            jnp.where(better, changed[values.argmax()], users),
            jnp.maximum(values.max(), value),
            better,
        )

    def climb(users: Array) -> tuple[Array, ...]:
        return lax.while_loop(lambda state: state[2], improve, (users, reward(users), users.any()))

    found, values, _ = jax.vmap(climb)(alone)
    return found[values.argmax()]
