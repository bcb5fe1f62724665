"""The result of a scheduler, and the way to it from the SNRs that an algorithm picks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import Values
from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import short_loops
from hstc_jax._core.orders import take
from hstc_jax._core.rows import over_draws, row_of
from hstc_jax._core.slots import REQUEST_NDIM, Found, Request, with_sum_rate
from hstc_jax._solvers.schedule.search import Problem, each_block, index_of
from hstc_jax._solvers.schedule.weakest_chain import Chain, weakest_chain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """The users who transmit in a slot, as a scheduler chose them.

    Attributes:
        order: (..., N) user indices in decoding order, then −1. Among equal SNRs the lower index is
            first.
        mask: (..., N) whether each user is scheduled.
        num_scheduled: (...) the number K of scheduled users, which may be 0.
        sum_rate: (...) the lesser of the two hops' capacities, in bit/s/Hz. It is differentiable in
            the SNRs with the choice of users held fixed. NaN marks a bad traced argument.
    """

    order: Int[Array, "*batch users"]
    mask: Bool[Array, "*batch users"]
    num_scheduled: Int[Array, "*batch"]
    sum_rate: Float[Array, "*batch"]

    def take(self, values: Values) -> Array:
        """Pick out the scheduled users' entries of an array, in decoding order.

        Args:
            values: (..., N) anything with an entry for each user, such as the SNRs.

        Returns:
            (..., N) the scheduled users' entries, and then zeros.

        Example:
            >>> from hstc_jax import csi
            >>> snr = [5.0, 7.0, 9.0, 10.0, 17.0]
            >>> print(csi.gius(snr, rate=1.0).take(snr))
            [17. 10.  5.  0.  0.]
        """
        return take(values, self.order, self.order.shape[-1])


class Picks(NamedTuple):
    """A schedule by SNR: row r holds the user that r others are decoded after."""

    snr: Float[Array, "users draws"]
    total: Float[Array, " draws"]
    length: Int[Array, " draws"]


@batched_jit(core_ndim=(STATIC, REQUEST_NDIM))
def scheduled_by(algorithm: Callable[[Problem, Chain], Picks], request: Request) -> Schedule:
    def on_block(problem: Problem) -> Found:
        return locate(problem, algorithm(problem, weakest_chain(problem)))

    return finish(request, each_block(on_block, request))


@short_loops()
def locate(problem: Problem, picks: Picks) -> Found:
    """Find the users that have the picked SNRs. `jit` drops this where only rates are used."""
    index = lax.broadcasted_iota(jnp.int32, problem.users.shape, 0)

    def place(position: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        order, mask, last_snr, last_user = state
        snr = row_of(picks.snr, picks.length - 1 - position)
        user = index_of(problem.users, snr, jnp.where(snr == last_snr, last_user, -1))
        user = jnp.where(position < picks.length, user, -1)
        order = lax.dynamic_update_index_in_dim(order, user, position, 0)
        return order, mask | (index == user[None]), snr, user

    nobody = jnp.full_like(problem.users, -1, jnp.int32), jnp.zeros_like(problem.users, bool)
    start = *nobody, jnp.zeros_like(picks.total), jnp.zeros_like(picks.length)
    longest = over_draws(jnp.maximum, picks.length)
    order, mask, _, _ = lax.fori_loop(jnp.int32(0), longest, place, start)
    return Found(order.T, mask.T, picks.length, picks.total, problem.valid)


def finish(request: Request, found: Found) -> Schedule:
    return Schedule(*with_sum_rate(request, found))
