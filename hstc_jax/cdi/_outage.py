"""Theorem 2: the outage of each hop, of the whole uplink, and of each user."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import (
    Values,
    batch_shape,
    check,
    float_dtype,
    numeric,
    per_user,
    real,
    weights_of,
    whole,
)
from hstc_jax._core.distributions import FadingLike, refuse_inaccurate
from hstc_jax._core.domains import OUTAGE_RATE, Domain
from hstc_jax._solvers.arguments import checked_blocks, checked_link, checked_uplink
from hstc_jax._solvers.outage import hops
from hstc_jax._solvers.uplink import Uplink, link_shapes
from hstc_jax.sic import Receiver


def first_hop_outage(
    mean_snr: Values,
    rate: Values,
    *,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
) -> Float[Array, "*batch"]:
    r"""Compute the probability that the relay fails to decode some user, by Theorem 2(i).

    In the paper's model, with :math:`g = 2^R - 1`, λ = 1/`mean_snr` and B₀ = 0, it is

    .. math::
        1 - e^{-g B_K} \prod_{k=1}^{K} \frac{\lambda_k}{\lambda_k + g B_{k-1}}, \quad B_k = (1 + g)
        B_{k-1} + \lambda_k.

    Args:
        mean_snr: (..., K) the users' linear mean SNRs, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.

    Returns:
        (...) the probability.

    Example:
        >>> from hstc_jax import cdi
        >>> print(f"{cdi.first_hop_outage([100.0, 10.0], rate=0.5):.4f}")
        0.0841
    """
    model = rate_weights, receiver, user_fading
    return hops.total_outage(checked_uplink(mean_snr, rate, mask, model=model))


def second_hop_outage(
    fading: FadingLike,
    relay_power: Values,
    rate: Values,
    num_scheduled: Values,
    *,
    rate_weights: Values | None = None,
    num_blocks: int = 1,
) -> Float[Array, "*batch"]:
    r"""Compute the probability that the satellite link cannot carry K users, by Theorem 2(ii).

    .. math::
        \Pr\left(P_2 |h|^2 < 2^{K R} - 1\right)

    Over several blocks, the mean of their capacities must reach K·R, and the probability comes from
    a quadrature.

    Args:
        fading: the satellite link's fading distribution.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: (...) the number K of users. It may be an array.
        rate_weights: (..., users) factors of `rate`. The sum of the first K takes the place of K.
        num_blocks: the independent fading blocks that a codeword spans on each hop, a plain int.

    Returns:
        (...) the probability.

    Example:
        >>> from hstc_jax import cdi, channel
        >>> print(cdi.second_hop_outage(channel.HEAVY, 1000.0, 0.5, num_scheduled=[1, 4]).round(3))
        [0.003 0.023]
    """
    dtype = float_dtype(relay_power, rate, rate_weights, *jax.tree.leaves(fading))
    link = checked_link(fading, relay_power, dtype)
    if link is None:
        raise ValueError("second_hop_outage needs fading and relay_power")
    rate, count = real("rate", rate, dtype, OUTAGE_RATE), whole("num_scheduled", num_scheduled)
    if rate_weights is not None:
        count = hops.total_weight(*_first_weights(rate_weights, num_scheduled, dtype), count)
    batch_shape(rate=rate.shape, num_scheduled=count.shape, **link_shapes(link))
    failure, _ = hops.second_hop(link, rate, count, checked_blocks(num_blocks))
    return refuse_inaccurate(failure, num_blocks)


def _first_weights(rate_weights: Any, num_scheduled: Any, dtype: Any) -> tuple[Array, Array]:
    weights, count = per_user("rate_weights", rate_weights, dtype, None), numeric("", num_scheduled)
    size = weights.shape[-1]
    listed = Domain(f"no more than the {size} rate_weights", high=size, includes_high=True)
    check("num_scheduled", count, listed)
    used = np.arange(size).reshape(*[1] * count.ndim, size) < count[..., None]
    weights_of(rate_weights, weights, used)
    return weights, jnp.asarray(used)


def outage(
    mean_snr: Values,
    rate: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
) -> Float[Array, "*batch"]:
    r"""Compute the probability that either hop fails, by Theorem 2(iii).

    This is also the outage of the last user to be decoded. From `first_hop_outage` and
    `second_hop_outage`, it is

    .. math::
        1 - (1 - P_{\text{first}}) (1 - P_{\text{second}}).

    Args:
        mean_snr: (..., K) the users' linear mean SNRs, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.

    Returns:
        (...) the probability, which is differentiable in every numeric argument.

    Example:
        >>> from hstc_jax import cdi, channel
        >>> print(f"{cdi.outage([100.0, 10.0], 0.5, channel.HEAVY, relay_power=1000.0):.4f}")
        0.0913
    """
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    return _accurately(hops.total_outage, checked_uplink(mean_snr, rate, mask, link, model))


def log_success(
    mean_snr: Values,
    rate: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
) -> Float[Array, "*batch"]:
    """Compute log(1 − outage), whose gradient is still useful where the outage rounds to 1.

    Args:
        mean_snr: (..., K) the users' linear mean SNRs, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.

    Returns:
        (...) the natural logarithm of the probability that both hops succeed.

    Example:
        >>> from hstc_jax import cdi
        >>> print(f"{cdi.log_success([20.0, 5.0, 1.0], rate=6.0):.0f}")
        -13780
    """
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    return _accurately(hops.total_log_success, checked_uplink(mean_snr, rate, mask, link, model))


def user_outage(
    mean_snr: Values,
    rate: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
) -> Float[Array, "*batch users"]:
    """Compute each user's own outage probability.

    A user fails if it or an earlier user cannot be decoded under the interference of all later
    users, or if the second hop fails. The cost grows as K².

    Args:
        mean_snr: (..., K) the users' linear mean SNRs, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.

    Returns:
        (..., K) the probabilities, which are 0 for a masked entry.

    Example:
        >>> from hstc_jax import cdi
        >>> print(cdi.user_outage([100.0, 10.0], rate=0.5).round(2))
        [0.04 0.08]
    """
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    return _accurately(hops.outage_by_user, checked_uplink(mean_snr, rate, mask, link, model))


def outage_floor(
    mean_snr: Values,
    rate: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    mask: Values | None = None,
    rate_weights: Values | None = None,
    receiver: Receiver | None = None,
    user_fading: FadingLike | None = None,
) -> Float[Array, "*batch"]:
    """Compute the outage that remains as all users' powers grow without limit.

    The relay's power stays as it is. Interference, distortion and the estimation error grow with
    the users' powers, so only the ratios of the mean SNRs matter.

    Args:
        mean_snr: (..., K) the users' linear mean SNRs, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.
        rate_weights: factors of `rate` shaped like `mean_snr`, to give each user its own target.
        receiver: a `sic.Receiver` with the relay's imperfections, or None for a perfect one.
        user_fading: the users' fading, if not Rayleigh. Only `channel.Nakagami` with a whole m and
            a perfect receiver has a closed form.

    Returns:
        (...) the limit of `outage`.

    Example:
        >>> from hstc_jax import cdi
        >>> print(f"{cdi.outage_floor([100.0, 10.0], rate=0.5):.4f}")
        0.0398
    """
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    return _accurately(hops.noiseless_outage, checked_uplink(mean_snr, rate, mask, link, model))


def _accurately(function: jax.stages.Wrapped, uplink: Uplink) -> Array:
    return function(uplink) if uplink.link is None else refuse_inaccurate(function(uplink))
