"""What a policy for `StaleEnv` has to beat: GIUS, its best margin, and the best subset."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax import channel, csi, sic
from hstc_jax._core.arguments import Values, real, static_count
from hstc_jax._core.blocks import block_size, search_blocks
from hstc_jax._core.domains import MARGIN, MOST_ENUMERATED_IN_FULL
from hstc_jax._core.kernels import SHARED, STATIC, kernel
from hstc_jax._core.streams import Streams, cipher_key
from hstc_jax.learn._fair_env import FairEnv, FairObservation
from hstc_jax.learn._stale_env import StaleEnv, StaleObservation, strongest_first, target

_MARGINS_DB = sorted(np.arange(-10, 20.1, 0.25).tolist(), key=abs)  # a tie goes to the least
_FADES_AT_ONCE = 32
_MOST_FADES = 1_000_000  # their counts of decoded users fit int32


def sum_rate_first(
    env: FairEnv | StaleEnv,
    obs: FairObservation | StaleObservation,
    *,
    margin_db: Values | None = None,
) -> Bool[Array, " users"]:
    """GIUS on the SNRs that `obs` shows. It ignores fairness, and how old they are."""
    relay_snr = getattr(env, "relay_snr", math.inf)
    return csi.gius(obs.snr, env.rate, relay_snr=relay_snr, margin_db=margin_db).mask


def _checked(env: Any) -> StaleEnv:
    if not isinstance(env, StaleEnv):
        raise ValueError(f"env must be a StaleEnv, not {type(env).__name__}")
    return lax.stop_gradient(env._in_use(None))


def best_margin_db(
    key: Array, env: StaleEnv, *, trials: int = 20_000, margins_db: Values | None = None
) -> Float[Array, ""]:
    """The one of `margins_db` at which GIUS has the most goodput, over the same `trials` slots.

    By default it tries every quarter of a dB from −10 to 20. Test the margin with another key.
    """
    env, given = _checked(env), _MARGINS_DB if margins_db is None else margins_db
    margins = real("margins_db", given, env.rate.dtype, MARGIN)
    if margins.ndim != 1 or not margins.size:
        raise ValueError(f"margins_db must list one margin or more, not have shape {margins.shape}")
    return _best_margin(key, env, margins, static_count("trials", trials))


@kernel(SHARED, SHARED, SHARED, STATIC)
def _best_margin(key: Array, env: StaleEnv, margins: Array, trials: int) -> Array:
    streams = Streams(key)
    snr = channel.sample_snr(streams[0], env.mean_snr, trials)
    aged = channel.sample_aged_snr(streams[1], snr, env.mean_snr, env.correlation)

    def mean_goodput(margin_db: Array) -> Array:
        found = csi.gius(snr, env.rate, relay_snr=env.relay_snr, margin_db=margin_db)
        earned = sic.goodput(found.take(aged), env.rate)
        return jnp.where(jnp.isnan(found.sum_rate + aged.sum(1)), jnp.nan, earned).mean()

    means = lax.map(mean_goodput, lax.stop_gradient(margins))
    return jnp.where(jnp.isnan(means).any(), jnp.nan, margins[means.argmax()])


def best_subset(
    key: Array, env: StaleEnv, obs: StaleObservation, *, trials: int = 4096
) -> Bool[Array, " users"]:
    """Of all 2^N sets of users, the one with the most goodput over simulated slots. N ≤ 16.

    All sets meet the same `trials` slots, rounded up to a multiple of 32, which are drawn given the
    reports. As those grow it tends to the best that any policy can do.
    """
    env = _checked(env)
    if env.num_users > MOST_ENUMERATED_IN_FULL:
        raise ValueError(
            f"best_subset takes {MOST_ENUMERATED_IN_FULL} users at most, not {env.num_users}"
        )
    if not isinstance(obs, StaleObservation) or obs.snr.shape != (env.num_users,):
        raise ValueError(
            f"obs must be one StaleObservation of {env.num_users} users; use jax.vmap for a batch"
        )
    return _best_subset(key, env, obs.snr, static_count("trials", trials, most=_MOST_FADES))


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


@kernel(SHARED, SHARED, SHARED, STATIC)
def _best_subset(key: Array, env: StaleEnv, snr: Array, trials: int) -> Array:
    rising, asked = strongest_first(snr)[::-1], target(env)
    words = jax.random.bits(Streams(key)[2], (4,), jnp.uint32)
    row = words, snr[rising], env.mean_snr[rising], env.correlation, asked.sinr, asked.most
    on_block = jax.vmap(functools.partial(_best_set, -(-trials // _FADES_AT_ONCE)))
    size = block_size(max(_FADES_AT_ONCE * 2**env.num_users, trials * env.num_users))
    best = search_blocks(on_block, size, *(x[None] for x in row))[0]
    members = (best >> jnp.arange(env.num_users, dtype=jnp.int32)) & 1 == 1
    return jnp.zeros_like(members).at[rising].set(members)
