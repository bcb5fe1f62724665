"""The outage for any law and receiver, by conditional Monte Carlo.

A failure is charged to the last user whose own condition fails. Given the others' SNRs, that is an
interval [0, t_k) of user k's, so Σ_k F_k(t_k) is unbiased, and no draw has to be a deep fade.

That sum jumps with the parameters, so its own slope is biased. The outage changes as chance flows
through the faces of the decodable region. Face k, where user k is at its threshold T_k, passes the
change in F_k(T_k) on the draws where all others are then decoded; the gradient is that sum.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.arguments import Values
from hstc_jax._core.derivatives import moving_as, refuse_derivative
from hstc_jax._core.elementary import divide, exp, expm1
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.laws import AnyLaw, Law, refuse_inaccurate
from hstc_jax._core.shannon import capacity, interference, sum_after
from hstc_jax._core.streams import Streams, unit_exponential
from hstc_jax._core.trials import checked_trials, folded, mean_of, over_both_hops, trials_at_once
from hstc_jax.cdi._closed_forms import harmless_where, log_chance, needed_sinr, noise_of
from hstc_jax.cdi._codewords import chance_of_failing
from hstc_jax.cdi._fades import user_snr
from hstc_jax.cdi._outage import second_hop_of
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink, checked
from hstc_jax.sic import Receiver

_SPACINGS = 2**31 - 1  # a stream that no law's sampler reaches


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """An unbiased `estimate`, its standard error, and its 95% interval within 0 to 1.

    Near 1, the estimate can pass 1 by its own error. Derivatives hold `stderr` fixed.
    """

    estimate: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]


def estimate_outage(
    key: Array,
    mean_snr: Values,
    rate: Values,
    fading: AnyLaw | None = None,
    relay_power: Values | None = None,
    *,
    trials: int,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: AnyLaw | None = None,
    num_blocks: int = 1,
) -> Estimate:
    """Estimate `outage` for any `user_fading` and `receiver`, however rare it is.

    The relative error depends on `trials`, and hardly on the outage. The second hop is exact. The
    gradient in every argument is unbiased too; a second derivative is refused. Memory does not
    grow with `trials`.

    With `num_blocks` above 1, the receiver must be perfect, and there is no derivative.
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
    size = trials_at_once(trials, (*batch, uplink.mean_snr.shape[-1], num_blocks))
    given = uplink if uplink.blocks is None else lax.stop_gradient(uplink)
    # With a stream for each batch element, no device of a mesh needs another's.
    found = _estimate(jax.random.bits(key, (*batch, 3), jnp.uint32), given, trials, size)
    refuse_inaccurate(found.estimate, num_blocks)
    reason = "with num_blocks above 1, estimate_outage has no derivative"
    return found if uplink.blocks is None else refuse_derivative(reason, found, uplink)


class _Block(NamedTuple):
    """Trials are on the first axis. A `margin` is the further interference that a user can bear."""

    snr: Array
    threshold: Array
    margin: Array
    from_later: Array
    from_earlier: Array


def _means(uplink: Uplink) -> Array:
    return jnp.where(uplink.present, uplink.mean_snr, 1)


def _snr(keys: Array, uplink: Uplink, trials: int) -> Array:
    draw = functools.partial(user_snr, trials=trials)
    for _ in keys.shape:
        draw = jax.vmap(draw, (0 if isinstance(uplink.users, Law) else None, 0, 0), 1)
    return jnp.where(uplink.present, draw(uplink.users, keys, _means(uplink)), 0)


def _draw(keys: Array, uplink: Uplink, trials: int) -> _Block:
    snr = _snr(keys, uplink, trials)
    total_mean = jnp.where(uplink.present, uplink.mean_snr, 0).sum(-1)
    noise = noise_of(uplink.receiver, total_mean)[None, ..., None]
    residual = distortion = jnp.zeros((), snr.dtype)
    if (receiver := uplink.receiver) is not None:
        residual, distortion = (
            x[None, ..., None] for x in (receiver.residual, receiver.distortion)
        )
    heard = noise + interference(snr, residual, distortion)
    sinr = jnp.broadcast_to(needed_sinr(uplink), snr.shape)
    margin = jnp.where(sinr > 0, divide(snr, jnp.where(sinr > 0, sinr, 1)) - heard, jnp.inf)
    return _Block(snr, sinr * heard, margin, 1 + distortion, residual + distortion)


