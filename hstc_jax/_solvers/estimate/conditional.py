"""The outage for any distribution and receiver, by conditional Monte Carlo.

A failure is charged to the last user whose own condition fails. Given the others' SNRs, that is an
interval [0, t_k) of user k's, so Σ_k F_k(t_k) is unbiased, and no draw has to be a deep fade.
A steady user fails only beside rare, strong interference, and its term takes draws from `tilting`.

That sum jumps with the parameters, so its own slope is biased. The outage changes as probability
flows through the faces of the decodable region. Face k, where user k is at its threshold T_k,
passes the change in F_k(T_k) on the draws where all others are then decoded; the gradient is that
sum.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import SHARED, STATIC, batched_jit, is_unbatched
from hstc_jax._core.derivatives import first_order_only, with_derivative_of
from hstc_jax._core.distributions import Distribution
from hstc_jax._core.elementary import divide, exp, expm1
from hstc_jax._core.estimates import RULE_OF_THREE, Estimate, effective_trials, is_undersampled
from hstc_jax._core.orders import as_order
from hstc_jax._core.shannon import capacity, interference, sum_after
from hstc_jax._core.streams import SPARE_STREAM, Streams, unit_exponential
from hstc_jax._core.trials import (
    FEW_EVENTS,
    Mean,
    each_in_batch,
    folded,
    mean_of,
    over_both_hops,
    trials_at_once,
)
from hstc_jax._model.estimator import sampled_outage
from hstc_jax._model.gains import unit_gains
from hstc_jax._model.own_distribution import OwnDistribution, at_its_quantile
from hstc_jax._solvers.estimate import pools
from hstc_jax._solvers.estimate.tilting import Mixture, draw_mixture, gain_of, mixture_for
from hstc_jax._solvers.outage.closed_forms import log_probability, needed_sinr, noise_of, safe_where
from hstc_jax._solvers.outage.codewords import failure_probability
from hstc_jax._solvers.outage.hops import second_hop_of
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink, as_model


def conditional_estimate(key: Array, uplink: Uplink, trials: int) -> Estimate:
    """Of both hops. The whole batch shares its draws."""
    pool, blocks = pools.pool_size(uplink, trials), uplink.blocks.count
    count = trials if pool is None else pools.num_pools(trials, pool)
    size = trials_at_once(count, (*uplink.batch, uplink.num_users, blocks, pool or 1))
    return _estimate(jax.random.bits(key, (3,), jnp.uint32), uplink, trials, size, pool)


class _Block(NamedTuple):
    """Trials are on the first axis. A `margin` is how much more interference a user tolerates.

    `weight` is what these draws count for in each user's term.
    """

    snr: Array
    threshold: Array
    margin: Array
    from_later: Array
    from_earlier: Array
    weight: Array | float


def _snr(key: Array, uplink: Uplink, trials: int) -> Array:
    def draw(distribution: Any, means: Array) -> Array:
        return unit_gains(distribution, key, (trials, *means.shape), means) * means[None]

    axes = jax.tree.map(
        lambda x: None if is_unbatched(x) else 0, uplink.users, is_leaf=is_unbatched
    )
    each = each_in_batch(draw, uplink.batch, 1, (axes, 0))
    return jnp.where(uplink.present, each(uplink.users, uplink.means), 0)


def _receiver(uplink: Uplink) -> tuple[Array, Array, Array]:
    """The noise, the residual and the distortion."""
    receiver = uplink.receiver
    noise = noise_of(receiver, jnp.where(uplink.present, uplink.mean_snr, 0).sum(-1))
    if receiver is None:
        return noise, jnp.zeros_like(noise), jnp.zeros_like(noise)
    return noise, receiver.residual, receiver.distortion


def _block(snr: Array, uplink: Uplink, weight: Array | float) -> _Block:
    noise, residual, distortion = (x[None, ..., None] for x in _receiver(uplink))
    heard = noise + interference(snr, residual, distortion)
    sinr = jnp.broadcast_to(needed_sinr(uplink), snr.shape)
    margin = jnp.where(sinr > 0, divide(snr, jnp.where(sinr > 0, sinr, 1)) - heard, jnp.inf)
    return _Block(snr, sinr * heard, margin, 1 + distortion, residual + distortion, weight)


def _mixture(uplink: Uplink) -> Mixture | None:
    """None for Rayleigh users, who need no tilt, and for a user's own fading, which has none."""
    if not isinstance(uplink.users, Distribution) or uplink.num_users == 1:
        return None
    given = gain_of(uplink), uplink.present, needed_sinr(uplink), *_receiver(uplink)
    return each_in_batch(mixture_for, uplink.batch)(*given)


