"""The best subset of `StaleEnv`'s users, whose one antenna lets the sets share their work."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax import channel
from hstc_jax._core.blocks import block_size, search_blocks
from hstc_jax._core.kernels import SHARED, STATIC, kernel
from hstc_jax._core.streams import Streams, cipher_key
from hstc_jax.learn._stale_env import StaleEnv, strongest_first, target

_FADES_AT_ONCE = 32


def _decoded(sets: Array, snr: Float[Array, "users fades"], sinr: Array) -> Array:
    """By each set, over all fades. Its bit i is user i, and higher users are decoded earlier.

    A set decodes nobody if its first user fails, and otherwise one more than the rest of it does.
    """
    heard: Any = 1
    decoded: Any = 0
    for user in range(len(snr)):
        own, member = snr[user][None], ((sets >> user) & 1 == 1)[:, None]
        decoded = jnp.where(member, jnp.where(own >= sinr * heard, decoded + 1, 0), decoded)
        heard = jnp.where(member, heard + own, heard)
    return decoded.sum(1, jnp.int32)


def _best_set(
    rounds: int, words: Array, snr: Array, mean: Array, rho: Array, sinr: Array, most: Array
) -> Array:
    """The users come from the weakest up."""
    sets = jnp.arange(2 ** len(snr), dtype=jnp.int32)
    # Drawn outside the loop, the fades are not drawn again for each set.
    fades = channel.sample_aged_snr(cipher_key(*words), snr, mean, rho, (rounds, _FADES_AT_ONCE))
    total, _ = lax.scan(
        lambda total, x: (total + _decoded(sets, x, sinr), None), 0 * sets, fades.mT
    )
    absent = jnp.where(snr == 0, 1 << jnp.arange(len(snr), dtype=jnp.int32), 0).sum(dtype=jnp.int32)
    size = lax.population_count(sets)
    merit = total * (len(snr) + 1) - size  # a tie goes to the smaller set
    return lax.argmax(jnp.where((size <= most) & (sets & absent == 0), merit, -1), 0, jnp.int32)


@kernel(SHARED, SHARED, SHARED, STATIC, STATIC)
def best_of_all_sets(key: Array, env: StaleEnv, snr: Array, trials: int, most: int) -> Array:
    rising, asked = strongest_first(snr)[::-1], target(env)
    words = jax.random.bits(Streams(key)[2], (4,), jnp.uint32)
    most_sent = jnp.minimum(asked.most, most)
    row = words, snr[rising], env.mean_snr[rising], env.correlation, asked.sinr, most_sent
    on_block = jax.vmap(functools.partial(_best_set, -(-trials // _FADES_AT_ONCE)))
    size = block_size(max(_FADES_AT_ONCE * 2**env.num_users, trials * env.num_users))
    best = search_blocks(on_block, size, *(x[None] for x in row))[0]
    members = (best >> jnp.arange(env.num_users, dtype=jnp.int32)) & 1 == 1
    return jnp.zeros_like(members).at[rising].set(members)
