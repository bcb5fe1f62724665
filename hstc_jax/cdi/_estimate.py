"""The outage for any distribution and receiver, by conditional Monte Carlo.

A failure is charged to the last user whose own condition fails. Given the others' SNRs, that is an
interval [0, t_k) of user k's, so Σ_k F_k(t_k) is unbiased, and no draw has to be a deep fade.
A steady user fails only beside rare, strong interference, and its term takes draws from `_tilting`.

That sum jumps with the parameters, so its own slope is biased. The outage changes as probability
flows through the faces of the decodable region. Face k, where user k is at its threshold T_k,
passes the change in F_k(T_k) on the draws where all others are then decoded; the gradient is that
sum.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import Values
from hstc_jax._core.batched import STATIC, batched_jit, is_unbatched
from hstc_jax._core.derivatives import first_order_only, with_derivative_of
from hstc_jax._core.distributions import Distribution, FadingLike, refuse_inaccurate
from hstc_jax._core.elementary import divide, exp, expm1
from hstc_jax._core.estimates import RULE_OF_THREE, Estimate, effective_trials, is_undersampled
from hstc_jax._core.shannon import capacity, interference, sum_after
from hstc_jax._core.streams import SPARE_STREAM, Streams, unit_exponential
from hstc_jax._core.trials import (
    FEW_EVENTS,
    Mean,
    checked_trials,
    each_in_batch,
    folded,
    mean_of,
    over_both_hops,
    trials_at_once,
)
from hstc_jax._model.estimator import sampled_outage
from hstc_jax._model.gains import unit_gains
from hstc_jax._model.own_distribution import OwnDistribution, at_its_quantile
from hstc_jax.cdi import _pools
from hstc_jax.cdi._closed_forms import log_probability, needed_sinr, noise_of, safe_where
from hstc_jax.cdi._codewords import failure_probability
from hstc_jax.cdi._outage import second_hop_of
from hstc_jax.cdi._simulation import as_model
from hstc_jax.cdi._tilting import Mixture, draw_mixture, gain_of, mixture_for
from hstc_jax.cdi._uplink import UPLINK_NDIM, Uplink, checked
from hstc_jax.sic import Receiver


def estimate_outage(
    key: Array,
    mean_snr: Values,
    rate: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    trials: int,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
    num_blocks: int = 1,
) -> Estimate:
    """Estimate the outage for any fading and receiver, however rare it is.

    This is conditional Monte Carlo, so the relative error depends on `trials` and hardly on the
    outage. The second hop is exact. The gradient in every argument is unbiased too, and a second
    derivative is refused.

    Args:
        key: a JAX random key.
        mean_snr: (..., K) the users' linear mean SNRs, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        trials: the number of Monte Carlo trials, a plain int. Memory does not grow with it.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. It gives the shape, and `mean_snr` the
            mean. The last axis of its parameters is for the users.
        num_blocks: the independent fading blocks that a codeword spans on each hop, a plain int.
            Above 1, the receiver must be perfect, and the gradient is that of
            `System.estimate_outage`'s general estimator.

    Returns:
        An `Estimate` of shape (...).

    Example:
        >>> import jax
        >>> from hstc_jax import cdi, channel
        >>> key, rician = jax.random.key(0), channel.Rician(3)
        >>> found = cdi.estimate_outage(key, [1e6, 1e3], 0.1, trials=10_000, user_fading=rician)
        >>> print(f"{found.estimate:.1e}", found.undersampled)
        2.9e-05 False
    """
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    uplink = checked(
        mean_snr,
        rate,
        mask,
        link,
        model,
        user_methods=("sample", "cdf", "mean"),
        num_blocks=num_blocks,
    )
    if uplink.blocks is not None and receiver is not None:
        raise ValueError("with a receiver, num_blocks must be 1; cdi.simulate takes both")
    trials, batch = checked_trials(trials, 2), uplink.batch
    # With a stream for each batch element, no device of a mesh needs another's.
    words, pool = jax.random.bits(key, (*batch, 3), jnp.uint32), _pools.pool_size(uplink, trials)
    count = trials if pool is None else _pools.num_pools(trials, pool)
    size = trials_at_once(count, (*batch, uplink.mean_snr.shape[-1], num_blocks, pool or 1))
    found = _estimate(words, uplink, trials, size, pool)
    refuse_inaccurate(found.estimate, num_blocks)
    return found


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


def _means(uplink: Uplink) -> Array:
    return jnp.where(uplink.present, uplink.mean_snr, 1)


def _snr(keys: Array, uplink: Uplink, trials: int) -> Array:
    def draw(distribution: Any, key: Array, means: Array) -> Array:
        return unit_gains(distribution, key, (trials, *means.shape), means) * means[None]

    axes = jax.tree.map(
        lambda x: None if is_unbatched(x) else 0, uplink.users, is_leaf=is_unbatched
    )
    each = each_in_batch(draw, uplink.batch, 1, (axes, 0, 0))
    return jnp.where(uplink.present, each(uplink.users, keys, _means(uplink)), 0)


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
    if not isinstance(uplink.users, Distribution) or uplink.mean_snr.shape[-1] == 1:
        return None
    given = gain_of(uplink), uplink.present, needed_sinr(uplink), *_receiver(uplink)
    return each_in_batch(mixture_for, uplink.batch)(*given)


def _for_each_term(term: Any, keys: Array, uplink: Uplink, mixture: Any, trials: int) -> Any:
    """`term(block)` for each user, on plain draws or on tilted ones, and their weight."""
    plain = term(_block(_snr(keys, uplink, trials), uplink, 1.0))
    if mixture is None:
        return plain
    draw = each_in_batch(functools.partial(draw_mixture, trials=trials), uplink.batch, 1)
    snr, weight = draw(keys, mixture)
    # As the distribution or the mean moves, a tilted draw keeps its quantile in the plain
    # distribution.
    distribution, scale = uplink.users, divide(_means(uplink), uplink.users.mean)[None]
    gain = divide(jnp.where(uplink.present, snr, _means(uplink)), scale)
    snr = jnp.where(
        uplink.present, with_derivative_of(at_its_quantile, gain, distribution) * scale, 0
    )
    tilted = term(_block(snr, uplink, weight[..., None]))
    return jax.tree.map(lambda *x: jnp.where(mixture.is_tilted[None], *x), tilted, plain)


def _probability_below(uplink: Uplink, snr: Array) -> Array:
    ratio, distribution = divide(snr, _means(uplink)[None]), uplink.users
    if distribution is None:
        return -expm1(-ratio)
    return distribution.cdf(ratio * jnp.broadcast_to(distribution.mean, ratio.shape))


def _least_after(margin: Array) -> Array:
    later = jnp.concatenate([margin[..., 1:], jnp.full_like(margin[..., :1], jnp.inf)], -1)
    return lax.cummin(later, margin.ndim - 1, reverse=True)


def _end_of_failure(block: _Block) -> tuple[Array, Array | float]:
    """t_k, and its weight."""
    least, heard = _least_after(block.margin), block.from_earlier
    supportable = jnp.where(
        heard > 0, block.snr + divide(least, heard), jnp.where(least >= 0, jnp.inf, 0)
    )
    return jnp.maximum(jnp.minimum(block.threshold, supportable), 0), block.weight


def _probabilities(keys: Array, uplink: Uplink, mixture: Mixture | None, trials: int) -> Array:
    """F_k(t_k) for each trial and user."""
    end, weight = _for_each_term(_end_of_failure, keys, uplink, mixture, trials)
    return jnp.where(end == 0, 0, weight * _probability_below(uplink, end))


def _probabilities_over_blocks(keys: Array, uplink: Uplink, trials: int) -> Array:
    """The same terms where a codeword spans blocks. Earlier users then play no part."""
    assert uplink.blocks is not None
    blocks, rate = uplink.blocks.count, uplink.targets()
    snr = _snr(keys, uplink, blocks * trials).reshape(blocks, trials, *rate.shape)
    heard = 1 + sum_after(snr)
    missed = capacity(divide(snr, heard)).sum(0) < blocks * rate[None]
    last_to_fail = (sum_after(missed.astype(snr.dtype)) == 0) & (rate > 0)[None]

    def spacings(key: Array) -> Array:
        return unit_exponential(
            Streams(key)[SPARE_STREAM], (blocks + 1, trials, rate.shape[-1]), snr
        )

    cdf = jax.vmap(functools.partial(_probability_below, uplink))
    probabilities = failure_probability(
        each_in_batch(spacings, uplink.batch, 2)(keys),
        cdf,
        snr,
        heard,
        jnp.broadcast_to(rate, missed.shape),
    )
    return jnp.where(last_to_fail, probabilities, 0)


def _face(block: _Block) -> tuple[Array, Array]:
    """T_k, and its weight, which is 0 unless all others are decoded when user k is there."""
    snr, threshold, margin, from_later, from_earlier, weight = lax.stop_gradient(block)
    later = _least_after(margin) + from_earlier * (snr - threshold)
    earlier = _least_after(margin[..., ::-1])[..., ::-1] + from_later * (snr - threshold)
    return block.threshold, jnp.where((later >= 0) & (earlier >= 0), weight, 0)


def _flows(keys: Array, uplink: Uplink, mixture: Mixture | None, trials: int) -> Array:
    """For each trial, a number whose first derivatives are unbiased for the outage's."""
    threshold, weight = _for_each_term(_face, keys, uplink, mixture, trials)
    on_face = (weight > 0) & uplink.present[None]
    # An absent user's threshold is 0, where a distribution's slope may be infinite.
    threshold = jnp.where(on_face, threshold, _means(uplink))
    return jnp.where(on_face, weight * _probability_below(uplink, threshold), 0).sum(-1)


