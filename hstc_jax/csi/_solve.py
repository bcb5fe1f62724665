"""From a request to a schedule.

Passes over sorted users give sum rates and counts, and the search with no sort gives everything.
They agree bit for bit, so each field comes from the quicker, and `jit` drops what is not used.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, search_blocks, unflatten
from hstc_jax._core.compiler import cut, each_apart, has_own_kernels, rows_of
from hstc_jax._core.conversion import is_traced
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.domains import MOST_SORTED, SNR
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import Rows, sort_and_store, sort_for_one_pass, to_bits, to_float
from hstc_jax._core.slots.chain import search
from hstc_jax._core.slots.columns import as_rows
from hstc_jax._core.slots.found import sum_rate
from hstc_jax._core.slots.request import (
    REQUEST_AXES,
    Ascending,
    Request,
    Target,
    flat_rows,
    target_of,
)
from hstc_jax.csi import _picks as unsorted
from hstc_jax.csi._chain import Chain, under_strongest, weakest_chain
from hstc_jax.csi._schedule import Schedule, finish

# On a CPU, fewer draws than this would never repay the time that the passes take to compile.
_FEWEST_SORTED_DRAWS = 2**16
_MOST_IN_A_FUSION = 24  # users whose passes stay below the 2,000 operations of `cut`


class Scheduler(NamedTuple):
    """`total` is the total SNR of its choice, given the weakest chain from its `floor` up."""

    total: Callable[[Rows, Target, Chain], Array]
    unsorted_picks: Callable[..., unsorted.Picks]
    floor: Callable[[Rows, Target], Array] | None = None


LOWER_BOUND = Scheduler(under_strongest, unsorted.under_strongest)


def solve(scheduler: Scheduler, request: Request) -> Schedule:
    # Outside `jit` no field can be dropped, so the passes would only add to the search.
    return solved(scheduler, request, is_traced(request) and sorting_pays(request))


def served(request: Request) -> Array:
    """K, or -1 for a bad traced argument."""
    return _served(request, sorting_pays(request))


def sorting_pays(request: Request) -> bool:
    many = not on_cpu() or math.prod(request.batch) >= _FEWEST_SORTED_DRAWS
    return (many or request.ascending is not None) and request.snr.shape[-1] <= MOST_SORTED


def _passes_compile(request: Request) -> bool:
    """Ask inside a kernel, which is where a mesh's compiler takes over."""
    return has_own_kernels() or not on_cpu() or request.snr.shape[-1] <= _MOST_IN_A_FUSION


@kernel(STATIC, REQUEST_AXES, STATIC)
def solved(scheduler: Scheduler, request: Request, sort: bool) -> Schedule:
    def searched(request: Request) -> Schedule:
        found = search(lambda p, c: unsorted.locate(p, scheduler.unsorted_picks(p, c)), request)
        return finish(request, found)

    if not (sort and _passes_compile(request)):
        return searched(request)
    count, total, valid = _in_passes(scheduler, request)
    rate = sum_rate(total, jnp.broadcast_to(request.relay_snr, total.shape), valid)
    rate = known_value(lambda moved: searched(moved).sum_rate, rate, request)
    return dataclasses.replace(searched(request), num_scheduled=count, sum_rate=rate)


@kernel(REQUEST_AXES, STATIC)
def _served(request: Request, sort: bool) -> Array:
    if sort and _passes_compile(request):
        count, _, valid = _in_passes(LOWER_BOUND, request)
    else:
        count, valid = search(lambda problem, chain: (chain.length, problem.valid), request)
    return jnp.where(valid, count, -1)


def _in_passes(scheduler: Scheduler, request: Request) -> tuple[Array, Array, Array]:
    """Each draw's K and total SNR, and whether its arguments were good."""

    def on_block(snr: Array, target: Target) -> tuple[Array, ...]:
        # Under a mesh, `vmap` can give the target an axis that the sort lacks: they must not fuse.
        if scheduler.floor or jax.sharding.get_abstract_mesh().auto_axes:
            return _passes(scheduler, rows_of, sort_and_store(as_rows(snr)), target)
        return _passes(scheduler, sort_for_one_pass, as_rows(snr), target)

    request, batch = lax.stop_gradient(request), request.batch
    if request.ascending is not None:
        read = functools.partial(Ascending.users, batch=batch)
        return _passes(scheduler, read, request.ascending, target_of(request))
    size = block_size(request.snr.shape[-1])
    return unflatten(search_blocks(on_block, size, *flat_rows(request)), batch)


def _passes(
    scheduler: Scheduler, read: Callable[[Any], Rows], source: Any, target: Target
) -> tuple[Array, Array, Array]:
    def problem(source: Any, target: Target) -> tuple[Rows, Target]:
        users = read(source)
        target = Target(*(jnp.broadcast_to(x, users[0].shape) for x in target))
        valid = target.valid & SNR.holds(users[-1])
        return users, target._replace(most=jnp.where(valid, target.most, 0), valid=valid)

    def choose(source: Any, target: Target, floor: Array | None) -> tuple[Array, ...]:
        users, target = problem(source, target)
        chain = cut(weakest_chain(users, target, floor))
        total = scheduler.total(users, target, chain)
        return _packed(chain.length, total, users[-1]), jnp.where(target.valid, users[-1], -1)

    lowest = scheduler.floor
    floor = lowest and each_apart(lambda *given: lowest(*problem(*given)), source, target)
    word, strongest = each_apart(choose, source, target, floor)
    return *_unpacked(word, strongest), strongest >= 0


def _packed(count: Array, total: Array, strongest: Array) -> Array:
    """Both in one word, for a kernel has one result. A total is 1 to 64 times the strongest."""
    word = (to_bits(total) - to_bits(strongest) + 1) * MOST_SORTED
    return jnp.where(count > 0, word + (count - 1).astype(word.dtype), 0)


def _unpacked(word: Array, strongest: Array) -> tuple[Array, Array]:
    count = (word % MOST_SORTED).astype(jnp.int32) + 1
    total = to_float(word // MOST_SORTED - 1 + to_bits(strongest))
    return jnp.where(word > 0, count, 0), jnp.where(word > 0, total, 0)
