"""Algorithm 2, the lower-bound based user scheduler (LBUS)."""

import math

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._arguments import Values
from hstc_jax._blocks import tiled
from hstc_jax._elementary import accurate_exp, accurate_log1p
from hstc_jax.csi._chain import Chain, Picks, under_strongest, weakest_chain
from hstc_jax.csi._columns import strongest_up_to, to_bits, weakest_from
from hstc_jax.csi._problem import Problem, checked
from hstc_jax.csi._schedule import Schedule, solve

# The paper's ceiling on the last user only starts the bisection, so it may as well be generous.
_CEILING_MARGIN = 1.001


def lbus(
    snr: Values, rate: Values, *, relay_snr: Values = math.inf, num_scheduled: Values | None = None
) -> Schedule:
    """The strongest user first, the strongest possible user last, and the weakest in between.

    This is Algorithm 2 with the first user's own target checked. Whether a chain of K grows from
    a given last user is monotone in that user's SNR, so it is found by bisection.
    """
    return solve(lower_bound_picks, checked(snr, rate, relay_snr, num_scheduled))


def lower_bound_picks(problem: Problem, chain: Chain) -> Picks:
    users, count, sinr = problem.users, chain.length, problem.sinr

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        works, might_work = bracket
        undecided = works < might_work
        floor = might_work - ((might_work - works) >> 1)
        trial = problem._replace(most=jnp.where(undecided, count, 0))
        fits = weakest_chain(trial, floor).length == count
        return (
            jnp.where(undecided & fits, weakest_from(users, floor), works),
            jnp.where(undecided & ~fits, strongest_up_to(users, floor - 1), might_work),
        )

    shrink = problem.bearing * accurate_exp((2 - count).astype(sinr.dtype) * accurate_log1p(sinr))
    ceiling = jnp.maximum(problem.strongest * shrink * _CEILING_MARGIN - 1, chain.snr[0])
    weakest = to_bits(chain.snr[0])
    highest = jnp.where(count > 1, strongest_up_to(users, to_bits(ceiling)), weakest)
    last, _ = lax.while_loop(lambda b: tiled(b[0] < b[1]).any(), halve, (weakest, highest))
    return under_strongest(problem, weakest_chain(problem._replace(most=count), last))
