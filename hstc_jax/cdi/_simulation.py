"""Monte Carlo outage from the SINR recursions themselves, as a check on Theorem 2."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax import sic
from hstc_jax._core.arguments import Values
from hstc_jax._core.batched import SHARED, STATIC, batched_jit, by_compiler
from hstc_jax._core.distributions import FadingLike
from hstc_jax._core.domains import DECODINGS
from hstc_jax._core.orders import as_order
from hstc_jax._core.text import unknown
from hstc_jax._core.trials import checked_trials
from hstc_jax._model.links import DecodeForward
from hstc_jax._model.parts import Model, Relay, Users
from hstc_jax._model.simulation import Simulation, checked_counts, simulated
from hstc_jax.cdi._uplink import UPLINK_NDIM, Uplink, checked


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
    receiver: sic.Receiver | None = None,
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
    trials = checked_trials(trials)
    if decoding not in DECODINGS:
        raise unknown("decoding", str(decoding), DECODINGS)
    link, model = (fading, relay_power), (rate_weights, receiver, user_fading)
    uplink = checked(
        mean_snr,
        rate,
        mask,
        link,
        model,
        link_method="sample",
        user_methods=("sample", "mean"),
        num_blocks=num_blocks,
    )
    return checked_counts(_simulate(key, lax.stop_gradient(uplink), trials, decoding), uplink)


@batched_jit(core_ndim=(SHARED, UPLINK_NDIM, STATIC, STATIC), spread=by_compiler)
def _simulate(key: Array, uplink: Uplink, trials: int, decoding: str) -> Simulation:
    model, user = as_model(uplink, decoding)
    return simulated(key, (model,), user, trials, model.num_users)


def as_model(uplink: Uplink, decoding: str = "in_order") -> tuple[Model, Array | None]:
    """Also each user's index, which is -1 if it is masked out."""
    means, weights, user = uplink.mean_snr, uplink.weights, None
    if (mask := uplink.mask) is not None:
        means, user = jnp.where(mask, means, 1), as_order(mask)
        weights = None if weights is None else jnp.where(mask, uplink.used_weights(), 1)
    model = Model(
        Users(means, uplink.rate, rate_weights=weights, fading=uplink.users),
        Relay(receiver=uplink.receiver, decoding=decoding),
        None if uplink.link is None else DecodeForward(*uplink.link),
        num_blocks=1 if uplink.blocks is None else uplink.blocks.count,
    )
    return model, user
