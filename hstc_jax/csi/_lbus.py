"""Algorithm 2, the lower-bound based user scheduler (LBUS)."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import Values
from hstc_jax._core.blocks import short_loops
from hstc_jax._core.rows import over_draws
from hstc_jax._core.slots import checked
from hstc_jax.csi._bounds import lower_bound_picks
from hstc_jax.csi._presorted import Snrs
from hstc_jax.csi._schedule import Picks, Schedule, scheduled_by
from hstc_jax.csi._search import Pick, Problem, largest_budget, strongest_at_most, weakest_at_least
from hstc_jax.csi._weakest_chain import Chain, weakest_chain

_SPARSE_SINR = 0.9  # from about here on, each user must be stronger than the next in any case
_CEILING_ULPS = 8  # added at each step, so that rounding cannot put the ceiling too low


def lbus(
    snr: Snrs,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    margin_db: Values | None = None,
) -> Schedule:
    """Schedule as many users as fit, from the lower bound (LBUS, the paper's Algorithm 2).

    It takes the strongest user first, the strongest possible user last, and the weakest that will
    do in between. The last user is found by bisection. Unlike the paper, it checks the first user's
    own target.

    Args:
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        margin_db: (...) ask each user for this much more SINR than its target needs, in dB.

    Returns:
        A `Schedule`.

    Example:
        >>> from hstc_jax import csi
        >>> print(csi.lbus([17.0, 10.0, 9.0, 7.0, 5.0], rate=1.0).order)
        [ 0  2  3 -1 -1]
    """
    request = checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db)
    return scheduled_by(_lbus_picks, request)


class _Bracket(NamedTuple):
    """The last user of `best` is `works`. None above `might_work` can be a last user."""

    best: Picks
    works: Array
    might_work: Array
    middle: Array


@short_loops()
def _lbus_picks(problem: Problem, chain: Chain) -> Picks:
    """Algorithm 2, with a bisection for the last user in place of the paper's walk down."""
    users, count = problem.users, chain.length

    def above(snr: Array, floor: Array) -> Array:
        return weakest_at_least(users, floor, Pick.start(snr, copies=len(users))).snr

    def below(snr: Array, ceiling: Array, least: Array) -> Array:
        return strongest_at_most(users, ceiling, Pick.start(snr, copies=len(users)), least).snr

    def try_middle(bracket: _Bracket) -> _Bracket:
        best, works, might_work, middle = bracket
        undecided, last = works < might_work, above(works, middle)
        trial = weakest_chain(problem._replace(most=jnp.where(undecided, count, 0)), last)
        grows, picks = undecided & (trial.length == count), lower_bound_picks(problem, trial)
        best = Picks(
            jnp.where(grows[None], picks.snr, best.snr),
            jnp.where(grows, picks.total, best.total),
            count,
        )
        works = jnp.where(grows, last, works)
        might_work = jnp.where(undecided & ~grows, below(last, middle, works), might_work)
        return _Bracket(best, works, might_work, _between(works, might_work))

    weakest, sparse = chain.snr[0], problem.sinr >= _SPARSE_SINR
    ceiling = jnp.where(
        sparse, _room_left(problem, jnp.where(sparse, count, 0)), _lowest_pair(problem, chain)
    )
    highest = strongest_at_most(users, ceiling, Pick.start(problem.strongest), weakest).snr
    highest = jnp.where(count > 1, highest, weakest)
    first_try = jnp.where(sparse, highest, _between(weakest, highest))
    start = _Bracket(lower_bound_picks(problem, chain), weakest, highest, first_try)
    return lax.while_loop(lambda x: (x.works < x.might_work).any(), try_middle, start).best


def _between(low: Array, high: Array) -> Array:
    return jnp.minimum(jnp.sqrt(low) * jnp.sqrt(high), high)


def _lowest_pair(problem: Problem, chain: Chain) -> Array:
    """A ceiling for low rates: the sum of the chain's two lowest members, unless K is capped.

    Those two could take the place of any stronger last user, and K + 1 users would be served.
    """
    capped = (chain.length == problem.most) & (chain.length < len(problem.users))
    return jnp.where(capped, jnp.inf, chain.snr[:2].sum(0))


def _room_left(problem: Problem, count: Array) -> Array:
    """A ceiling that is exact from a rate of 1: the most that `count` − 1 users can leave.

    The paper's S_max/(g·(1 + g)^(K − 2)) − 1 is this with any SNR on offer, not only the users'.
    """
    slack = 1 + _CEILING_ULPS * jnp.finfo(problem.sinr.dtype).eps

    def one_more(picked: Array, budget: Array) -> Array:
        after = largest_budget(problem.users, budget, problem.inverse_sinr) * slack
        return jnp.minimum(budget, jnp.where(picked < count - 1, after, jnp.inf))

    first = problem.strongest * problem.inverse_sinr * slack
    return lax.fori_loop(jnp.int32(1), over_draws(jnp.maximum, count) - 1, one_more, first) - 1
