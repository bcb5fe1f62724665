"""The two searches that every scheduler is made of. They need no sort.

Non-negative floats order as their bits do. As unsigned integers, `snr − floor` wraps round to a
huge number for each user below the floor. So the nearest user above it is one subtraction and one
minimum, and so is the nearest below a ceiling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hstc_jax._core.blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._core.domains import SNR
from hstc_jax._core.rows import reduce_rows, row_major, to_bits, to_float
from hstc_jax._core.slots import Request, Target, target_of

Users = Float[Array, "users draws"]
Each = Float[Array, " draws"]


class Pick(NamedTuple):
    """A user's SNR, and how many users with exactly that SNR have been picked so far."""

    snr: Each
    copies: Int[Array, " draws"]

    @classmethod
    def start(cls, snr: Array, copies: int = 0) -> "Pick":
        return cls(snr, jnp.full_like(snr, copies, jnp.int32))


def strongest(users: Users) -> Each:
    """It is NaN, negative or infinite if any user is."""
    return to_float(reduce_rows(jnp.maximum, to_bits, users))


def weakest_at_least(users: Users, floor: Each, last: Pick) -> Pick:
    """The weakest user at or above `floor` that comes after `last`, going up; inf if none does."""
    bottom = jnp.maximum(to_bits(floor), to_bits(last.snr) + 1)
    found = bottom + reduce_rows(jnp.minimum, lambda rows: to_bits(rows) - bottom[None], users)
    snr = jnp.where(found >= bottom, to_float(found), jnp.inf)
    return _or_an_equal(users, snr, last, last.snr >= floor)


def strongest_at_most(users: Users, ceiling: Each, last: Pick, least: Each) -> Pick:
    """The strongest user at or below `ceiling` that comes after `last`, going down.

    The result is raised to `least`, which also stands in if there is no such user.
    """
    top = jnp.minimum(to_bits(jnp.maximum(ceiling, 0)), to_bits(last.snr) - 1)
    found = top - reduce_rows(jnp.minimum, lambda rows: top[None] - to_bits(rows), users)
    snr = jnp.maximum(jnp.where(found <= top, to_float(found), 0), least)
    return _or_an_equal(users, snr, last, last.snr <= ceiling)


def _or_an_equal(users: Users, snr: Each, last: Pick, fits: Array) -> Pick:
    """A user with the same SNR as the `last` comes before any other, if one is left and `fits`."""
    equals = reduce_rows(jnp.add, lambda rows: _same(rows, last.snr).astype(jnp.int32), users)
    snr = jnp.where(fits & (equals > last.copies), last.snr, snr)
    return Pick(snr, jnp.where(snr == last.snr, last.copies + 1, 1))


def _same(users: Users, snr: Each) -> Array:
    return to_bits(users) == to_bits(snr)[None]  # a search then reads only one form of the users


def index_of(users: Users, snr: Each, after: Int[Array, " draws"]) -> Int[Array, " draws"]:
    """The first index past `after` of a user with this SNR; the number of users if none."""

    def matching(rows: Array, index: Array) -> Array:
        return jnp.where(_same(rows, snr) & (index > after[None]), index, len(users))

    index = lax.broadcasted_iota(jnp.int32, users.shape, 0)
    return reduce_rows(jnp.minimum, matching, users, index)


_NUMBERS_PER_USER = 4  # its SNR, and its rows in the chain and in the schedule


class Problem(NamedTuple):
    """The users' SNRs S, the strongest of them, and the fields of a `Target`."""

    users: Float[Array, "users draws"]
    strongest: Float[Array, " draws"]
    sinr: Float[Array, " draws"]
    inverse_sinr: Float[Array, " draws"]
    fewest: Int[Array, " draws"]
    most: Int[Array, " draws"]
    relay_snr: Float[Array, " draws"]
    valid: Bool[Array, " draws"]


def each_block(solve: Callable[..., Any], request: Request, *settings: Array) -> Any:
    """`solve(problem, *settings)` for all the draws of a request. Its results have draws first."""

    def on_block(snr: Array, target: Target, *settings: Array) -> Any:
        # −0.0 has its sign bit set. The users are stored as bits, which the searches read.
        users = to_float(row_major(to_bits(jnp.where(snr.T == 0, 0, snr.T))))
        top = strongest(users)
        valid = target.valid & SNR.holds(top)
        target = target._replace(most=jnp.where(valid, target.most, 0), valid=valid)
        return solve(Problem(users, top, *target), *settings)

    batch, size = request.batch, block_size(_NUMBERS_PER_USER * request.snr.shape[-1])
    target = (x.reshape(1) if x.size == 1 else flatten(x, batch) for x in target_of(request))
    rows = flatten(request.snr, batch, 1), Target(*target), *(flatten(x, batch) for x in settings)
    return unflatten(search_blocks(on_block, size, *rows), batch)
