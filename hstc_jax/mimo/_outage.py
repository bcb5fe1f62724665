"""The outage with several antennas: exact under zero forcing, and estimated under MMSE-SIC."""

from __future__ import annotations

import jax
from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, is_traced, real, whole
from hstc_jax._core.distributions import FadingLike, refuse_inaccurate
from hstc_jax._core.domains import ANTENNA_CORRELATION, RATE
from hstc_jax._core.estimates import Estimate
from hstc_jax._core.trials import checked_trials
from hstc_jax._model.antennas import checked_antennas
from hstc_jax._solvers.arguments import checked_uplink
from hstc_jax._solvers.estimate.mmse import mmse_estimate
from hstc_jax._solvers.outage.zero_forcing import nulled_outage
from hstc_jax.mimo._sinr import refuse_too_many


def zero_forcing_outage(
    mean_snr: Values,
    rate: Values,
    antennas: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    mask: Values | None = None,
) -> Float[Array, "*batch"]:
    """Compute the exact probability that either hop fails under zero forcing with SIC.

    The users have Rayleigh fading, and the antennas are independent. The k-th user's SINR then has
    a gamma distribution of shape L − K + k and scale `mean_snr`, independent of the others.
    MMSE-SIC never fails where this succeeds, so this bounds its outage from above.

    Args:
        mean_snr: (..., K) each user's linear mean SNR at one antenna, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        antennas: (...) the number L of the relay's antennas, which is K or more.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        mask: (..., K) false for users who are absent.

    Returns:
        (...) the probability.

    Example:
        >>> from hstc_jax import mimo
        >>> print(mimo.zero_forcing_outage([100.0, 10.0], 1.0, antennas=[2, 3]).round(4))
        [0.0146 0.0002]
    """
    uplink = checked_uplink(mean_snr, rate, mask, (fading, relay_power), rates=RATE)
    with jax.ensure_compile_time_eval():
        count = whole("antennas", antennas, 1)
        batch_shape(mean_snr=uplink.batch, antennas=count.shape)
        if not is_traced(uplink.mask, count):
            refuse_too_many(uplink.num_users if uplink.mask is None else uplink.num_present, count)
    return refuse_inaccurate(nulled_outage(uplink, count))


def estimate_outage(
    key: Array,
    mean_snr: Values,
    rate: Values,
    antennas: int,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    trials: int,
    correlation: Values = 0.0,
    mask: Values | None = None,
) -> Estimate:
    """Estimate the probability that either hop fails under MMSE-SIC, for Rayleigh users.

    It takes any number of users. Importance sampling makes the estimate unbiased, with a relative
    error that hardly depends on how rare the outage is. The second hop is exact. The gradient in
    every argument is unbiased too, and a second derivative is refused. A batch shares its draws.

    Args:
        key: a JAX random key.
        mean_snr: (..., K) each user's linear mean SNR at one antenna, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        antennas: the number L of the relay's antennas, a plain int.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        trials: the number of Monte Carlo trials, a plain int. Memory does not grow with it.
        correlation: (...) the correlation of neighbouring antennas, as in `sample_channel`.
        mask: booleans shaped like `mean_snr`, and false for entries that are absent.

    Returns:
        An `Estimate` of shape (...).

    Example:
        >>> import jax
        >>> from hstc_jax import mimo
        >>> found = mimo.estimate_outage(jax.random.key(0), [100.0, 10.0], 1.0, 2, trials=10_000)
        >>> print(f"{found.estimate:.3f}")
        0.006
    """
    uplink = checked_uplink(mean_snr, rate, mask, (fading, relay_power), rates=RATE)
    correlation = real("correlation", correlation, uplink.rate.dtype, ANTENNA_CORRELATION)
    antennas, trials = checked_antennas("antennas", antennas), checked_trials(trials, 2)
    found = mmse_estimate(key, uplink, correlation, antennas, trials)
    refuse_inaccurate(found.estimate)
    return found