def _for_each_term(term: Any, key: Array, uplink: Uplink, mixture: Any, trials: int) -> Any:
    """`term(block)` for each user, on plain draws or on tilted ones, and their weight."""
    plain = term(_block(_snr(key, uplink, trials), uplink, 1.0))
    if mixture is None:
        return plain
    snr, weight = each_in_batch(lambda x: draw_mixture(key, x, trials), uplink.batch, 1)(mixture)
    # As the distribution or the mean moves, a tilted draw keeps its quantile in the plain
    # distribution.
    distribution, scale = uplink.users, divide(uplink.means, uplink.users.mean)[None]
    gain = divide(jnp.where(uplink.present, snr, uplink.means), scale)
    gain = with_derivative_of(at_its_quantile, gain, distribution)
    snr = jnp.where(uplink.present, gain * scale, 0)
    tilted = term(_block(snr, uplink, weight[..., None]))
    return jax.tree.map(lambda *x: jnp.where(mixture.is_tilted[None], *x), tilted, plain)


def _probability_below(uplink: Uplink, snr: Array) -> Array:
    ratio, distribution = divide(snr, uplink.means[None]), uplink.users
    if distribution is None:
        return -expm1(-ratio)
    return distribution.cdf(ratio * jnp.broadcast_to(distribution.mean, ratio.shape))


def _least_after(margin: Array) -> Array:
    later = jnp.concatenate([margin[..., 1:], jnp.full_like(margin[..., :1], jnp.inf)], -1)
    return lax.cummin(later, margin.ndim - 1, reverse=True)


def _end_of_failure(block: _Block) -> tuple[Array, Array | float]:
    """t_k, and its weight."""
    least, heard = _least_after(block.margin), block.from_earlier
    if_unheard = jnp.where(least >= 0, jnp.inf, 0)
    supportable = jnp.where(heard > 0, block.snr + divide(least, heard), if_unheard)
    return jnp.maximum(jnp.minimum(block.threshold, supportable), 0), block.weight


def _probabilities(key: Array, uplink: Uplink, mixture: Mixture | None, trials: int) -> Array:
    """F_k(t_k) for each trial and user."""
    end, weight = _for_each_term(_end_of_failure, key, uplink, mixture, trials)
    return jnp.where(end == 0, 0, weight * _probability_below(uplink, end))


def _probabilities_over_blocks(key: Array, uplink: Uplink, trials: int) -> Array:
    """The same terms where a codeword spans blocks. Earlier users then play no part."""
    blocks, rate = uplink.blocks.count, uplink.targets()
    snr = _snr(key, uplink, blocks * trials).reshape(blocks, trials, *rate.shape)
    heard = 1 + sum_after(snr)
    missed = capacity(divide(snr, heard)).sum(0) < blocks * rate[None]
    last_to_fail = (sum_after(missed.astype(snr.dtype)) == 0) & (rate > 0)[None]
    shape = blocks + 1, trials, *[1] * len(uplink.batch), rate.shape[-1]
    spacings = unit_exponential(Streams(key)[SPARE_STREAM], shape, snr)
    cdf = jax.vmap(functools.partial(_probability_below, uplink))
    found = failure_probability(spacings, cdf, snr, heard, jnp.broadcast_to(rate, missed.shape))
    return jnp.where(last_to_fail, found, 0)


def _face(block: _Block) -> tuple[Array, Array]:
    """T_k, and its weight, which is 0 unless all others are decoded when user k is there."""
    snr, threshold, margin, from_later, from_earlier, weight = lax.stop_gradient(block)
    later = _least_after(margin) + from_earlier * (snr - threshold)
    earlier = _least_after(margin[..., ::-1])[..., ::-1] + from_later * (snr - threshold)
    return block.threshold, jnp.where((later >= 0) & (earlier >= 0), weight, 0)


