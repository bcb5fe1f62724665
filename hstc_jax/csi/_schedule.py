"""The result of a scheduler, and the way from a search's SNRs to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._arguments import Values
from hstc_jax._blocks import block_size, flatten, search_blocks, tiled, unflatten
from hstc_jax._derivatives import known_value
from hstc_jax._kernels import STATIC, kernel
from hstc_jax._shannon import capacity
from hstc_jax._take import take
from hstc_jax.csi._chain import Chain, Picks, row_of, weakest_chain
from hstc_jax.csi._columns import index_of
from hstc_jax.csi._problem import REQUEST_AXES, Problem, Request, Target, flat_rows, lay_out

# Past this, a scatter marks a scheduled user sooner than a comparison with every user does.
_FEW_USERS = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """Who transmits in a slot.

    Attributes:
        order: user indices in decoding order, then -1. Among equal SNRs the lower index is first.
        mask: whether each user is scheduled.
        num_scheduled: K; 0 if nobody is served.
        sum_rate: min(C(ΣS), C(S_DR)) in bit/s/Hz, differentiable in `snr` and `relay_snr` with
            the choice of users held fixed. NaN marks a bad traced argument.
    """

    order: Int[Array, "*batch users"]
    mask: Bool[Array, "*batch users"]
    num_scheduled: Int[Array, "*batch"]
    sum_rate: Float[Array, "*batch"]

    def take(self, values: Values) -> Array:
        """Per-user `values` of the scheduled users, in decoding order, then zeros."""
        return take(values, self.order, self.order.shape[-1])


class Found(NamedTuple):
    """A block's schedules with draws on the first axis."""

    order: Array
    mask: Array
    num_scheduled: Array
    total: Array
    valid: Array


def locate(problem: Problem, picks: Picks) -> Found:
    """Find the users that have the picked SNRs. XLA drops this where only rates are used."""
    index = lax.broadcasted_iota(jnp.int32, problem.users.shape, 0)
    draws = jnp.arange(len(picks.length), dtype=jnp.int32)

    def place(position: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        order, mask, last_snr, last_user = state
        snr = row_of(picks.snr, picks.length - 1 - position)
        user = index_of(problem.users, snr, jnp.where(snr == last_snr, last_user, -1))
        user = jnp.where(position < picks.length, user, -1)
        order = lax.dynamic_update_index_in_dim(order, user, position, 0)
        if len(mask) <= _FEW_USERS:
            return order, mask | (index == user[None]), snr, user
        return (
            order,
            mask.at[jnp.where(user < 0, len(mask), user), draws].set(True, mode="drop"),
            snr,
            user,
        )

    start = (
        jnp.full_like(problem.users, -1, jnp.int32),
        jnp.zeros_like(problem.users, bool),
        jnp.zeros_like(picks.total),
        jnp.zeros_like(picks.length),
    )
    order, mask, _, _ = lax.fori_loop(jnp.int32(0), tiled(picks.length).max(), place, start)
    return Found(order.T, mask.T, picks.length, picks.total, problem.valid)


def _masked_sum(snr: Array, mask: Array) -> Array:
    return jnp.where(mask, snr, 0).sum(-1)


def sum_rate(total: Array, relay_snr: Array, valid: Array) -> Array:
    return jnp.where(valid, capacity(jnp.where(total <= relay_snr, total, relay_snr)), jnp.nan)


def search(find: Callable[..., Any], request: Request, *settings: Array) -> Any:
    """Run `find(problem, chain, *settings)` on every draw of the request."""

    def on_block(snr: Array, target: Target, *settings: Array) -> Any:
        problem = lay_out(snr, target)
        return find(problem, weakest_chain(problem), *settings)

    batch, size = request.batch, block_size(request.snr.shape[-1])
    flat_settings = (flatten(setting, batch) for setting in settings)
    return unflatten(search_blocks(on_block, size, *flat_rows(request), *flat_settings), batch)


def finish(request: Request, found: Found) -> Schedule:
    snr = jnp.broadcast_to(request.snr, found.mask.shape)
    total = known_value(_masked_sum, found.total, snr, found.mask)
    rate = sum_rate(total, jnp.broadcast_to(request.relay_snr, total.shape), found.valid)
    return Schedule(found.order, found.mask, found.num_scheduled, rate)


@kernel(STATIC, REQUEST_AXES)
def solve(pick: Callable[[Problem, Chain], Picks], request: Request) -> Schedule:
    return finish(request, search(lambda p, chain: locate(p, pick(p, chain)), request))
