"""From per-user scores to feasible schedules: greedy, sampled, or smooth."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from hstc_jax._core.arguments import (
    Values,
    batch_shape,
    check_fits,
    indices,
    numeric,
    per_user,
    real,
)
from hstc_jax._core.batched import SHARED, batched_jit, by_vmap, call_as_written, on_explicit_mesh
from hstc_jax._core.blocks import flatten, short_loops, unflatten
from hstc_jax._core.domains import NUMBER, POSITIVE
from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.slots import REQUEST_NDIM, Found, Request, checked, sum_rate, with_sum_rate
from hstc_jax.csi import Schedule
from hstc_jax.learn._environment import is_allowed
from hstc_jax.learn._slot import Observation, Progress, Slot, begin, observe, open_slot, pick

Scores: TypeAlias = Values | Callable[[Observation], Array]


class Scorer(NamedTuple):
    """A function of the observation, as a pytree; or else fixed scores."""

    function: Any
    fixed: Any
    temperature: Any

    def logits(self, obs: Observation) -> tuple[Array, Array]:
        """Finite for the users who may come next and −inf for others; and whether none is NaN."""
        scores = self.fixed if self.function is None else self.function(obs)
        if jnp.shape(scores) != obs.snr.shape:
            raise ValueError(f"scores must give one number a user, not shape {jnp.shape(scores)}")
        scores, largest = scores.astype(obs.snr.dtype), math.sqrt(jnp.finfo(obs.snr.dtype).max)
        known = ~jnp.isnan(scores)
        usable = jnp.clip(jnp.where(obs.action_mask & known, scores, 0), -largest, largest)
        valid = (known | ~obs.action_mask).all() & POSITIVE.holds(self.temperature)
        return jnp.where(obs.action_mask, divide(usable, self.temperature), -jnp.inf), valid


SCORER_NDIM = Scorer(SHARED, 1, 0)


def prepare(
    scores: Any, request: Request, temperature: Any, **shapes: Any
) -> tuple[Scorer, Request]:
    """Check the scores, and widen the request's batch to take them in."""
    dtype, function, fixed = request.snr.dtype, None, None
    if callable(scores):
        function = scores if isinstance(scores, Partial) else Partial(scores)
        if on_explicit_mesh(request.snr):
            function = Partial(call_as_written, function)
    else:
        scores = numeric("scores", scores)
        if scores.dtype.kind in "iu":  # ranks or times that rounding would tie
            check_fits("scores", scores, dtype)
        fixed = per_user("scores", scores, dtype, NUMBER)
        if fixed.shape[-1] != request.snr.shape[-1]:
            raise ValueError(f"scores has {fixed.shape[-1]} users, but snr {request.snr.shape[-1]}")
        shapes["scores"] = fixed.shape[:-1]
    temperature = real("temperature", temperature, dtype, POSITIVE)
    batch = batch_shape(snr=request.batch, temperature=temperature.shape, **shapes)
    wide = request._replace(rate=jnp.broadcast_to(request.rate, batch))
    return Scorer(function, fixed, temperature), wide


def each_slot(function: Callable[..., Any], scorer: Scorer, request: Request, *extra: Array) -> Any:
    """`function(slot, scorer, *extra)` on every draw. An `extra` has one axis after the batch."""
    batch = request.batch
    slots = jax.tree.map(lambda x: flatten(x, batch, x.ndim - len(batch)), open_slot(request))
    fixed, extra = jax.tree.map(lambda x: flatten(x, batch, 1), (scorer.fixed, extra))
    rows = Scorer(scorer.function, fixed, flatten(scorer.temperature, batch))
    mapped = jax.vmap(function, (0, Scorer(None, 0, 0), *[0] * len(extra)))
    return unflatten(mapped(slots, rows, *extra), batch)


def best_user(logits: Array, snr: Array) -> Array:
    """Of equal scores the strongest user wins, so scores that are all equal give GIUS."""
    return jnp.where(logits == logits.max(), snr, -1).argmax().astype(jnp.int32)