def _flows(key: Array, uplink: Uplink, mixture: Mixture | None, trials: int) -> Array:
    """For each trial, a number whose first derivatives are unbiased for the outage's."""
    threshold, weight = _for_each_term(_face, key, uplink, mixture, trials)
    on_face = (weight > 0) & uplink.present[None]
    # An absent user's threshold is 0, where a distribution's slope may be infinite.
    threshold = jnp.where(on_face, threshold, uplink.means)
    return jnp.where(on_face, weight * _probability_below(uplink, threshold), 0).sum(-1)


def _mean_flow(trials: int, size: int, _: Array, held: Any, moved: Any) -> Array:
    words, uplink, mixture = moved
    zero = jnp.zeros_like(uplink.rate)
    flows = functools.partial(_flows, uplink=uplink, mixture=mixture, trials=size)
    total = folded(flows, words, trials, size, lambda total, x, _: total + x.sum(0), zero)
    return first_order_only("estimate_outage", total * (1 / trials), held[1])


def _slope_over_blocks(trials: int, _: Array, held: Any, moved: Any) -> Array:
    words, uplink, _ = moved
    user = None if uplink.mask is None else as_order(uplink.mask)
    words = jnp.broadcast_to(words, (*uplink.batch, 3))
    return sampled_outage(words, as_model(uplink), user, trials).estimate


def _mean_of_sum(terms: Any, words: Array, uplink: Uplink, trials: int, size: int) -> Mean:
    return mean_of(lambda key: terms(key).sum(-1), words, trials, size, jnp.zeros_like(uplink.rate))


def _mean_term_by_term(terms: Any, words: Array, uplink: Uplink, trials: int, size: int) -> Mean:
    """Without a tilt, a term that few trials show may be far larger, and the others hide that."""

    def with_their_sum(key: Array) -> Array:
        return jnp.concatenate([(each := terms(key)).sum(-1, keepdims=True), each], -1)

    targets = uplink.targets()
    zero = jnp.zeros((*targets.shape[:-1], 1 + targets.shape[-1]), targets.dtype)
    mean, stderr, skewness, *_ = mean_of(with_their_sum, words, trials, size, zero)
    thin = is_undersampled(mean, stderr, skewness, trials, 0.3 * stderr[..., :1])[..., 1:]
    unseen = effective_trials(mean, stderr, trials)[..., 1:] < min(FEW_EVENTS, trials / 10)
    unseen = (unseen & (targets > 0)).any(-1).astype(mean.dtype) * (RULE_OF_THREE / trials)
    return Mean(mean[..., 0], stderr[..., 0], skewness[..., 0], thin.any(-1), unseen)


@batched_jit(core_ndim=(SHARED, UPLINK_NDIM, STATIC, STATIC, STATIC))
def _estimate(words: Array, uplink: Uplink, trials: int, size: int, pool: int | None) -> Estimate:
    second, log_second = second_hop_of(uplink)
    uplink = uplink.spread()._replace(link=None)
    # Whether any SNRs at all meet the targets does not depend on the distribution.
    rayleigh = log_probability(lax.stop_gradient(uplink._replace(users=None)), tiny=True)
    hopeless = ~jnp.isfinite(rayleigh)
    uplink = safe_where(hopeless, uplink)

    held, mixture = lax.stop_gradient(uplink), None
    slope: Any = functools.partial(_slope_over_blocks, trials)
    if pool is not None:
        trials = pools.num_pools(trials, pool)
        terms = pools.terms(words, held, pool, trials, size)
    elif held.blocks.count > 1:
        terms = functools.partial(_probabilities_over_blocks, uplink=held, trials=size)
    else:
        mixture, slope = _mixture(held), functools.partial(_mean_flow, trials, size)
        terms = functools.partial(_probabilities, uplink=held, mixture=mixture, trials=size)
    may_hide = isinstance(held.users, OwnDistribution) or (held.blocks.count > 1 and pool is None)
    first = (_mean_term_by_term if may_hide else _mean_of_sum)(terms, words, held, trials, size)

    value = with_derivative_of(slope, first.value, (words, uplink, mixture))
    is_exact = hopeless | ((held.num_present <= 1) & (held.blocks.count == 1))
    first = first._replace(
        value=jnp.where(jnp.isnan(rayleigh), jnp.nan, jnp.where(hopeless, 1, value)),
        unseen=jnp.where(is_exact, 0, first.unseen),
        is_exact=is_exact,
    )
    return over_both_hops(first, trials, second, exp(log_second))
