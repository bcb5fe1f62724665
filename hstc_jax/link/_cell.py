"""Users dropped round the relay, and the shadowing between them and it."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._core.arguments import Values, check, sample_shape
from hstc_jax._core.conversion import is_traced
from hstc_jax._core.domains import Domain
from hstc_jax._core.kernels import sampler
from hstc_jax.link._losses import on_the_ground
from hstc_jax.link._quantities import Quantities, checked, shape_of, where_valid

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
    ring = checked(**given)
    shape = sample_shape(shape) + shape_of(ring)
    if not is_traced(given):
        with jax.ensure_compile_time_eval():
            outer, inner = jnp.broadcast_arrays(*checked(**given).values())
            check("(radius_m - inner_radius_m)", outer - inner, _WIDTH)
    return _sample_distance(key, ring, shape)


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
    paths = checked(
        distance_m=distance_m,
        frequency_ghz=frequency_ghz,
        path_loss_exponent=path_loss_exponent,
        shadowing_db=shadowing_db,
        reference_m=reference_m,
    )
    return _sample_path_loss(key, paths, shape_of(paths))


@sampler
def _sample_path_loss(key: Array, paths: Quantities) -> Array:
    median = on_the_ground(**{name: x for name, x in paths.items() if name != "shadowing_db"})
    shadow = paths["shadowing_db"] * jax.random.normal(key, median.shape, median.dtype)
    return where_valid(paths, median + shadow)
