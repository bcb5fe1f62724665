"""Theorem 2(i) for Nakagami users of whole m, with a perfect receiver.

Under noise and later users of total power u, some user so far fails with the probability
Σ_n r_n·Poisson(n; c·u), where r_n is 1 past a degree of Σ(m − 1). An SNR of whole m is the time of
the m-th event of a Poisson process, so each user maps r to a mixture of its own shifts. Every term
is positive. Success is carried beside failure, so that each is accurate where it is small.

The n of r_n is on the first axis, and these two on the second.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.elementary import divide, exp, log, log1p


def _shifted(values: Array, places: int) -> Array:
    """Entry n is that of n + `places`, or 0 past either end."""
    padding = [(-places, places, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.zeros((), values.dtype), padding)


def _spread(values: Array, ratio: Array, way: int) -> Array:
    """Σ_i ratio^i·values[n + way·i], by doubling."""
    for doubling in range((len(values) - 1).bit_length()):
        values += jnp.broadcast_to(ratio, values.shape) * _shifted(values, way * 2**doubling)
        ratio *= ratio
    return values


def _add_user(r: Array, c: Array, user: Any, most: int) -> tuple[Array, Array]:
    """r has a last entry for all n past the degree."""
    mean, lam, sinr, m = user
    own = sinr * m * lam
    new_c = c + (sinr * c + own)
    some = new_c > 0
    safe_c = jnp.where(some, new_c, 1)
    hit, miss = divide(own, safe_c), jnp.where(some, divide(c + sinr * c, safe_c), 1)
    stop, go_on = divide(m, m + c * mean), divide(c * mean, m + c * mean)

    n = lax.broadcasted_iota(jnp.int32, r.shape, 0)
    past = n == len(r) - 1
    misses = _spread((n[:, :1] == 0).astype(r.dtype), miss, -1)
    # A third row finds the probability of exactly m − 1 hits, whose running sum is that of m or
    # more.
    tries = jnp.concatenate([n, n[:, :1]], 1).astype(r.dtype)

    def fewer_hits(state: tuple[Array, Array], hits: Array) -> tuple[Any, None]:
        """Horner's rule for the binomial mixture, from m − 1 hits down to none."""
        moved, total = state
        counts = (hits < m)[None, None]
        moved = jnp.where(
            counts, _spread(jnp.where(past, r, stop[None, None] * moved), go_on, 1), r
        )
        last = jnp.broadcast_to((hits == m - 1).astype(r.dtype), misses.shape)
        term = misses * jnp.concatenate([moved, last], 1)
        total = term + divide(hit, hits + 1)[None, None] * tries * _shifted(total, -1)
        return (moved, jnp.where(counts, total, 0)), None

    (_, total), _ = lax.scan(
        fewer_hits, (r, jnp.zeros_like(tries)), jnp.arange(most, dtype=r.dtype), reverse=True
    )
    enough = hit[None] * _spread(_shifted(total[:, 2], -1), jnp.ones((), r.dtype), -1)
    return jnp.where(past, r, jnp.stack([total[:, 0] + enough, total[:, 1]], 1)), new_c


def _log_poisson(count: int, mean: Array) -> tuple[Array, Array]:
    """The probabilities of 0 to `count` − 1 over a common factor, and the log of that."""
    n = np.arange(count).reshape(-1, *[1] * mean.ndim)
    log_factorial = jnp.asarray(np.vectorize(math.lgamma)(n + 1), mean.dtype)
    some = (mean > 0)[None]
    logs = jnp.asarray(n, mean.dtype) * log(jnp.where(some, mean[None], 1)) - log_factorial
    logs = jnp.where(some | (n == 0), logs, -jnp.inf)
    peak = lax.stop_gradient(logs.max(0))
    return exp(logs - peak[None]), peak - mean


def log_probability(
    mean: Array, lam: Array, sinr: Array, m: Array, noise: Array, most: int
) -> Array:
    """The first four have users on the first axis. No m is above `most`."""
    terms = len(mean) * (most - 1) + 1
    zero = jnp.zeros_like(noise)
    first = lax.broadcasted_iota(jnp.int32, (terms + 1, *zero.shape), 0) == 0
    start = jnp.stack([~first, first], 1).astype(zero.dtype) + zero[None, None]

    def add_user(state: tuple[Array, ...], user: Any) -> tuple[Any, None]:
        r, c = _add_user(state[0], state[1], user, most)
        # Success is kept from underflowing, with its scale apart.
        scale = lax.stop_gradient(r[0, 1])
        scale = jnp.where(scale > 0, scale, 1)
        r = jnp.stack([r[:, 0], divide(r[:, 1], scale[None])], 1)
        return (r, c, state[2] + log(scale)), None

    (r, c, log_scale), _ = lax.scan(add_user, (start, zero, zero), (mean, lam, sinr, m))

    probabilities, log_factor = _log_poisson(terms, c * noise)
    log_success = log_scale + log_factor + log((probabilities * r[:-1, 1]).sum(0))
    # Where failure is the rarer, the Poisson mean is below `terms`, and its tail is soon over.
    rare, more = log_success > -math.log(2), int(9 * math.sqrt(terms)) + 20
    probabilities, log_factor = _log_poisson(terms + more, jnp.where(rare, c * noise, 0))
    failure = exp(log_factor) * (
        (probabilities[:terms] * r[:-1, 0]).sum(0) + probabilities[terms:].sum(0)
    )
    return jnp.where(rare, log1p(-jnp.where(rare, failure, 0)), log_success)
