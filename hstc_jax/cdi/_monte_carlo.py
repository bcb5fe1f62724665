"""The outage by Monte Carlo: an estimate however rare it is, and a plain simulation."""

from __future__ import annotations

from jax import Array

from hstc_jax._core.arguments import Values
from hstc_jax._core.distributions import FadingLike, refuse_inaccurate
from hstc_jax._core.estimates import Estimate
from hstc_jax._core.trials import checked_trials
from hstc_jax._model import simulation
from hstc_jax._model.simulation import Simulation
from hstc_jax._solvers.arguments import checked_uplink
from hstc_jax._solvers.estimate.conditional import conditional_estimate
from hstc_jax._solvers.uplink import as_model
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
    derivative is refused. A batch shares its draws, so a curve comes out smooth.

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
    uplink = checked_uplink(mean_snr, rate, mask, link, model, "estimate", num_blocks)
    if uplink.blocks.count > 1 and receiver is not None:
        raise ValueError("with a receiver, num_blocks must be 1; cdi.simulate takes both")
    found = conditional_estimate(key, uplink, checked_trials(trials, 2))
    refuse_inaccurate(found.estimate, num_blocks)
    return found


def simulate(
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
    decoding: str = "in_order",
    num_blocks: int = 1,
) -> Simulation:
    """Draw both hops' channels, decode user by user, and count the failures.

    This is plain Monte Carlo, and an independent check on `outage`. The relay's codeword carries
    all the messages together. For a rare outage, `estimate_outage` needs far fewer trials.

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
        decoding: how the relay orders the users, by one of the names that `system.Relay` takes.
        num_blocks: the independent fading blocks that a codeword spans on each hop, a plain int. It
            needs its rate in the mean, and "strongest_first" goes by a user's total SNR.

    Returns:
        A `Simulation`.

    Example:
        >>> import jax
        >>> from hstc_jax import cdi
        >>> found = cdi.simulate(jax.random.key(0), [100.0, 10.0], rate=0.5, trials=100_000)
        >>> print(f"{found.outage.estimate:.2f}")
        0.08
    """
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    uplink = checked_uplink(mean_snr, rate, mask, link, model, "simulation", num_blocks)
    paths = (as_model(uplink, decoding),)
    return simulation.simulate(paths, uplink.mask, key, trials)
