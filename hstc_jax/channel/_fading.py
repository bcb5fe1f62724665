"""Nakagami, Rician and shadowed-Rician fading, and the methods that they share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import (
    Values,
    batch_shape,
    check,
    float_dtype,
    is_traced,
    real,
    sample_shape,
    whole,
)
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.distributions import Distribution, refuse_inaccurate
from hstc_jax._core.domains import (
    DOMAINS,
    ELEVATION,
    NAKAGAMI_M,
    NUMBER,
    POSITIVE,
    RICIAN_K,
    Domain,
)
from hstc_jax._core.elementary import divide, exp
from hstc_jax._fading.gain import Gain, draw_gain, log_pdf_of, mean_gain, tails

ANTENNAS = Domain("1 or more, and finite", 1, includes_low=True)


class Fading(Distribution):
    """The distribution of a power gain |h|². A subclass gives its fields and `_gain`."""

    def _gain(self) -> Gain:
        """Called on fields that are arrays of one shape and in their domains."""
        raise NotImplementedError

    def _of_branches(self, antennas: Any, *fields: Any) -> "Fading":
        raise NotImplementedError

    def combined(self, antennas: Values) -> "Fading":
        """Return the distribution of the summed gain of several independent antennas.

        This is the gain under maximum-ratio combining (MRC) or transmission (MRT).

        Args:
            antennas: the number of branches, 1 or more. It may be an array of ints.

        Returns:
            A distribution with the same methods, and `antennas` times the mean.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.Nakagami(2).combined(4).mean:.1f}")
            4.0
        """
        count, fields = whole("antennas", antennas, 1), self._aligned()._fields().values()
        shape = batch_shape(fading=self.shape, antennas=count.shape)
        if not is_traced(antennas) and not count.shape:
            return self._of_branches(float(np.asarray(antennas)), *fields)
        given = (count.astype(float_dtype(*fields)), *fields)
        return self._of_branches(
            *(x if np.isscalar(x) else jnp.broadcast_to(x, shape) for x in given)
        )

    @property
    def mean(self) -> Array:
        """The mean power gain, `E|h|²`, in the shape of the parameters."""
        return mean_gain(self._checked())

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw power gains. The draws are exact, and differentiable in the parameters.

        Args:
            key: a JAX random key.
            shape: the axes of independent draws, which go in front of the result's others.

        Returns:
            Linear gains, of shape `shape + self.shape`.

        Example:
            >>> import jax
            >>> from hstc_jax import channel
            >>> channel.AVERAGE.sample(jax.random.key(0), 5).shape
            (5,)
        """
        return draw_gain(key, self._checked(), sample_shape(shape) + self.shape)

    def log_pdf(self, x: Values) -> Array:
        """Compute the natural logarithm of the probability density of the power gain.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The log density, in the broadcast shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.Nakagami(1).log_pdf(2.0):.2f}")
            -2.00
        """
        return refuse_inaccurate(log_pdf_of(*self._at(x)))

    def cdf(self, x: Values) -> Array:
        """Compute the probability that the power gain is `x` or less.

        It keeps its relative accuracy however small it is.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The probabilities, in the broadcast shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.AVERAGE.cdf(0.1):.4f}")
            0.0289
        """
        return refuse_inaccurate(tails(*self._at(x))[0])

    def sf(self, x: Values) -> Array:
        """Compute the probability that the power gain is above `x`, the survival function.

        It keeps its relative accuracy however small it is, which `1 - cdf(x)` does not.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The probabilities, in the broadcast shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.AVERAGE.sf(10.0):.1e}")
            3.7e-09
        """
        return exp(refuse_inaccurate(tails(*self._at(x))[1]))

    def cdf_and_log_sf(self, x: Values) -> tuple[Array, Array]:
        """Compute `cdf(x)` and the logarithm of `sf(x)`, for the cost of one of them.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The two arrays, each in the broadcast shape. The logarithm never underflows.

        Example:
            >>> from hstc_jax import channel
            >>> cdf, log_sf = channel.AVERAGE.cdf_and_log_sf(100.0)
            >>> print(f"{cdf:.1f} {log_sf:.0f}")
            1.0 -272
        """
        cdf, log_sf = tails(*self._at(x))
        return refuse_inaccurate(cdf), refuse_inaccurate(log_sf)

    def _checked(self, *others: Any) -> "Fading":
        return self._in(float_dtype(*others, *jax.tree.leaves(self)))

    def _at(self, x: Values) -> tuple["Fading", Array]:
        points = real("x", x, float_dtype(x, *jax.tree.leaves(self)), NUMBER)
        batch_shape(x=points.shape, fading=self.shape)
        return self._checked(points), points


@dataclass(frozen=True)
class Nakagami(Fading):
    r"""Nakagami-m fading, whose power gain has a gamma distribution.

    .. math::
        f(x) = \left(\frac{m}{\Omega}\right)^m \frac{x^{m-1}}{\Gamma(m)} e^{-m x / \Omega}

    The parameters may be arrays, which broadcast. This is a pytree, so `jax.grad` gives the
    derivative in each.

    Args:
        m: the shape, 0.5 or more. 1 is Rayleigh fading, and a larger m fades less.
        omega: Ω, the linear mean power gain.

    Example:
        >>> from hstc_jax import channel
        >>> print(f"{channel.Nakagami(m=1).cdf(1.0):.3f}")  # 1 − 1/e
        0.632
    """

    m: Any
    omega: Any = 1.0

    _DOMAINS = {"m": NAKAGAMI_M, "omega": POSITIVE}  # noqa: RUF012

    def _gain(self) -> Gain:
        return Gain(divide(self.omega, 2 * self.m), order=self.m)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        m, omega = fields
        if is_traced(m, antennas):  # the product would bring a bad m into range
            antennas = antennas * jnp.where(NAKAGAMI_M.holds(m), 1, jnp.nan)
        else:
            check("m", np.asarray(m), NAKAGAMI_M)
        return Nakagami(m * antennas, omega * antennas)


