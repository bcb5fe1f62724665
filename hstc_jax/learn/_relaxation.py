"""A smooth, deterministic stand-in for `greedy_schedule`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.arguments import Values
from hstc_jax._core.batched import batched_jit, by_vmap
from hstc_jax._core.elementary import exp
from hstc_jax._core.slots import REQUEST_NDIM, Request, checked, sum_rate
from hstc_jax.learn._decoding import (
    SCORER_NDIM,
    Scorer,
    Scores,
    best_user,
    complete,
    each_slot,
    log_softmax,
    prepare,
)
from hstc_jax.learn._slot import Slot, begin, observe, pick


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SoftSchedule:
    """The mean of a random schedule, from `soft_schedule`.

    Attributes:
        membership: (..., N) each user's probability of being scheduled. They add up to K.
        sum_rate: (...) the expected sum rate, in bit/s/Hz.
    """

    membership: Float[Array, "*batch users"]
    sum_rate: Float[Array, "*batch"]


def soft_schedule(
    scores: Scores,
    snr: Values,
    rate: Values,
    *,
    temperature: Values = 1.0,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
) -> SoftSchedule:
    """Compute a smooth stand-in for `greedy_schedule`, to differentiate in the scores.

    It is the exact mean of a random schedule, which tends to the greedy one as `temperature` falls.
    Picks are drawn as in `sample_schedule` until one is not the greedy pick, and are greedy from
    there on. Every outcome is feasible, so the sum rate cannot pass the optimum, and its gradient
    sees what a pick does to the later ones. It costs O(N³·K) a draw.

    Args:
        scores: (..., N) the users' scores, from any framework's network. Or a JAX function from one
            `Observation` to N scores, which is called again for each pick.
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        temperature: (...) divides the scores before the softmax. A lower one is greedier.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.

    Returns:
        A `SoftSchedule`.

    Example:
        >>> from hstc_jax import learn
        >>> print(learn.soft_schedule([0, 0], [9, 7], rate=2.0).membership)
        [0.5 0.5]
    """
    return _soft(*prepare(scores, checked(snr, rate, relay_snr, num_scheduled), temperature))


@batched_jit(core_ndim=(SCORER_NDIM, REQUEST_NDIM), spread=by_vmap)
def _soft(scorer: Scorer, request: Request) -> SoftSchedule:
    return each_slot(_soft_of_one, scorer, request)


def _soft_of_one(slot: Slot, scorer: Scorer) -> SoftSchedule:
    users = jnp.arange(len(slot.snr), dtype=jnp.int32)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        progress, still_greedy = state
        obs = observe(slot, progress)
        logits, valid = scorer.logits(obs)
        greedy = best_user(lax.stop_gradient(logits), slot.snr)

        def members_after(user: Array, allowed: Array) -> Array:
            return complete(slot, scorer, pick(slot, progress, user, allowed))[0].position >= 0

        members = jax.vmap(members_after)(users, obs.action_mask).astype(slot.snr.dtype)
        rates = sum_rate((members * slot.snr[None]).sum(1), slot.relay_snr, slot.valid)
        probabilities = still_greedy * jnp.where(obs.action_mask, exp(log_softmax(logits)), 0)
        goes_on = (users == greedy) & (progress.remaining > 1)
        ends = jnp.where(goes_on, 0, probabilities)
        state = (
            pick(slot, progress, greedy, progress.remaining > 0),
            jnp.where(goes_on, probabilities, 0).sum(),
        )
        return state, ((ends[:, None] * members).sum(0), (ends * rates).sum(), valid)

    start = (begin(slot), jnp.ones_like(slot.sinr))
    _, (membership, rates, valid) = lax.scan(step, start, length=len(users))
    nan_if_invalid = jnp.where(slot.valid & valid.all(), 0, jnp.nan)
    return SoftSchedule(membership.sum(0) + nan_if_invalid, rates.sum() + nan_if_invalid)
