"""Monte Carlo in blocks, so that memory does not grow with the trials."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import static_count
from hstc_jax._core.blocks import accelerator_numbers, known_size
from hstc_jax._core.elementary import divide
from hstc_jax._core.estimates import ACCURACY, RULE_OF_THREE, Estimate, half_width, is_undersampled
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.streams import cipher_key

MAX_TRIALS = 2_000_000_000
FEW_EVENTS = 20
_QUIET_SECONDS, _SECONDS_BETWEEN = 2.0, 0.25
# A block's size decides its draws, so it is the same on any accelerator as large as a T4.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**17, 2**24
# A sweep's own trials fill the device, under a `vmap` that cannot be seen from here. Within one,
# blocks are a CPU's, which also gives it the same draws on every device.
WITHIN_A_SWEEP = jax.make_user_context(False)

# From a key for each batch element, a block of values with the trials on a first axis.
Trials = Callable[[Array], Array]


def checked_trials(trials: Any, least: int = 1) -> int:
    return static_count("trials", trials, least, MAX_TRIALS)


def trials_at_once(trials: int, shape: tuple[int, ...]) -> int:
    numbers = known_size("a simulation or an estimate", math.prod(shape))
    is_alone = not (on_cpu() or WITHIN_A_SWEEP.value)
    most = min(_ACCELERATOR_NUMBERS, accelerator_numbers() // 4) if is_alone else _CPU_NUMBERS
    return min(trials, max(1, most // max(numbers, 1)))


def with_progress(words: str, blocks: range) -> Iterator[int]:
    """A long wait shows one line in a terminal or a notebook. The first block compiles, untimed."""
    yield from blocks[:1]
    began, line = time.monotonic(), ""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    due = began + _QUIET_SECONDS if is_watched else math.inf
    try:
        for done, block in enumerate(blocks[1:], 1):
            yield block
            if (now := time.monotonic()) > due:
                left, due = (now - began) * (len(blocks) / done - 1), now + _SECONDS_BETWEEN
                line = f"{words}: {done / len(blocks):.0%}, about {left:,.0f} s left".ljust(
                    len(line)
                )
                print(line, end="\r", file=sys.stderr, flush=True)
    finally:
        if line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)


def each_in_batch(function: Any, batch: tuple[int, ...], axis: int = 0, in_axes: Any = 0) -> Any:
    """A `function` of one batch element, for all. The batch begins at this `axis` of its result."""
    for _ in batch:
        function = jax.vmap(function, in_axes, axis)
    return function


def folded(each: Trials, words: Array, trials: int, size: int, add: Any, start: Any) -> Any:
    """`add(state, values, counted)` over blocks of `size`. A batch element has three `words`."""

    @jax.checkpoint
    def add_block(state: Any, index: Array) -> tuple[Any, None]:
        values = each(cipher_key(*jnp.moveaxis(words, -1, 0), index))
        counted = lax.broadcasted_iota(jnp.uint32, values.shape, 0) < trials - index * size
        return add(state, jnp.where(counted, values, 0), counted), None

    return lax.scan(add_block, start, jnp.arange(-(-trials // size), dtype=jnp.uint32))[0]


class Mean(NamedTuple):
    """The mean of the trials, with its standard error and skewness.

    It is a sum of terms, and `has_thin_term` if one is undersampled by itself. `unseen` bounds what
    the trials may have missed. Where the mean `is_exact`, no draw affects it.
    """

    value: Array
    stderr: Array
    skewness: Array
    has_thin_term: Array | bool = False
    unseen: Array | float = 0.0
    is_exact: Array | bool = False


def mean_of(each: Trials, words: Array, trials: int, size: int, zero: Array) -> Mean:
    """`zero` has the shape and type of one trial's values."""
    _, mean, spread, skewness = folded(each, words, trials, size, _add_moments, (zero,) * 4)
    return Mean(mean, spread * (trials * (trials - 1)) ** -0.5, skewness)


def over_both_hops(first: Mean, trials: int, second: Array, passed: Array) -> Estimate:
    """The outage if the `second` hop is exact. `passed` is 1 − that."""
    outage, accuracy = first.value + (1 - first.value) * second, ACCURACY[second.dtype.name]
    first, passed, held = lax.stop_gradient((first, passed, outage))
    stderr, unseen = (
        jnp.where(jnp.isnan(held), jnp.nan, first.stderr * passed),
        first.unseen * passed,
    )
    undersampled = is_undersampled(*first[:3], trials, 0) | first.has_thin_term
    undersampled &= stderr > 0.1 * accuracy * held
    undersampled |= unseen > jnp.maximum(stderr, 0.01 * held)
    # Near an outage of 1 the rare event is a success, and no trial may have shown one.
    near_1 = (1 - first.value < min(FEW_EVENTS / trials, 0.5)) & ~jnp.asarray(first.is_exact)
    half = half_width(held, stderr, undersampled, accuracy)
    half += jnp.where(near_1, passed * (RULE_OF_THREE / trials), 0)
    low, high = jnp.clip(outage - half, 0, 1), jnp.clip(outage + half + unseen, 0, 1)
    return Estimate(outage, stderr, low, high, undersampled)


def norm(values: Array) -> Array:
    """Along the first axis. The square of a rare event's probability would underflow."""
    largest = jnp.abs(values).max(0)
    scaled = divide(values, jnp.where(largest > 0, largest, 1)[None])
    return largest * jnp.sqrt((scaled * scaled).sum(0))


def _add_moments(state: tuple[Array, ...], values: Array, counted: Array) -> tuple[Array, ...]:
    """The count, the mean, the root of Σd² about it, and Σd³ over that root's cube."""
    count, mean, spread, skewness = state
    more = counted.sum(0, dtype=jnp.int32).astype(values.dtype)
    own_mean, share = divide(values.sum(0), more), divide(more, count + more)
    deviations, step = jnp.where(counted, values - own_mean[None], 0), own_mean - mean
    parts = jnp.stack([spread, norm(deviations), step * jnp.sqrt(count * share)])
    unit = jnp.where((total := norm(parts)) > 0, total, 1)
    old, new, between = divide(parts, unit[None])
    shift = divide(jnp.where(count > 0, step, 0), unit)
    skewness = skewness * old**3 + (divide(deviations, unit[None]) ** 3).sum(0)
    skewness += shift * ((1 - 2 * share) * between**2 + 3 * ((1 - share) * new**2 - share * old**2))
    return count + more, mean + step * share, total, skewness
