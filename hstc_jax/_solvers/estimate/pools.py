"""The outage over B fading blocks, by resampling each block from a pool of draws.

With x = ln(1 + SINR) − R·ln 2 in each block, a user fails if Σx < 0. The blocks are independent, so
the best tilt is exp(−θ·x) in each. No distribution of ours has that form, and an approximation's
error would multiply over the blocks. So each block draws a pool of M candidates, weighs them by
exp(−θ·x), and picks by weight. If Z_b is the mean weight in block b, then

    Π_b Z_b · exp(θ·Σx) · [the picks fail]

is unbiased for any θ, and its variance grows only with B/M. The candidates come in equal parts from
the plain distribution and from `tilting`'s for several rates, so that a pool holds deep fades of
every depth. A pilot pool sets θ. Each pool gives M picks, and counts as one trial of the interval.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.elementary import LN2, divide, exp, expm1, log1p, log_sum_exp
from hstc_jax._core.shannon import sum_after
from hstc_jax._core.streams import SPARE_STREAM, Streams, cipher_key
from hstc_jax._core.trials import Trials, each_in_batch
from hstc_jax._fading.gain import Gain
from hstc_jax._model.own_distribution import OwnDistribution
from hstc_jax._solvers.estimate.tilting import best_tilt, bisect_in_log, gain_of
from hstc_jax._solvers.uplink import Uplink

_RATES = (0.4, 0.7, 1, 1.4, 2, 3, 5)  # of the tilts, as multiples of the target
_RUNGS = 1 + len(_RATES)
_MAX_USERS = 32  # each has pools of its own, so the work grows as their square
_MIN_POOLS = 128
_PILOT_DRAWS, _PILOT_STREAM = 1024, np.uint32(2**32 - 1)
_COMMON = 0.3  # a bound on the outage above which plain draws are better


class _Ladder(NamedTuple):
    """For each rung, the tilts of one user's SNR and of its interference, and their log MGF."""

    own: Array
    others: Array
    log_mgf: Array


class _Users(NamedTuple):
    """`nats` are their targets for a block, and 0 for an absent one."""

    gain: Gain
    present: Array
    nats: Array


