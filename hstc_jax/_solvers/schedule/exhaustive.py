"""The optimum of Problem 2(a), by trying every subset."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import concrete_value, is_traced
from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import each_row, known_size
from hstc_jax._core.domains import refuse_many_sets
from hstc_jax._core.orders import tree_where
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import to_bits, to_float
from hstc_jax._core.slots import REQUEST_NDIM, Found, Request
from hstc_jax._core.subsets import Enumeration
from hstc_jax._solvers.schedule.bounds import served
from hstc_jax._solvers.schedule.picks import Picks, Schedule, finish, locate
from hstc_jax._solvers.schedule.search import Problem, each_block
from hstc_jax._solvers.schedule.unequal import Choice, Queue, schedule_queues
from hstc_jax._solvers.schedule.weakest_chain import weakest_chain

_MAX_USERS = 1000


def exhaustive_schedule(request: Request, max_subsets: int) -> Schedule:
    users = request.snr.shape[-1]
    if request.weights is not None:
        refuse_many_sets(users, max_subsets)
        return _of_every_size(request)
    if users > _MAX_USERS:
        raise ValueError(f"exhaustive takes {_MAX_USERS} users at most, not {users}; use optimal")

    def nearest_to_half(counts: Array) -> Array:
        """C(N, K) = C(N, N − K) grows as K nears N/2."""
        gaps = abs(2 * counts - users)
        return (counts * (gaps == gaps.min(initial=users))).max(initial=0)

    count = 0 if is_traced(counts := served(request)) else concrete_value(nearest_to_half, counts)
    if math.comb(users, count) > max_subsets:
        raise ValueError(
            f"exhaustive would try C({users}, {count}) = {math.comb(users, count):.3g} "
            f"subsets for one draw, past max_subsets = {max_subsets:,}; use optimal"
        )
    return _exhaustive(request, max_subsets)


@batched_jit(core_ndim=(REQUEST_NDIM, STATIC))
def _exhaustive(request: Request, max_subsets: int) -> Schedule:
    every = Enumeration(request.snr.shape[-1], request.snr.shape[-1], False, max_subsets)

    def on_block(problem: Problem) -> Found:
        count = weakest_chain(problem).length
        within = every.total(count) > 0
        problem = problem._replace(valid=problem.valid & within)
        return locate(problem, _best_subsets(problem, jnp.where(within, count, 0), every))

    return finish(request, each_block(on_block, request))


def _best_subsets(problem: Problem, count: Array, every: Enumeration) -> Picks:
    """The draws that serve as many users share each block of subsets."""
    ranked = to_float(jnp.sort(to_bits(problem.users), axis=0)[::-1])
    at_once = (2**15 if on_cpu() else 2**24) // known_size("exhaustive", count.size)

    def add_user(total: Array, _: Array, rank: Array) -> Array:
        snr = ranked[rank]
        return jnp.where(snr >= problem.sinr[None] * (1 + total), total + snr, jnp.inf)

    def try_size(size: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        def cost(numbers: Array) -> Array:
            nobody = jnp.zeros_like(ranked, shape=(len(numbers), len(count)))
            totals = every.over_members(add_user, nobody, numbers, tried)
            return jnp.where(jnp.isfinite(totals), -totals, 0)

        tried = jnp.where((count == size).any(), size, 0)
        return tree_where(count == size, every.least_number(cost, tried, at_once, best[0]), best)

    nothing = jnp.zeros_like(problem.strongest), jnp.zeros_like(count)
    cost, number = lax.fori_loop(jnp.int32(1), count.max() + 1, try_size, nothing)
    ranks = jax.vmap(every.choices, out_axes=1)(number, count)
    return Picks(jnp.take_along_axis(ranked, ranks, 0, mode="clip"), 0 - cost, count)


@batched_jit(core_ndim=(REQUEST_NDIM,))
def _of_every_size(request: Request) -> Schedule:
    users = request.snr.shape[-1]
    block, index = min(2**users, 2**11 if on_cpu() else 2**20), np.arange(users, dtype=np.int32)

    def one_draw(queue: Queue) -> Choice:
        def try_block(part: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
            """Bit i of a subset's number says whether it holds user i of the queue."""
            numbers = part * block + jnp.arange(block, dtype=jnp.int32)

            def add_user(sums: tuple[Array, Array], user: Any) -> tuple[Any, None]:
                (total, weight), (bit, snr, tolerated, own) = sums, user
                joined = jnp.where(total <= tolerated, total + snr, jnp.inf), weight + own
                holds = (numbers >> bit) & 1 == 1
                return tree_where(holds, joined, sums), None

            zero = jnp.zeros_like(best[1], shape=block)
            (total, weight), _ = lax.scan(add_user, (zero, zero), (index, *queue[:3]), reverse=True)
            count = lax.population_count(numbers)
            feasible = (total < jnp.inf) & (weight <= queue.room)
            count = jnp.where(feasible & (count >= queue.fewest) & (count <= queue.most), count, -1)
            pick = jnp.argmax(jnp.where(count == count.max(), total, 0))
            new = count[pick], total[pick], numbers[pick]
            better = (new[0] > best[0]) | ((new[0] == best[0]) & (new[1] > best[1]))
            return tree_where(better, new, best)

        nobody = 0 * queue.most, jnp.zeros_like(queue.room), 0 * queue.most
        parts = jnp.int32(2**users // block)
        _, total, number = lax.fori_loop(jnp.int32(0), parts, try_block, nobody)
        return Choice((number >> index) & 1 == 1, total, number >= 0)

    return schedule_queues(functools.partial(each_row, one_draw), request, 4 * block)[0]
