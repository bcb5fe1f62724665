"""Algorithm 2, the lower-bound based user scheduler (LBUS)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import short_loops
from hstc_jax._core.rows import over_draws, reduce_rows
from hstc_jax._solvers.schedule.bounds import lower_bound_picks
from hstc_jax._solvers.schedule.picks import Picks
from hstc_jax._solvers.schedule.search import Pick, Problem, strongest_at_most, weakest_at_least
from hstc_jax._solvers.schedule.weakest_chain import Chain, weakest_chain

_SPARSE_SINR = 0.9  # from about here on, each user must be stronger than the next in any case
_CEILING_ULPS = 8  # added at each step, so that rounding cannot put the ceiling too low


class _Bracket(NamedTuple):
    """The last user of `best` is `works`. None above `might_work` can be a last user."""

    best: Picks
    works: Array
    might_work: Array
    middle: Array


@short_loops()
def lbus_picks(problem: Problem, chain: Chain) -> Picks:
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
        snr = jnp.where(grows[None], picks.snr, best.snr)
        best = Picks(snr, jnp.where(grows, picks.total, best.total), count)
        works = jnp.where(grows, last, works)
        might_work = jnp.where(undecided & ~grows, below(last, middle, works), might_work)
        return _Bracket(best, works, might_work, _between(works, might_work))

    weakest, sparse = chain.snr[0], problem.sinr >= _SPARSE_SINR
    room = _room_left(problem, jnp.where(sparse, count, 0))
    ceiling = jnp.where(sparse, room, _lowest_pair(problem, chain))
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
        after = _largest_budget(problem.users, budget, problem.inverse_sinr) * slack
        return jnp.minimum(budget, jnp.where(picked < count - 1, after, jnp.inf))

    first = problem.strongest * problem.inverse_sinr * slack
    return lax.fori_loop(jnp.int32(1), over_draws(jnp.maximum, count) - 1, one_more, first) - 1


def _largest_budget(users: Array, budget: Array, inverse_sinr: Array) -> Array:
    """The most that any one user S leaves of a budget T, which is min(T − S, S/g)."""

    def left_by(rows: Array) -> Array:  # as signed integers, negative floats lie below the others
        rest, own = budget[None] - rows, rows * inverse_sinr[None]
        return jnp.minimum(rest.view(signed), own.view(signed))

    signed = f"int{8 * users.dtype.itemsize}"
    return reduce_rows(jnp.maximum, left_by, users).view(users.dtype)