_FIELDS = {"k": RICIAN_K, "omega": POSITIVE}


def _one_branch(k: Array, omega: Array) -> Gain:
    scattered = divide(omega, 1 + k)
    return Gain(0.5 * scattered, omega=k * scattered)


@dataclass(frozen=True)
class Rician(Fading):
    """Rician fading: a steady line of sight, and Rayleigh scatter beside it.

    The parameters may be arrays, which broadcast. This is a pytree, so `jax.grad` gives the
    derivative in each.

    Args:
        k: the linear ratio of the line of sight's power to the scatter's. 0 is Rayleigh fading.
        omega: the linear mean power gain of both parts together.

    Example:
        >>> from hstc_jax import channel
        >>> print(f"{channel.Rician(k=3).cdf(0.1):.4f}")
        0.0276
    """

    k: Any
    omega: Any = 1.0

    _DOMAINS = _FIELDS

    def _gain(self) -> Gain:
        return _one_branch(self.k, self.omega)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        return CombinedRician(fields[0], fields[1], antennas)


@dataclass(frozen=True)
class CombinedRician(Fading):
    """What `Rician.combined` returns. `k` and `omega` are one branch's."""

    k: Any
    omega: Any
    antennas: Any

    _DOMAINS = _FIELDS | {"antennas": ANTENNAS}

    def _gain(self) -> Gain:
        return _one_branch(self.k, self.omega).combined(self.antennas)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        return CombinedRician(fields[0], fields[1], fields[2] * antennas)


# Abdi, Lau, Alouini and Kaveh (2003): cubics in the elevation, highest power first.
_ELEVATION_FIT = (
    (-4.7943e-8, 5.5784e-6, -2.1344e-4, 3.2710e-2),
    (6.3739e-5, 5.8533e-4, -1.5973e-1, 3.5156),
    (1.4428e-5, -2.3798e-3, 1.2702e-1, -1.4864),
)


@dataclass(frozen=True)
class ShadowedRician(Fading):
    r"""Shadowed-Rician fading, the usual model of a land-to-satellite link.

    The power gain is `|√G + z|²`. The scatter z is complex normal, and the power G of the line of
    sight has a gamma distribution. Abdi, Lau, Alouini and Kaveh (2003) give its density:

    .. math::
        f(x) = \frac{e^{-x / (2 b_0)}}{2 b_0} \left(\frac{2 b_0 m}{2 b_0 m + \Omega}\right)^m
        {}_1F_1\left(m; 1; \frac{\Omega x}{2 b_0 (2 b_0 m + \Omega)}\right).

    The mean is 2·b0 + Ω. The parameters may be arrays, which broadcast. This is a pytree, so
    `jax.grad` gives the derivative in each. A value that cannot be computed accurately raises
    `ValueError`, or is NaN under `jit`.

    Args:
        b0: half the linear mean power of the scatter.
        m: the shape of G, above 0. A larger m is a steadier line of sight.
        omega: Ω, the linear mean power of the line of sight.

    Example:
        >>> from hstc_jax import channel
        >>> print(f"{channel.ShadowedRician(b0=0.126, m=10.1, omega=0.835).mean:.3f}")
        1.087
    """

    b0: Any
    m: Any
    omega: Any

    _DOMAINS = DOMAINS

    @classmethod
    def from_elevation(cls, degrees: Values) -> Self:
        """Return the shadowing at an elevation, by the fit of Abdi and others (2003).

        Args:
            degrees: the satellite's elevation, from 20° to 80°, of any shape.

        Returns:
            A `ShadowedRician` whose parameters have that shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.ShadowedRician.from_elevation(40).mean:.2f}")
            0.77
        """
        return cls(*_at_elevation(real("degrees", degrees, float_dtype(degrees), ELEVATION)))

    def _gain(self) -> Gain:
        return Gain(self.b0, self.m, self.omega)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        return CombinedShadowedRician(fields[0], fields[1], fields[2], antennas)


@dataclass(frozen=True)
class CombinedShadowedRician(Fading):
    """What `ShadowedRician.combined` returns. The first three fields are one branch's."""

    b0: Any
    m: Any
    omega: Any
    antennas: Any

    _DOMAINS = DOMAINS | {"antennas": ANTENNAS}

    def _gain(self) -> Gain:
        return Gain(self.b0, self.m, self.omega).combined(self.antennas)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        return CombinedShadowedRician(fields[0], fields[1], fields[2], fields[3] * antennas)


HEAVY = ShadowedRician(0.063, 0.739, 8.97e-4)
AVERAGE = ShadowedRician(0.126, 10.1, 0.835)
LIGHT = ShadowedRician(0.158, 19.4, 1.29)


@batched_jit(core_ndim=(0,))
def _at_elevation(angle: Array) -> list[Array]:
    offset = jnp.where(ELEVATION.holds(angle), angle - 20, jnp.nan)
    # Ω's terms cancel to 1% of their size at 20°, so the cubics are expanded about it.
    cubics = (np.poly1d(cubic)(np.poly1d([1, 20])).coeffs for cubic in _ELEVATION_FIT)
    return [jnp.polyval(jnp.asarray(cubic, angle.dtype), offset) for cubic in cubics]
