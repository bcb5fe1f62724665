"""Users dropped round the relay, and the shadowing between them and it."""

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
    """How far from the relay users are, if they are spread evenly over the area of a ring.

    The draws have `shape` and then that of the radii, in which they are differentiable.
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
    """`path_loss_db` with log-normal shadowing, drawn apart for each entry of the result.

    `shadowing_db` is its standard deviation, and its median is 0 dB.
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
