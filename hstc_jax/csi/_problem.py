"""Problem 2(a) for a block of draws, with a row for each user and a column for each draw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax._core.blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._core.domains import SNR
from hstc_jax._core.rows import row_major, to_bits, to_float
from hstc_jax._core.slots.request import Request, Target, target_of
from hstc_jax.csi._search import strongest

_NUMBERS_A_USER = 4  # its SNR, and its rows in the chain and in the schedule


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

    batch, size = request.batch, block_size(_NUMBERS_A_USER * request.snr.shape[-1])
    target = (x.reshape(1) if x.size == 1 else flatten(x, batch) for x in target_of(request))
    rows = flatten(request.snr, batch, 1), Target(*target), *(flatten(x, batch) for x in settings)
    return unflatten(search_blocks(on_block, size, *rows), batch)