def complete(
    slot: Slot, scorer: Scorer, progress: Progress, key: Array | None = None
) -> tuple[Progress, Array]:
    """Finish the schedule greedily, or by sampling with `key`; and whether no score was NaN."""

    def add(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        progress, valid = state
        logits, good = lax.stop_gradient(scorer.logits(observe(slot, progress)))
        if key is not None:
            step_key = jax.random.fold_in(key, progress.remaining)
            least = jnp.finfo(logits.dtype).tiny
            gumbel = -log(-log(jax.random.uniform(step_key, logits.shape, logits.dtype, least)))
            logits += gumbel - logits.max()
        return pick(slot, progress, best_user(logits, slot.snr), good), valid & good

    slot, progress = lax.stop_gradient((slot, progress))
    with short_loops():
        return lax.while_loop(lambda state: state[0].remaining > 0, add, (progress, slot.valid))


@batched_jit(core_ndim=(SCORER_NDIM, REQUEST_NDIM, 1), spread=by_vmap)
def _decode(scorer: Scorer, request: Request, keys: Array | None) -> Schedule:
    def one_slot(slot: Slot, scorer: Scorer, *key_data: Array) -> Found:
        own = jax.random.wrap_key_data(key_data[0], impl="threefry2x32") if key_data else None
        end, valid = complete(slot, scorer, begin(slot), own)
        size, mask = len(slot.snr), valid & (end.position >= 0)
        users = jnp.arange(size, dtype=jnp.int32)
        places = jnp.where(mask, end.position, size)
        order = jnp.full_like(users, -1).at[places].set(users, mode="drop")
        return Found(order, mask, mask.sum(dtype=jnp.int32), end.total, valid)

    found = each_slot(one_slot, scorer, request, *([] if keys is None else [keys]))
    return Schedule(*with_sum_rate(request, found))


def greedy_schedule(
    scores: Scores,
    snr: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
) -> Schedule:
    """Turn scores into a feasible schedule, by always picking the best allowed user.

    Equal scores give GIUS. With its first argument bound by `functools.partial`, this is a
    scheduler for `sweep.run`.

    Args:
        scores: (..., N) the users' scores, from any framework's network. Or a JAX function from one
            `Observation` to N scores, which is called again for each pick.
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.

    Returns:
        A `csi.Schedule`.

    Example:
        >>> from hstc_jax import learn
        >>> print(learn.greedy_schedule([0, 0, 1, 1, 0], [17, 10, 9, 7, 5], rate=1.0).order)
        [ 0  2  3 -1 -1]
    """
    return _decode(*prepare(scores, checked(snr, rate, relay_snr, num_scheduled), 1), None)


def sample_schedule(
    key: Array,
    scores: Scores,
    snr: Values,
    rate: Values,
    *,
    temperature: Values = 1.0,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
) -> tuple[Schedule, Array]:
    """Draw a feasible schedule, with each pick from the softmax of the allowed users' scores.

    Args:
        key: a JAX random key.
        scores: (..., N) the users' scores, from any framework's network. Or a JAX function from one
            `Observation` to N scores, which is called again for each pick.
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        temperature: (...) divides the scores before the softmax. A lower one is greedier.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.

    Returns:
        A `csi.Schedule`, and (...) its log-probability, which is differentiable in the scores.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> key, snr = jax.random.key(0), [17, 10, 9, 7, 5]
        >>> schedule, log_probability = learn.sample_schedule(key, [0] * 5, snr, rate=1.0)
        >>> print(schedule.num_scheduled, log_probability < 0)
        3 True
    """
    scorer, request = prepare(scores, checked(snr, rate, relay_snr, num_scheduled), temperature)
    schedule = _decode(scorer, request, jax.random.bits(key, (*request.batch, 2), jnp.uint32))
    return schedule, _log_probability(scorer, request, schedule.order)


def log_probability(
    scores: Scores,
    snr: Values,
    rate: Values,
    order: Values,
    *,
    temperature: Values = 1.0,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
) -> Array:
    """Compute the log of the probability that `sample_schedule` starts with a given order.

    Args:
        scores: (..., N) the users' scores, from any framework's network. Or a JAX function from one
            `Observation` to N scores, which is called again for each pick.
        snr: (..., N) linear received SNRs, in any order. 0 marks an absent user.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        order: (..., places) user indices. Time grows with its length, so cut off the columns that
            hold only −1.
        temperature: (...) divides the scores before the softmax. A lower one is greedier.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.

    Returns:
        (...) the natural logarithm, which is −inf for an order that cannot be drawn.

    Example:
        >>> from hstc_jax import learn
        >>> print(f"{learn.log_probability([0, 0], [9, 7], rate=2.0, order=[1]):.3f}")  # log ½
        -0.693
    """
    order = numeric("order", order)
    if order.ndim == 0 or order.dtype.kind not in "iu":
        raise ValueError("order must hold user indices on its last axis")
    request = checked(snr, rate, relay_snr, num_scheduled)
    scorer, request = prepare(scores, request, temperature, order=order.shape[:-1])
    return _log_probability(scorer, request, indices(order))


def log_softmax(logits: Array) -> Array:
    """Log-softmax, with a finite gradient when nobody is allowed."""
    logits = jnp.where(jnp.isfinite(logits).any(), logits, 0)
    shifted = logits - lax.stop_gradient(logits.max())
    return shifted - log(exp(shifted).sum())


@batched_jit(core_ndim=(SCORER_NDIM, REQUEST_NDIM, 1), spread=by_vmap)
def _log_probability(scorer: Scorer, request: Request, order: Array) -> Array:
    def one_slot(slot: Slot, scorer: Scorer, order: Array) -> Array:
        def follow(progress: Progress, user: Array) -> tuple[Progress, Any]:
            obs = observe(slot, progress)
            allowed = is_allowed(obs.action_mask, user)
            return pick(slot, progress, user, allowed), (obs, allowed)

        _, (seen, allowed) = lax.scan(follow, begin(slot), order)
        logits, valid = jax.vmap(scorer.logits)(seen)
        chosen = order[:, None] == jnp.arange(len(slot.snr), dtype=jnp.int32)[None]
        logs = jnp.where(chosen & allowed[:, None], jax.vmap(log_softmax)(logits), 0).sum()
        possible = (allowed | ((seen.remaining == 0) & (order == -1))).all()
        return jnp.where(slot.valid & valid.all(), jnp.where(possible, logs, -jnp.inf), jnp.nan)

    return each_slot(one_slot, scorer, request, order)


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
        progress = pick(slot, progress, greedy, progress.remaining > 0)
        state = progress, jnp.where(goes_on, probabilities, 0).sum()
        return state, ((ends[:, None] * members).sum(0), (ends * rates).sum(), valid)

    start = (begin(slot), jnp.ones_like(slot.sinr))
    _, (membership, rates, valid) = lax.scan(step, start, length=len(users))
    nan_if_invalid = jnp.where(slot.valid & valid.all(), 0, jnp.nan)
    return SoftSchedule(membership.sum(0) + nan_if_invalid, rates.sum() + nan_if_invalid)
