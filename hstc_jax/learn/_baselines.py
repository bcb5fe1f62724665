"""What a policy for one slot has to beat: the scheduler, its best margin, and the best set."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax import channel, csi, sic
from hstc_jax._core.arguments import Values, float_dtype, real, static_count
from hstc_jax._core.batched import SHARED, STATIC, batched_jit
from hstc_jax._core.blocks import block_size, search_blocks
from hstc_jax._core.domains import MARGIN, MAX_ENUMERATED_IN_FULL
from hstc_jax._core.orders import as_order, by_user
from hstc_jax._core.streams import Streams, cipher_key
from hstc_jax.learn._fair_env import FairEnv, FairObservation
from hstc_jax.learn._slot import asked_of
from hstc_jax.learn._stale_env import StaleEnv, StaleObservation, strongest_first
from hstc_jax.learn._system_env import Env, SystemObservation, in_best_order, later_fades

_MAX_FADES = 1_000_000  # their counts of decoded users fit int32
_MAX_SETS = 2**MAX_ENUMERATED_IN_FULL
_FADES_AT_ONCE = 32
_AGEINGS = 32  # of each set of reports: it costs far more to schedule than to decode
_SCREENING = 8  # all sets meet this share of the fades, and this share of the sets meets them all


def sum_rate_first(
    env: Env | FairEnv | StaleEnv,
    obs: SystemObservation | FairObservation | StaleObservation,
    *,
    margin_db: Values | None = None,
) -> Bool[Array, " users"]:
    """Choose the most users, and then the highest sum rate, as if the reports were fresh.

    This is `net.schedule` for an `Env`, and GIUS for the others. It ignores fairness.

    Args:
        env: an `Env`, a `FairEnv` or a `StaleEnv`.
        obs: one of its observations. For a batch, use `jax.vmap`.
        margin_db: ask each user for this much more SINR than its target needs, in dB.

    Returns:
        (N,) booleans for the users to send.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> env = learn.StaleEnv(3, rate=1.0, mean_snr=20.0, correlation=0.99)
        >>> obs, state = env.reset(jax.random.key(0), snr=[15.0, 7.0, 0.5])
        >>> print(learn.sum_rate_first(env, obs))
        [ True  True False]
    """
    if isinstance(env, Env):
        return env.net.schedule(_checked_obs(env, obs).reports, margin_db=margin_db).mask
    relay_snr = getattr(env, "relay_snr", math.inf)
    return csi.gius(obs.snr, env.rate, relay_snr=relay_snr, margin_db=margin_db).mask


def _checked(env: Any) -> Any:
    if not isinstance(env, Env | StaleEnv):
        raise ValueError(f"env must be a StaleEnv or an Env, not {type(env).__name__}")
    return lax.stop_gradient(env._in_use(None))


def _checked_obs(env: Any, obs: Any) -> Any:
    kind = SystemObservation if isinstance(env, Env) else StaleObservation
    if not isinstance(obs, kind) or obs.snr.shape != (env.num_users,):
        raise ValueError(
            f"obs must be one {kind.__name__} of {env.num_users} users; use jax.vmap for a batch"
        )
    return obs


def best_margin_db(
    key: Array, env: Env | StaleEnv, *, trials: int = 20_000, margins_db: Values | None = None
) -> Float[Array, ""]:
    """Find the margin at which `sum_rate_first` earns the most goodput.

    Args:
        key: a JAX random key. All margins meet the same slots, so test the result with another key.
        env: an `Env` or a `StaleEnv`.
        trials: the slots on which each margin is tried. In an `Env`, each 32 of them share one set
            of reports, as its search is slow.
        margins_db: the margins to try, in dB. By default they are every quarter of a dB from −10 to
            20 for a `StaleEnv`, and every half from 0 to 10 for an `Env`.

    Returns:
        The best of them, in dB.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> env = learn.StaleEnv(10, rate=0.9, mean_snr=20.0, correlation=0.99)
        >>> print(learn.best_margin_db(jax.random.key(0), env, trials=1000, margins_db=[0, 2, 9]))
        2.0
    """
    env = _checked(env)
    grid = np.arange(0, 10.1, 0.5) if isinstance(env, Env) else np.arange(-10, 20.1, 0.25)
    given = sorted(grid.tolist(), key=abs) if margins_db is None else margins_db  # ties: the least
    margins = real("margins_db", given, float_dtype(*jax.tree.leaves(env)), MARGIN)
    if margins.ndim != 1 or not margins.size:
        raise ValueError(f"margins_db must list one margin or more, not have shape {margins.shape}")
    return _best_margin(key, env, margins, static_count("trials", trials))


@batched_jit(core_ndim=(SHARED, SHARED, SHARED, STATIC))
def _best_margin(key: Array, env: Any, margins: Array, trials: int) -> Array:
    if isinstance(env, Env):
        key, *keys = jax.random.split(key, 1 + (_AGEINGS if env._is_stale else 1))
        reports = -(-trials // _AGEINGS)
        fades = jax.vmap(lambda x: env.net.sample(key, reports, ageing_key=x))(jnp.stack(keys))
        first = jax.tree.map(lambda x: x[0], fades)

        def goodputs(margin_db: Array) -> Array:
            users = as_order(env.net.schedule(first, margin_db=margin_db).mask)
            return env.net.decode(fades, in_best_order(env, first, users)).goodput
    else:
        streams = Streams(key)
        snr = channel.sample_snr(streams[0], env.mean_snr, trials)
        aged = channel.sample_aged_snr(streams[1], snr, env.mean_snr, env.correlation)

        def goodputs(margin_db: Array) -> Array:
            found = csi.gius(snr, env.rate, relay_snr=env.relay_snr, margin_db=margin_db)
            earned = sic.goodput(found.take(aged), env.rate)
            return jnp.where(jnp.isnan(found.sum_rate + aged.sum(1)), jnp.nan, earned)

    means = lax.map(lambda x: goodputs(x).mean(), lax.stop_gradient(margins))
    is_bad = jnp.isnan(means).any() | ~MARGIN.holds(margins).all()
    return jnp.where(is_bad, jnp.nan, margins[means.argmax()])


def best_subset(
    key: Array,
    env: Env | StaleEnv,
    obs: SystemObservation | StaleObservation,
    *,
    trials: int = 4096,
    max_users: int | None = None,
) -> Bool[Array, " users"]:
    """Choose the set of users with the most goodput, by simulating every set given the reports.

    For a `StaleEnv` this tends to the best that any policy can do. An `Env` decodes each set in the
    best order for its reports. Its sets first meet an eighth of the slots, and the best eighth of
    them go on. Its slots keep any line of sight as it was drawn, which no policy could know.

    Args:
        key: a JAX random key. All sets meet the same slots.
        env: an `Env` or a `StaleEnv`. It may have 65,536 sets at most, which is 16 users.
        obs: one of its observations. For a batch, use `jax.vmap`.
        trials: the slots to simulate, rounded up to a multiple of 32. An `Env` takes far longer
            over each.
        max_users: the most users in a set; by default, all.

    Returns:
        (N,) booleans for the users to send.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> env, key = learn.StaleEnv(3, 2.0, mean_snr=20.0, correlation=0.99), jax.random.key(0)
        >>> obs, state = env.reset(key, snr=[60.0, 30.0, 8.0])
        >>> print(learn.best_subset(key, env, obs))
        [ True False  True]
    """
    env, trials = _checked(env), static_count("trials", trials, most=_MAX_FADES)
    users = env.num_users
    most = users if max_users is None else min(static_count("max_users", max_users), users)
    if isinstance(env, StaleEnv) and users > MAX_ENUMERATED_IN_FULL:
        raise ValueError(f"best_subset takes {MAX_ENUMERATED_IN_FULL} users at most, not {users}")
    if (count := sum(math.comb(users, size) for size in range(most + 1))) > _MAX_SETS:
        raise ValueError(
            f"best_subset takes {_MAX_SETS:,} sets at most, not {count:,}; give max_users"
        )
    search = _best_of_sets if isinstance(env, Env) else _best_of_all_sets
    rounds = -(-trials // _FADES_AT_ONCE)
    return search(key, env, lax.stop_gradient(_checked_obs(env, obs)), rounds, most)


@batched_jit(core_ndim=(SHARED, SHARED, SHARED, STATIC, STATIC))
def _best_of_sets(key: Array, env: Env, obs: SystemObservation, rounds: int, most: int) -> Array:
    """The smaller sets come first, and so win ties."""
    sets = [
        (*members, *[-1] * (most - size))
        for size in range(most + 1)
        for members in itertools.combinations(range(env.num_users), size)
    ]
    orders = in_best_order(env, obs.reports, jnp.asarray(np.array(sets, np.int32)))
    keys = jax.random.split(jax.random.fold_in(key, 2), (rounds, _FADES_AT_ONCE))

    def goodputs(orders: Array, keys: Array) -> Array:
        def add(total: Array, keys: Array) -> tuple[Array, None]:
            fades = jax.vmap(later_fades, (None, None, 0))(env, obs, keys)
            return total + env.net.decode(fades, orders[:, None]).goodput.sum(1), None

        absent = ((orders >= 0) & (obs.snr[orders] == 0)).any(1)
        return lax.scan(add, jnp.where(absent, -jnp.inf, 0 * obs.snr[0]), keys)[0]

    if env._is_stale and rounds > 1:
        screened = goodputs(orders, keys[: -(-rounds // _SCREENING)])
        finalists = lax.top_k(screened, min(len(sets), max(len(sets) // _SCREENING, 16)))[1]
        orders = orders[jnp.sort(finalists)]
    best = orders[goodputs(orders, keys if env._is_stale else keys[:1, :1]).argmax()]
    return by_user(best >= 0, best, env.num_users)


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
    total = lax.scan(lambda total, x: (total + _decoded(sets, x, sinr), ()), 0 * sets, fades.mT)[0]
    absent = jnp.where(snr == 0, 1 << jnp.arange(len(snr), dtype=jnp.int32), 0).sum(dtype=jnp.int32)
    size = lax.population_count(sets)
    merit = total * (len(snr) + 1) - size  # a tie goes to the smaller set
    return lax.argmax(jnp.where((size <= most) & (sets & absent == 0), merit, -1), 0, jnp.int32)


@batched_jit(core_ndim=(SHARED, SHARED, SHARED, STATIC, STATIC))
def _best_of_all_sets(key: Array, env: StaleEnv, obs: Any, rounds: int, most: int) -> Array:
    snr, rising, asked = obs.snr, strongest_first(obs.snr)[::-1], asked_of(env)
    words = jax.random.bits(Streams(key)[2], (4,), jnp.uint32)
    most_sent = jnp.minimum(asked.most, most)
    row = words, snr[rising], env.mean_snr[rising], env.correlation, asked.sinr, most_sent
    on_block = jax.vmap(functools.partial(_best_set, rounds))
    size = block_size(_FADES_AT_ONCE * max(2**env.num_users, rounds * env.num_users))
    best = search_blocks(on_block, size, *(x[None] for x in row))[0]
    members = (best >> jnp.arange(env.num_users, dtype=jnp.int32)) & 1 == 1
    return jnp.zeros_like(members).at[rising].set(members)
