"""Shadowed-Rician fading between the relay and the satellite."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._arguments import (
    NON_NEGATIVE,
    NUMBER,
    POSITIVE,
    Domain,
    Values,
    batch_shape,
    check,
    float_dtype,
    is_traced,
    numeric,
    real,
    sample_shape,
)
from hstc_jax._blocks import block_size, flatten, map_blocks, unflatten
from hstc_jax._streams import Streams
from hstc_jax.channel._gamma import unit_gamma
from hstc_jax.channel._inversion import cdf_and_log_sf, log_density, shape_of
from hstc_jax.channel._rayleigh import unit_exponential

DOMAINS = {"b0": POSITIVE, "m": POSITIVE, "omega": NON_NEGATIVE}
ELEVATION = Domain("from 20 to 80 degrees, the range of the fit", 20, 80, True, True)

# Abdi, Lau, Alouini and Kaveh (2003): cubics in the elevation, highest power first.
_ELEVATION_FIT = (
    (-4.7943e-8, 5.5784e-6, -2.1344e-4, 3.2710e-2),
    (6.3739e-5, 5.8533e-4, -1.5973e-1, 3.5156),
    (1.4428e-5, -2.3798e-3, 1.2702e-1, -1.4864),
)
_NUMBERS_A_POINT = 512


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class ShadowedRician:
    """The distribution of the power gain |h|² = |√G + z|².

    The scattered part z is complex normal with power 2·`b0`. The line of sight's power G is gamma
    with shape `m` and mean `omega`. The parameters may be arrays, which broadcast. This is a
    pytree, so `jax.grad` with respect to it gives all three derivatives.

    A value that cannot be computed accurately raises `ValueError`, or is NaN under `jit`.
    """

    b0: Any
    m: Any
    omega: Any

    def __post_init__(self) -> None:
        for name, domain in DOMAINS.items():
            array = numeric(name, getattr(self, name))
            check(name, array, domain)
            if isinstance(getattr(self, name), Sequence):
                object.__setattr__(self, name, array)
        _ = self.shape

    def tree_flatten_with_keys(self) -> tuple[Any, None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in DOMAINS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        # Gradients and axis specifications take this form too, and must not be checked.
        fading = object.__new__(cls)
        vars(fading).update(zip(DOMAINS, leaves, strict=True))
        return fading

    @classmethod
    def from_elevation(cls, degrees: Values) -> Self:
        """The fit of Abdi, Lau, Alouini and Kaveh (2003), for elevations of 20° to 80°."""
        angle = real("degrees", degrees, float_dtype(degrees), ELEVATION)
        offset = jnp.where(ELEVATION.holds(angle), angle - 20, jnp.nan)
        # Ω's terms cancel to 1% of their size at 20°, so the cubics are expanded about it.
        cubics = (np.poly1d(cubic)(np.poly1d([1, 20])).coeffs for cubic in _ELEVATION_FIT)
        return cls(*(jnp.polyval(jnp.asarray(cubic, angle.dtype), offset) for cubic in cubics))

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters."""
        return batch_shape(**{name: np.shape(getattr(self, name)) for name in DOMAINS})

    @property
    def mean(self) -> Array:
        """E|h|² = 2·b0 + Ω."""
        b0, _, omega, valid = parameters(self, float_dtype(self.b0, self.m, self.omega))
        return jnp.where(valid, 2 * b0 + omega, jnp.nan)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `shape + self.shape`, differentiable in the parameters."""
        dtype = float_dtype(self.b0, self.m, self.omega)
        return _sample(key, self, sample_shape(shape) + self.shape, dtype)

    def log_pdf(self, x: Values) -> Array:
        """The log of the density at `x`."""
        return refuse_inaccurate(_log_pdf(self, self._points(x)))

    def cdf(self, x: Values) -> Array:
        """P(|h|² ≤ x), with full relative accuracy however small it is."""
        return refuse_inaccurate(tails(self, self._points(x))[0])

    def sf(self, x: Values) -> Array:
        """P(|h|² > x), with full relative accuracy however small it is."""
        return jnp.exp(refuse_inaccurate(tails(self, self._points(x))[1]))

    def _points(self, x: Values) -> Array:
        points = real("x", x, float_dtype(x, self.b0, self.m, self.omega), NUMBER)
        batch_shape(x=points.shape, fading=self.shape)
        return points


HEAVY = ShadowedRician(0.063, 0.739, 8.97e-4)
AVERAGE = ShadowedRician(0.126, 10.1, 0.835)
LIGHT = ShadowedRician(0.158, 19.4, 1.29)
PRESETS = {"heavy": HEAVY, "average": AVERAGE, "light": LIGHT}


def parameters(fading: ShadowedRician, dtype: Any) -> tuple[Array, Array, Array, Array]:
    """b0, m and Ω in one shape, with 1 in place of bad values, and where they are good."""
    b0, m, omega = jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in vars(fading).values()))
    valid = POSITIVE.holds(b0) & POSITIVE.holds(m) & NON_NEGATIVE.holds(omega)
    return jnp.where(valid, b0, 1), jnp.where(valid, m, 1), jnp.where(valid, omega, 1), valid


def refuse_inaccurate(values: Array) -> Array:
    if not is_traced(values) and np.isnan(values).any():
        raise ValueError(
            f"the shadowed-Rician distribution cannot be computed accurately in {values.dtype} "
            "here: m is too small, or omega/(2·b0) too large"
            + ("; use float64" if values.dtype == np.float32 else "")
        )
    return values


def _in_blocks(kernel: Any, fading: ShadowedRician, x: Array) -> Any:
    def on_block(x: Array, b0: Array, m: Array, omega: Array, valid: Array) -> Any:
        endless = jnp.isinf(x)
        y = jnp.where(endless | (x < 0), 0, x) / (2 * b0)
        y = jnp.where(endless & (x > 0), jnp.inf, y)
        values = kernel(y, shape_of(m, omega / (2 * b0)))
        return jax.tree.map(lambda value: jnp.where(valid, value, jnp.nan), values)

    batch = np.broadcast_shapes(x.shape, fading.shape)
    columns = (flatten(array, batch) for array in (x, *parameters(fading, x.dtype)))
    # Reverse mode recomputes a block, where it would otherwise store every node of every point.
    size = block_size(_NUMBERS_A_POINT)
    kernel_of_block = jax.checkpoint(on_block) if np.prod(batch) > size else on_block
    return unflatten(map_blocks(kernel_of_block, size, *columns), batch)


@jax.jit
def tails(fading: ShadowedRician, x: Array) -> tuple[Array, Array]:
    """The CDF, and the log of the survival function."""
    return _in_blocks(cdf_and_log_sf, fading, x)


@jax.jit
def _log_pdf(fading: ShadowedRician, x: Array) -> Array:
    density = _in_blocks(log_density, fading, x)
    scale = jnp.broadcast_to(2 * parameters(fading, x.dtype)[0], density.shape)
    return density - jnp.log(scale) + jnp.broadcast_to(jnp.where(x < 0, -jnp.inf, 0), scale.shape)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sample(key: Array, fading: ShadowedRician, shape: tuple[int, ...], dtype: Any) -> Array:
    b0, m, omega, valid = (jnp.broadcast_to(x, shape) for x in parameters(fading, dtype))
    streams = Streams(key)
    direct_power = omega / m * unit_gamma(streams, 2, m, shape)
    # The square root has no derivative at 0, where the power passes through in its place.
    present = direct_power > 0
    direct = jnp.where(present, jnp.sqrt(jnp.where(present, direct_power, 1)), 0)
    scattered = jnp.sqrt(2 * b0 * unit_exponential(streams[0], shape, b0))
    half_angle = jax.random.uniform(streams[1], shape, dtype) * (np.pi / 2)
    # This form of the cosine rule does not cancel in a deep fade.
    gain = (direct - scattered) ** 2 + 4 * direct * scattered * jnp.sin(half_angle) ** 2
    return jnp.where(valid, gain + jnp.where(present, 0, direct_power), jnp.nan)
