"""Users in a cell round the relay: where they are, their shadowing, and how fast they move."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import Values, check, is_traced, sample_shape
from hstc_jax._core.batched import sampler
from hstc_jax._core.domains import Domain
from hstc_jax._core.elementary import divide
from hstc_jax.link._budget import on_the_ground
from hstc_jax.link._quantities import LIGHT_M_PER_SECOND, Quantities, checked, computed, where_valid

_WIDTH = Domain("0 or more", 0, includes_low=True)


def sample_distance_m(
    key: Array, inner_radius_m: Values, radius_m: Values, shape: int | Sequence[int] = ()
) -> Array:
    """Draw the distances of users who are spread evenly over a ring round the relay.

    The draws are differentiable in the radii.

    Args:
        key: a JAX random key.
        inner_radius_m: the ring's inner radius, in metres.
        radius_m: its outer radius, in metres.
        shape: the axes of independent draws, which go in front of the result's others.

    Returns:
        Distances in metres, whose shape is `shape` and then that of the radii.

    Example:
        >>> import jax
        >>> from hstc_jax import link
        >>> distance = link.sample_distance_m(jax.random.key(0), 10, 500, 1000)
        >>> print(distance.shape, 10 <= distance.min() < distance.max() <= 500)
        (1000,) True
    """
    given = {"radius_m": radius_m, "inner_radius_m": inner_radius_m}
    ring, each = checked(**given)
    if not is_traced(given):
        with jax.ensure_compile_time_eval():
            outer, inner = jnp.broadcast_arrays(*checked(**given)[0].values())
            check("(radius_m - inner_radius_m)", outer - inner, _WIDTH)
    return _sample_distance(key, ring, sample_shape(shape) + each)


@sampler
def _sample_distance(key: Array, ring: Quantities) -> Array:
    inner, outer = ring["inner_radius_m"], ring["radius_m"]
    share = jax.random.uniform(key, outer.shape, outer.dtype)
    distance = jnp.sqrt(inner * inner + share * (outer - inner) * (outer + inner))
    return where_valid(ring, jnp.where(inner <= outer, distance, jnp.nan))


def sample_path_loss_db(
    key: Array,
    distance_m: Values,
    frequency_ghz: Values,
    path_loss_exponent: Values,
    shadowing_db: Values,
    *,
    reference_m: Values = 1.0,
) -> Array:
    """Draw the path loss on the ground, with log-normal shadowing.

    The median is `path_loss_db`, and each entry of the result has its own independent shadowing.

    Args:
        key: a JAX random key.
        distance_m: the distance d from the user to the relay, in metres.
        frequency_ghz: the carrier frequency f, in GHz.
        path_loss_exponent: n, which is 2 in free space and about 2.7 to 3.5 in a town.
        shadowing_db: the standard deviation of the shadowing, in dB.
        reference_m: the reference distance d₀, in metres.

    Returns:
        Losses in dB, in the arguments' broadcast shape.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from hstc_jax import link
        >>> distance = jnp.full(10_000, 100.0)
        >>> loss = link.sample_path_loss_db(jax.random.key(0), distance, 2, 3, shadowing_db=8)
        >>> print(f"{loss.std():.0f}")
        8
    """
    paths, shape = checked(
        distance_m=distance_m,
        frequency_ghz=frequency_ghz,
        path_loss_exponent=path_loss_exponent,
        shadowing_db=shadowing_db,
        reference_m=reference_m,
    )
    return _sample_path_loss(key, paths, shape)


@sampler
def _sample_path_loss(key: Array, paths: Quantities) -> Array:
    median = on_the_ground(**{name: x for name, x in paths.items() if name != "shadowing_db"})
    shadow = paths["shadowing_db"] * jax.random.normal(key, median.shape, median.dtype)
    return where_valid(paths, median + shadow)


_NODES, _FAR, _TERMS = 16, 25.0, 16  # either form is good to 1e-14 at `_FAR`


def doppler_correlation(speed_m_s: Values, frequency_ghz: Values, delay_ms: Values) -> Array:
    r"""Compute how well a moving user's channel is still known after a delay.

    This is Clarke's model, in which the scatterers lie evenly round the user:

    .. math::
        \rho = J_0(2 \pi f_D \tau), \quad f_D = \frac{v f}{c}.

    Past 0.38 wavelengths of travel ρ swings about 0. Its sign changes no SNR's distribution.

    Args:
        speed_m_s: the user's speed v, in m/s.
        frequency_ghz: the carrier frequency f, in GHz.
        delay_ms: the delay τ between a report and its slot, in ms.

    Returns:
        The correlation ρ of the channel's coefficients, in the arguments' broadcast shape.

    Example:
        >>> from hstc_jax import link
        >>> print(f"{link.doppler_correlation(speed_m_s=3, frequency_ghz=2, delay_ms=2):.3f}")
        0.984
    """
    return computed(_clarke, speed_m_s, frequency_ghz, delay_ms)


def _clarke(speed_m_s: Array, frequency_ghz: Array, delay_ms: Array) -> Array:
    return _bessel_j0(speed_m_s * frequency_ghz * delay_ms * (math.tau * 1e6 / LIGHT_M_PER_SECOND))


def _bessel_j0(x: Array) -> Array:
    """JAX's own `bessel_jn` is NaN at 0 and wrong for large arguments."""
    near, far = jnp.where(x < _FAR, x, 0), jnp.where(x < _FAR, _FAR, x)
    # The mean of cos(x·sin θ) by the midpoint rule, written so that it cannot pass 1.
    halves = np.sin((np.arange(_NODES) + 0.5) * (math.pi / 2 / _NODES)) / 2
    phases = near[..., None] * jnp.asarray(halves, x.dtype).reshape((1,) * x.ndim + (-1,))
    integral = 1 - 2 * (jnp.sin(phases) ** 2).mean(-1)

    # Hankel's expansion, whose terms fall in turn to the cosine and the sine of x − π/4.
    inverse, term, parts = divide(1, far), jnp.ones_like(x), [jnp.zeros_like(x)] * 2
    for k in range(_TERMS):
        parts[k % 2] += term * (-1) ** (k // 2)
        term *= inverse * ((2 * k + 1) ** 2 / (8 * (k + 1)))
    cos, sin = jnp.cos(far), jnp.sin(far)
    expansion = (parts[0] * (cos + sin) + parts[1] * (sin - cos)) * jnp.sqrt(inverse / math.pi)
    return jnp.where(x < _FAR, integral, expansion)
