"""Theorem 2(i) for unequal targets and an imperfect receiver.

User k is decoded if S_k ≥ g_k·(n + u·Σ_{j>k} S_j + l·Σ_{j<k} S_j). All of these together hold on a
shifted cone, over which exponential SNRs integrate in closed form. Gaussian elimination down the
users and back gives that in O(K), and its pivots cancel the cone's determinant. What is left adds
only positive terms, so a small outage keeps its accuracy. Here u = 1 + κ² and l = ε + κ².
With l = 0 it is the paper's recursion.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide, log1p


def inverse(mean: Array) -> Array:
    """λ, or 0 for an absent user."""
    return jnp.where(mean > 0, divide(1, jnp.where(mean > 0, mean, 1)), 0)


def _over_users(step: Callable[..., Any], state: Any, users: Any, reverse: bool = False) -> Any:
    """`lax.scan`, written out if the `users` are a list."""
    if not isinstance(users, list):
        return lax.scan(step, state, users, reverse=reverse)
    rows, way = [], -1 if reverse else 1
    for user in users[::way]:
        state, row = step(state, user)
        rows.append(row)
    return state, rows[::way]


def log_probability(users: Any, noise: Array, receiver: Any) -> Array:
    """`users` are their means and g: arrays with users on the first axis, or a list of pairs.

    It is NaN where no SNRs meet all the targets. From a list it is quicker, and -inf where the
    probability underflows.
    """
    load, gathered, _ = eliminated(users, jnp.zeros_like(noise), receiver)
    return -jnp.where(jnp.isinf(noise) & (load == 0), 0, noise) * load - gathered


def eliminated(users: Any, zero: Array, receiver: Any) -> tuple[Array, Array, Any]:
    """s and −log c of the probability c·exp(−s·n); with a `receiver`, each user's part of s."""
    listed = isinstance(users, list)

    def eliminate(state: tuple[Array, Array], user: tuple[Array, Array]) -> tuple[Any, Any]:
        """The users so far weigh `load` + `echo`·Q, if those still to come weigh Q."""
        (load, echo), (mean, sinr) = state, user
        if receiver is None:
            return (load + sinr * (inverse(mean) + load), echo), (mean, load, None, None, None)
        later, earlier = 1 + receiver.distortion, receiver.residual + receiver.distortion
        pivot = 1 - sinr * (later * echo)
        step = jnp.where(pivot > 0, divide(sinr, pivot), jnp.nan)
        pressure, feedback = later * load, later * echo + earlier
        own, passed_on = step * (inverse(mean) + pressure), step * feedback
        state = load + (1 + echo) * own, echo + (1 + echo) * passed_on
        return state, (mean, pressure, feedback, own, passed_on)

    def substitute(state: tuple[Array, Array], row: Any) -> tuple[Any, Any]:
        """Gathers Σ log(1 + x), or from a list Π(1 + x) − 1."""
        (after, gathered), (mean, pressure, feedback, own, passed_on) = state, row
        if receiver is not None:
            pressure, own = pressure + feedback * after, own + passed_on * after
            after += own
        x = mean * pressure
        return (after, gathered + (x * (1 + gathered) if listed else log1p(x))), own

    (load, _), rows = _over_users(eliminate, (zero, zero), users)
    (_, gathered), parts = _over_users(substitute, (zero, zero), rows, reverse=True)
    return load, log1p(gathered) if listed else gathered, parts
