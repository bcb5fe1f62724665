"""The least JAX that gives GIUS's sum rate, as a yardstick for compile times.

It ignores equal SNRs, rounding at the limit, a count, the satellite and bad input.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax


def _least_gap(gaps: list[Array]) -> Array:
    return functools.reduce(jnp.minimum, gaps)


def gius_rates(snr: Array, sinr: Array) -> Array:
    """`snr` is float32, with a row for each user."""
    rows = list(snr.view(jnp.uint32))

    def from_below(floor: Array) -> Array:
        start = floor.view(jnp.uint32)
        found = start + _least_gap([row - start for row in rows])
        return jnp.where(found < start, jnp.inf, found.view(jnp.float32))

    def from_above(ceiling: Array) -> Array:
        start = jnp.maximum(ceiling, 0).view(jnp.uint32)
        found = start - _least_gap([start - row for row in rows])
        return jnp.where(found > start, 0, found.view(jnp.float32))

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, sums, below, user = state
        floor = jnp.maximum(sinr * (1 + below + user), jnp.nextafter(user, jnp.inf))
        return length + 1, sums.at[length + 1].set(below + user), below + user, from_below(floor)

    def descend(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        budget, last, total = state
        after = length - 1 - step
        user = from_above(jnp.minimum(budget - 1 - sums[after], jnp.nextafter(last, 0)))
        taken = jnp.minimum(budget - user, user / sinr), user, total + user
        return tuple(
            jnp.where(sums[after + 1] < jnp.inf, *x) for x in zip(taken, state, strict=True)
        )

    zero = jnp.zeros_like(snr[0])
    start = jnp.int32(0), jnp.zeros((len(snr) + 1, len(zero))), zero, from_below(zero + sinr)
    length, sums, _, _ = lax.while_loop(lambda state: (state[3] < jnp.inf).any(), climb, start)
    return jnp.log2(
        1 + lax.fori_loop(0, length, descend, (zero + jnp.inf, zero + jnp.inf, zero))[2]
    )
