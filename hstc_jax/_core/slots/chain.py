"""The weakest chain, as rows that can be looked up by position."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._core.compiler import each_search, tiled
from hstc_jax._core.rows import to_bits, to_float
from hstc_jax._core.slots.columns import (
    MOST_IN_BLOCKS,
    Problem,
    has_spare_copy,
    lay_out,
    weakest_from,
)
from hstc_jax._core.slots.request import Request, Target, flat_rows


class Chain(NamedTuple):
    """Row r holds the (r+1)-th weakest member and W_r, the sum of those below it.

    Rows from `length` on hold nothing useful. `length` is 0 if the request cannot be met.
    """

    snr: Float[Array, "users draws"]
    sum_below: Float[Array, "users draws"]
    length: Int[Array, " draws"]


class _Growth(NamedTuple):
    row: Array
    chain: Chain
    total: Array
    last: Array
    copies_taken: Array


def weakest_chain(problem: Problem, floor: Array | None = None) -> Chain:
    """Grow the chain from the users at or above `floor` (as bits), up to `problem.most` long."""
    users = problem.users

    def needed(state: _Growth) -> Array:
        return problem.sinr * (1 + state.total)

    def growing(state: _Growth) -> Array:
        room = (state.chain.length == state.row) & (state.row < problem.most)
        return room & (needed(state) <= problem.strongest)

    def grow(state: _Growth) -> _Growth:
        row, chain, total, last, copies_taken = state
        active, least = growing(state), to_bits(needed(state))
        again = has_spare_copy(users, last, copies_taken, active & (least <= last) & (row > 0))
        least = jnp.maximum(least, last + 1)
        above = weakest_from(users, least)
        pick = jnp.where(again, last, above)
        found = again | (active & (above >= least))
        chain = Chain(
            lax.dynamic_update_index_in_dim(chain.snr, to_float(pick), row, 0),
            lax.dynamic_update_index_in_dim(chain.sum_below, total, row, 0),
            chain.length + found.astype(jnp.int32),
        )
        return _Growth(
            row + 1, chain, total + to_float(pick), pick, jnp.where(again, copies_taken + 1, 1)
        )

    zero, none = jnp.zeros_like(problem.strongest), jnp.zeros_like(problem.most)
    rows = jnp.zeros_like(users, zero.dtype)
    below_floor = to_bits(zero) if floor is None else floor - 1
    start = _Growth(jnp.int32(0), Chain(rows, rows, none), zero, below_floor, none)
    chain = lax.while_loop(lambda state: tiled(growing(state)).any(), grow, start).chain
    return chain._replace(length=jnp.where(chain.length >= problem.fewest, chain.length, 0))


def row_of(rows: Float[Array, "users draws"], row: Int[Array, " draws"]) -> Float[Array, " draws"]:
    """One row for each draw."""
    return jnp.take_along_axis(rows, jnp.maximum(row, 0)[None], axis=0, mode="clip")[0]


def search(find: Callable[..., Any], request: Request, *settings: Array) -> Any:
    """Run `find(problem, chain, *settings)` on every draw of the request."""

    def on_block(snr: Array, target: Target, *settings: Array) -> Any:
        problem = lay_out(snr, target)
        return find(problem, weakest_chain(problem), *settings)

    def on_draw(*row: Any) -> Any:
        return jax.tree.map(lambda x: x[0], on_block(*jax.tree.map(lambda x: x[None], row)))

    batch, users = request.batch, request.snr.shape[-1]
    kernel = (
        partial(each_search, on_draw, together=on_block) if users > MOST_IN_BLOCKS else on_block
    )
    flat_settings = (flatten(setting, batch) for setting in settings)
    return unflatten(
        search_blocks(kernel, block_size(users), *flat_rows(request), *flat_settings), batch
    )