def _chance_below(uplink: Uplink, snr: Array) -> Array:
    ratio, law = divide(snr, _means(uplink)[None]), uplink.users
    if law is None:
        return -expm1(-ratio)
    return law.cdf(ratio * jnp.broadcast_to(law.mean, ratio.shape))


def _least_after(margin: Array) -> Array:
    later = jnp.concatenate([margin[..., 1:], jnp.full_like(margin[..., :1], jnp.inf)], -1)
    return lax.cummin(later, margin.ndim - 1, reverse=True)


def _chances(keys: Array, uplink: Uplink, trials: int) -> Array:
    """Σ_k F_k(t_k) for each trial."""
    block = _draw(keys, uplink, trials)
    least, heard = _least_after(block.margin), block.from_earlier
    bearable = jnp.where(
        heard > 0, block.snr + divide(least, heard), jnp.where(least >= 0, jnp.inf, 0)
    )
    end = jnp.maximum(jnp.minimum(block.threshold, bearable), 0)
    return jnp.where(end == 0, 0, _chance_below(uplink, end)).sum(-1)


def _chances_over_blocks(keys: Array, uplink: Uplink, trials: int) -> Array:
    """The same sum where a codeword spans blocks. Earlier users then play no part."""
    assert uplink.blocks is not None
    blocks, rate = uplink.blocks.count, uplink.targets()
    snr = _snr(keys, uplink, blocks * trials).reshape(blocks, trials, *rate.shape)
    heard = 1 + sum_after(snr)
    missed = capacity(divide(snr, heard)).sum(0) < blocks * rate[None]
    last_to_fail = (sum_after(missed.astype(snr.dtype)) == 0) & (rate > 0)[None]

    def spacings(key: Array) -> Array:
        return unit_exponential(Streams(key)[_SPACINGS], (blocks + 1, trials, rate.shape[-1]), snr)

    for _ in keys.shape:
        spacings = jax.vmap(spacings, out_axes=2)
    cdf = jax.vmap(functools.partial(_chance_below, uplink))
    chances = chance_of_failing(
        spacings(keys), cdf, snr, heard, jnp.broadcast_to(rate, missed.shape)
    )
    return jnp.where(last_to_fail, chances, 0).sum(-1)


def _flows(keys: Array, uplink: Uplink, trials: int) -> Array:
    """For each trial, a number whose first derivatives are unbiased for the outage's."""
    block = _draw(keys, uplink, trials)
    snr, threshold, margin, from_later, from_earlier = lax.stop_gradient(block)
    later = _least_after(margin) + from_earlier * (snr - threshold)
    earlier = _least_after(margin[..., ::-1])[..., ::-1] + from_later * (snr - threshold)
    on_face = (later >= 0) & (earlier >= 0) & uplink.present[None]
    # An absent user's threshold is 0, where a law's slope may be infinite.
    threshold = jnp.where(on_face, block.threshold, _means(uplink))
    return jnp.where(on_face, _chance_below(uplink, threshold), 0).sum(-1)


def _mean_flow(trials: int, size: int, _: Array, held: Any, moved: Any) -> Array:
    words, uplink = moved
    zero = jnp.zeros_like(uplink.rate)
    reason = "estimate_outage has an unbiased first derivative, and no second"
    flows = functools.partial(_flows, uplink=uplink, trials=size)
    total = folded(flows, words, trials, size, lambda total, x, _: total + x.sum(0), zero)
    return total * refuse_derivative(reason, zero + 1 / trials, held[1])


@kernel(1, UPLINK_AXES, STATIC, STATIC)
def _estimate(words: Array, uplink: Uplink, trials: int, size: int) -> Estimate:
    second, log_second = second_hop_of(uplink)
    uplink = uplink.spread()._replace(link=None)
    # Whether any SNRs at all meet the targets does not depend on the law.
    rayleigh = log_chance(lax.stop_gradient(uplink._replace(users=None)), tiny=True)
    hopeless = ~jnp.isfinite(rayleigh)
    uplink = harmless_where(hopeless, uplink)

    each = _chances if uplink.blocks is None else _chances_over_blocks
    chances = functools.partial(each, uplink=lax.stop_gradient(uplink), trials=size)
    first, error = mean_of(chances, words, trials, size, rayleigh.dtype)
    first = moving_as(functools.partial(_mean_flow, trials, size), first, (words, uplink))
    first = jnp.where(jnp.isnan(rayleigh), jnp.nan, jnp.where(hopeless, 1, first))
    return Estimate(*over_both_hops(first, error, second, exp(log_second)))
