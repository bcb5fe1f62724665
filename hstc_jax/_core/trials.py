"""Monte Carlo in blocks, so that memory does not grow with the trials."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import static_count
from hstc_jax._core.blocks import known_size
from hstc_jax._core.elementary import divide
from hstc_jax._core.intervals import Z95
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.streams import cipher_key

_MAX_TRIALS = 2_000_000_000

# From a key for each batch element, a block of values with the trials on a first axis.
Trials = Callable[[Array], Array]


def checked_trials(trials: Any, least: int = 1) -> int:
    return static_count("trials", trials, least, _MAX_TRIALS)


def trials_at_once(trials: int, shape: tuple[int, ...]) -> int:
    numbers = known_size("a simulation or an estimate", math.prod(shape))
    return min(trials, max(1, (2**17 if on_cpu() else 2**24) // max(numbers, 1)))


def folded(each: Trials, words: Array, trials: int, size: int, add: Any, start: Any) -> Any:
    """`add(state, values, counted)` over blocks of `size`. A batch element has three `words`."""

    @jax.checkpoint
    def add_block(state: Any, index: Array) -> tuple[Any, None]:
        values = each(cipher_key(*jnp.moveaxis(words, -1, 0), index))
        counted = lax.broadcasted_iota(jnp.uint32, values.shape, 0) < trials - index * size
        return add(state, jnp.where(counted, values, 0), counted), None

    return lax.scan(add_block, start, jnp.arange(-(-trials // size), dtype=jnp.uint32))[0]


def mean_of(each: Trials, words: Array, trials: int, size: int, dtype: Any) -> tuple[Array, Array]:
    """The mean of the trials, and its standard error."""
    zero = jnp.zeros_like(words[..., 0], dtype)
    _, mean, spread = folded(each, words, trials, size, _add_moments, (zero, zero, zero))
    return mean, spread * (trials * (trials - 1)) ** -0.5


def over_both_hops(first: Array, error: Array, second: Array, passed: Array) -> tuple[Array, ...]:
    """An outage, its error and its interval, if the `second` hop is exact. `passed` is 1 − that."""
    estimate = first + (1 - first) * second
    stderr = jnp.where(jnp.isnan(estimate), jnp.nan, lax.stop_gradient(error * passed))
    return estimate, stderr, *(jnp.clip(estimate + side * Z95 * stderr, 0, 1) for side in (-1, 1))


def _norm(values: Array) -> Array:
    """Along the first axis. The square of a rare event's chance would underflow."""
    largest = jnp.abs(values).max(0)
    scaled = divide(values, jnp.where(largest > 0, largest, 1)[None])
    return largest * jnp.sqrt((scaled * scaled).sum(0))


def _add_moments(state: tuple[Array, ...], values: Array, counted: Array) -> tuple[Array, ...]:
    """The count, the mean, and the root of the summed squares about it."""
    count, mean, spread = state
    more = counted.sum(0, dtype=jnp.int32).astype(values.dtype)
    own_mean, share = divide(values.sum(0), more), divide(more, count + more)
    own_spread = _norm(jnp.where(counted, values - own_mean[None], 0))
    parts = [spread, own_spread, (own_mean - mean) * jnp.sqrt(count * share)]
    return count + more, mean + (own_mean - mean) * share, _norm(jnp.stack(parts))
