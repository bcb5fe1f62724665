"""Importance sampling for steady users, who fail only beside rare, strong interference.

User k fails if S_k < g·(noise + I), where I = Σ_j c_j·S_j. For any φ ≥ 0, Chernoff's bound on that
probability is C = E exp(φ·(noise + I − S_k/g)). Draw the interferers from their distributions times
exp(φ·I), and weigh each trial back: its term F_k(t_k) is then never above C. At the φ that makes C
least, C is within a small factor of the truth, so the relative error is bounded however rare the
failure is. Our distributions stay in their family under such a tilt.

One draw serves all users. It takes user k's tilt with a probability in proportion to C_k, and is
weighed against that whole mixture, as in Owen, Maximov and Chertkov (2019).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.bisection import bisected
from hstc_jax._core.elementary import divide, exp, log, log_sum_exp
from hstc_jax._core.shannon import interference
from hstc_jax._core.streams import SPARE_STREAM, Streams, unit_exponential
from hstc_jax._fading.gain import Gain, usable_gain
from hstc_jax._solvers.uplink import Uplink

# In nats. Plain draws serve a tilt that is nearer to them than this, as Rayleigh users' always is.
_LEAST_DIVERGENCE = 0.4
_BISECTIONS = 18


class Mixture(NamedTuple):
    """For each user, whether its term `is_tilted`, by what φ, log E exp(φ·I), and how often."""

    is_tilted: Array
    tilt: Array
    log_mgf: Array
    log_share: Array
    gain: Gain
    present: Array
    residual: Array
    distortion: Array


def gain_of(uplink: Uplink) -> Gain:
    """The distributions of the users' SNRs, with NaN for a bad one."""
    if uplink.users is None:
        return Gain(0.5 * uplink.means)
    gain, valid = usable_gain(uplink.users)
    return gain.with_mean(jnp.where(valid, uplink.means, jnp.nan))


def bisect_in_log(is_too_small: Callable[[Array], Array], most: Array) -> Array:
    """A root from 2e-9 times `most` up to `most`, rounded down."""
    ends = jnp.full_like(most, -20), jnp.zeros_like(most)
    return most * jnp.exp(bisected(lambda x: is_too_small(most * jnp.exp(x)), *ends, _BISECTIONS))


def best_tilt(gain: Gain, direction: Array, noise: Array) -> Array:
    """The φ of the least Chernoff bound on noise + Σ direction·S > 0. One direction is negative."""

    def bound_falls(tilt: Array) -> Array:
        return noise + (direction * gain.tilted(tilt * direction)[0].mean).sum() < 0

    # Past the first, the bound rises whatever the interference; past the second, it is infinite.
    by_noise = jnp.where(direction < 0, gain.mean / (2 * gain.b0), 0).sum() / noise
    by_tails = 1 / jnp.maximum(direction * gain.tail_length, 0).max()
    return bisect_in_log(bound_falls, jnp.minimum(by_noise, by_tails))


def _coupling(user: Array, present: Array, residual: Array, distortion: Array) -> Array:
    """The share c_j of each user's power that this `user` hears."""
    place = jnp.arange(len(present), dtype=jnp.int32)
    share = distortion + jnp.where(place > user, 1, residual)
    return jnp.where(present & (place != user), share, 0)


def mixture_for(
    gain: Gain, present: Array, sinr: Array, noise: Array, residual: Array, distortion: Array
) -> Mixture:
    """For one uplink, whose users need these SINRs."""
    users = jnp.arange(len(present), dtype=jnp.int32)

    def tilt_for(user: Array) -> tuple[Array, ...]:
        coupling = _coupling(user, present, residual, distortion)
        direction = jnp.where(users == user, -divide(1, jnp.where(sinr > 0, sinr, 1)), coupling)
        tilt = best_tilt(gain, direction, noise)
        tilted, log_mgfs = gain.tilted(tilt * direction)
        log_mgf, log_bound = jnp.where(users == user, 0, log_mgfs).sum(), log_mgfs.sum()
        divergence = tilt * (coupling * tilted.mean).sum() - log_mgf
        is_tilted = (divergence > _LEAST_DIVERGENCE) & (sinr[user] > 0) & jnp.isfinite(log_bound)
        return is_tilted, tilt, log_mgf, tilt * noise + log_bound

    is_tilted, *found = lax.map(tilt_for, users)
    tilt, log_mgf, log_bound = (jnp.where(is_tilted, x, 0) for x in found)
    log_bound = jnp.where(is_tilted | ~is_tilted.any(), log_bound, -jnp.inf)
    log_share = log_bound - log_sum_exp(log_bound)
    return Mixture(is_tilted, tilt, log_mgf, log_share, gain, present, residual, distortion)


def draw_mixture(key: Array, mixture: Mixture, trials: int) -> tuple[Array, Array]:
    """SNRs of shape (trials, users), and each trial's weight."""
    _, tilt, log_mgf, log_share, gain, present, residual, distortion = mixture
    # The first of independent exponential clocks to ring is each with its share.
    clocks = unit_exponential(Streams(key)[SPARE_STREAM], (trials, len(tilt)), tilt)
    user = lax.argmin(log(clocks) - log_share[None], 1, jnp.int32)
    tilted = jax.vmap(lambda k: gain.tilted(tilt[k] * _coupling(k, *mixture[-3:]))[0])(user)
    snr = jnp.where(present, tilted.draw(key), 0)
    log_ratio = tilt[None] * interference(snr, residual, distortion) - log_mgf[None]
    return snr, exp(-log_sum_exp(log_share[None] + log_ratio))