def _mean_flow(trials: int, size: int, _: Array, held: Any, moved: Any) -> Array:
    words, uplink, mixture = moved
    zero = jnp.zeros_like(uplink.rate)
    flows = functools.partial(_flows, uplink=uplink, mixture=mixture, trials=size)
    total = folded(flows, words, trials, size, lambda total, x, _: total + x.sum(0), zero)
    return first_order_only("estimate_outage", total * (1 / trials), held[1])


def _slope_over_blocks(trials: int, _: Array, held: Any, moved: Any) -> Array:
    words, uplink, _ = moved
    return sampled_outage(words, *as_model(uplink), trials).estimate


def _mean_of_sum(terms: Any, words: Array, uplink: Uplink, trials: int, size: int) -> Mean:
    return mean_of(
        lambda keys: terms(keys).sum(-1), words, trials, size, jnp.zeros_like(uplink.rate)
    )


def _mean_term_by_term(terms: Any, words: Array, uplink: Uplink, trials: int, size: int) -> Mean:
    """Without a tilt, a term that few trials show may be far larger, and the others hide that."""

    def with_their_sum(keys: Array) -> Array:
        return jnp.concatenate([(each := terms(keys)).sum(-1, keepdims=True), each], -1)

    targets = uplink.targets()
    zero = jnp.zeros((*targets.shape[:-1], 1 + targets.shape[-1]), targets.dtype)
    mean, stderr, skewness, *_ = mean_of(with_their_sum, words, trials, size, zero)
    thin = is_undersampled(mean, stderr, skewness, trials, 0.3 * stderr[..., :1])[..., 1:]
    unseen = effective_trials(mean, stderr, trials)[..., 1:] < min(FEW_EVENTS, trials / 10)
    unseen = (unseen & (targets > 0)).any(-1).astype(mean.dtype) * (RULE_OF_THREE / trials)
    return Mean(mean[..., 0], stderr[..., 0], skewness[..., 0], thin.any(-1), unseen)


@batched_jit(core_ndim=(1, UPLINK_NDIM, STATIC, STATIC, STATIC))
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
        trials = _pools.num_pools(trials, pool)
        terms = _pools.terms(words, held, pool, trials, size)
    elif held.blocks is not None:
        terms = functools.partial(_probabilities_over_blocks, uplink=held, trials=size)
    else:
        mixture, slope = _mixture(held), functools.partial(_mean_flow, trials, size)
        terms = functools.partial(_probabilities, uplink=held, mixture=mixture, trials=size)
    may_hide = isinstance(held.users, OwnDistribution) or (held.blocks is not None and pool is None)
    first = (_mean_term_by_term if may_hide else _mean_of_sum)(terms, words, held, trials, size)

    value = with_derivative_of(slope, first.value, (words, uplink, mixture))
    is_exact = hopeless | ((held.num_present <= 1) & (held.blocks is None))
    first = first._replace(
        value=jnp.where(jnp.isnan(rayleigh), jnp.nan, jnp.where(hopeless, 1, value)),
        unseen=jnp.where(is_exact, 0, first.unseen),
        is_exact=is_exact,
    )
    return over_both_hops(first, trials, second, exp(log_second))