def pool_size(uplink: Uplink, trials: int) -> int | None:
    """M, or None where `codewords` serves: it is better for a few Rayleigh blocks."""
    if uplink.blocks.count == 1 or isinstance(uplink.users, OwnDistribution):
        return None
    blocks = uplink.blocks.count
    if uplink.num_users > _MAX_USERS or (uplink.users is None and blocks == 2):
        return None
    return _RUNGS * min(max(trials // _RUNGS**2, 2), max(4 * blocks // _RUNGS, 4))


def num_pools(trials: int, pool: int) -> int:
    return max(-(-trials // pool), min(trials, _MIN_POOLS))


def _tilts(users: _Users, user: Array, own: Array, others: Array) -> Array:
    place = jnp.arange(len(users.nats), dtype=jnp.int32)
    return jnp.where(place == user, own, jnp.where(users.present & (place > user), others, 0))


def _candidates(
    key: Array, users: _Users, user: Array, ladder: _Ladder, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Every user's x, and the log of each candidate's weight against the plain distribution."""
    tilted = jax.vmap(lambda *x: users.gain.tilted(_tilts(users, user, *x))[0])(*ladder[:2])
    repeats = (*shape[:-1], shape[-1] // _RUNGS, 1)
    snr = jnp.where(
        users.present, jax.tree.map(lambda x: jnp.tile(x, repeats), tilted).draw(key), 0
    )
    heard = sum_after(snr)

    def log_ratio(rung: _Ladder) -> Array:
        return rung.own * snr[..., user] + rung.others * heard[..., user] - rung.log_mgf

    log_weight = math.log(_RUNGS) - log_sum_exp(jax.vmap(log_ratio, out_axes=-1)(ladder))
    return log1p(divide(snr, 1 + heard)) - jnp.broadcast_to(users.nats, snr.shape), log_weight


def _plan(key: Array, users: _Users, blocks: int, draws: int) -> tuple[_Ladder, Array]:
    """Each user's ladder and θ."""

    def for_user(user: Array) -> tuple[_Ladder, Array]:
        nats = jnp.where(users.nats[user] > 0, users.nats[user], 1)

        def rung(multiple: Array) -> _Ladder:
            own = -divide(1, expm1(jnp.minimum(multiple * nats, 80)))
            direction = _tilts(users, user, own, jnp.ones_like(own))
            tilt = jnp.where(multiple > 0, best_tilt(users.gain, direction, jnp.ones_like(own)), 0)
            own, direction = (jnp.where(tilt > 0, x, 0) for x in (own, direction))
            return _Ladder(tilt * own, tilt, users.gain.tilted(tilt * direction)[1].sum())

        ladder = jax.vmap(rung)(jnp.asarray(np.minimum([0, *_RATES], blocks), nats.dtype))
        x, log_weight = _candidates(key, users, user, ladder, (draws,))
        x = x[:, user]

        def bound_falls(theta: Array) -> Array:
            tilted = log_weight - theta * x
            return (jnp.exp(tilted - tilted.max()) * x).sum() > 0

        theta = bisect_in_log(bound_falls, 1e5 / nats)
        log_bound = blocks * (log_sum_exp(log_weight - theta * x) - log_sum_exp(log_weight))
        is_rare = (log_bound < math.log(_COMMON)) & (users.nats[user] > 0)
        return jax.tree.map(lambda x: jnp.where(is_rare, x, 0), (ladder, theta))

    return lax.map(for_user, jnp.arange(len(users.nats), dtype=jnp.int32))


def _probabilities(
    key: Array, users: _Users, plan: tuple[_Ladder, Array], shape: tuple[int, int, int]
) -> Array:
    """In each pool, each user's probability to be the last that fails. `shape`: (pools, B, M)."""
    uniform = jax.random.uniform(Streams(key)[SPARE_STREAM], shape, users.nats.dtype)
    place = jnp.arange(len(users.nats), dtype=jnp.int32)

    def picks(x: Array, weight: Array, uniform: Array) -> Array:
        ends = jnp.cumsum(weight)
        return x[jnp.searchsorted(ends[:-1], uniform * ends[-1], "right", method="scan_unrolled")]

    def for_user(given: tuple[Array, tuple[_Ladder, Array]]) -> Array:
        user, (ladder, theta) = given
        x, log_weight = _candidates(key, users, user, ladder, shape)
        log_weight -= theta * x[..., user]
        log_total = log_sum_exp(log_weight)
        x = jax.vmap(jax.vmap(picks))(x, exp(log_weight - log_total[..., None]), uniform).sum(1)
        is_last = (x[..., user] < 0) & ~((x < 0) & (place > user)[None, None]).any(-1)
        log_z = (log_total - math.log(shape[-1])).sum(1, keepdims=True)
        return jnp.where(is_last, exp(log_z + theta * x[..., user]), 0).mean(1)

    is_bad = users.present & jnp.isnan(users.gain.mean)
    return jnp.where(is_bad, jnp.nan, lax.map(for_user, (place, plan)).T)


def terms(words: Array, uplink: Uplink, pool: int, pools: int, at_once: int) -> Trials:
    """For an uplink that is spread over its batch, trials with the users on a last axis."""
    blocks, batch = uplink.blocks.count, uplink.rate.shape
    users = _Users(gain_of(uplink), uplink.present, LN2 * uplink.targets())
    pilot, draws = cipher_key(*words, _PILOT_STREAM), min(_PILOT_DRAWS, pool * blocks * pools)
    plan = each_in_batch(lambda users: _plan(pilot, users, blocks, draws), batch)(users)
    each = functools.partial(_probabilities, shape=(at_once, blocks, pool))
    return lambda key: each_in_batch(each, batch, 1, (None, 0, 0))(key, users, plan)
