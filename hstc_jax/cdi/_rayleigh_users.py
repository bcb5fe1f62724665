"""Theorem 2(i) for unequal targets and an imperfect receiver.

User k is decoded if S_k ≥ g_k·(n + u·Σ_{j>k} S_j + l·Σ_{j<k} S_j). All of these together hold on a
shifted cone, over which exponential SNRs integrate in closed form. Gaussian elimination down the
users and back gives that in O(K), and its pivots cancel the cone's determinant. What is left adds
only positive terms, so a small outage keeps its accuracy. With l = 0 it is the paper's recursion.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide, log1p

_UNROLLED = 16


def log_chance(
    mean: Array, lam: Array, sinr: Array, noise: Array, later: Any, earlier: Array | None
) -> Array:
    """The first three have users on the first axis. `later` is u, and `earlier` l, or None for 0.

    It is NaN where no SNRs meet all the targets.
    """
    zero = jnp.zeros_like(noise)
    unroll = len(mean) if len(mean) <= _UNROLLED else 1

    def eliminate(state: tuple[Array, Array], user: tuple[Array, Array]) -> tuple[Any, Any]:
        """The users so far weigh `load` + `echo`·Q, if those still to come weigh Q."""
        (load, echo), (lam, sinr) = state, user
        if earlier is None:
            return (load + sinr * (lam + load), echo), (load, None, None, None)
        pivot = 1 - sinr * (later * echo)
        step = jnp.where(pivot > 0, divide(sinr, pivot), jnp.nan)
        pressure, feedback = later * load, later * echo + earlier
        own, passed_on = step * (lam + pressure), step * feedback
        state = load + (1 + echo) * own, echo + (1 + echo) * passed_on
        return state, (pressure, feedback, own, passed_on)

    def substitute(state: tuple[Array, Array], user: Any) -> tuple[Any, None]:
        (after, logs), (mean, (pressure, feedback, own, passed_on)) = state, user
        if earlier is None:
            return (after, logs + log1p(mean * pressure)), None
        logs += log1p(mean * (pressure + feedback * after))
        return (after + (own + passed_on * after), logs), None

    (load, _), rows = lax.scan(eliminate, (zero, zero), (lam, sinr), unroll=unroll)
    (_, logs), _ = lax.scan(substitute, (zero, zero), (mean, rows), reverse=True, unroll=unroll)
    return -jnp.where(jnp.isinf(noise) & (load == 0), 0, noise) * load - logs
