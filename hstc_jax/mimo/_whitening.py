"""The one step that all of this package is built on: a user becomes interference for the others.

Vectors are kept in coordinates where noise and interference are white, so a user's MMSE SINR is its
squared length. When user u joins the interference, a reflection turns it onto the first axis, and
that axis shrinks by √(1 + SINR_u). This updates a square root of the covariance and never an
inverse, and the shrinking subtracts nothing, so float32 bears a wide spread of powers.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide

_WRITTEN_OUT = 16  # a CPU fuses and vectorises a short sum only if it is written out


def over_first_axis(operation: jnp.ufunc, values: Array) -> Array:
    if len(values) > _WRITTEN_OUT:
        return operation.reduce(values, 0)
    return functools.reduce(operation, values)


_sum = functools.partial(over_first_axis, jnp.add)


class Vectors(NamedTuple):
    """Antennas are on the first axis and users on the second. Draws follow, to be vectorised."""

    real: Array
    imag: Array

    @classmethod
    def of(cls, parts: Array) -> "Vectors":
        """From (..., users, antennas, 2)."""
        return cls(*jnp.moveaxis(parts, (-1, -2, -3), (0, 1, 2)))

    @property
    def power(self) -> Array:
        return _sum(self.real * self.real + self.imag * self.imag)

    def pick(self, user: Array, where: Array) -> "Vectors":
        """Each draw's own `user`, on an axis of 1; zeros unless `where`."""

        def own(part: Array) -> Array:
            taken = jnp.take_along_axis(part, user[None, None], 1, mode="promise_in_bounds")
            return jnp.where(where[None, None], taken, 0)

        return Vectors(*map(own, self))

    def at(self, user: Array) -> "Vectors":
        """The same `user` of every draw."""
        return Vectors(*(lax.dynamic_index_in_dim(part, user, 1) for part in self))

    def times(self, real: Array, imag: Array) -> "Vectors":
        """With a complex factor that has no axis for the antennas."""
        real, imag = real[None], imag[None]
        return Vectors(self.real * real - self.imag * imag, self.real * imag + self.imag * real)

    def inner(self, other: "Vectors") -> tuple[Array, Array]:
        """selfᴴ·other."""
        real = _sum(self.real * other.real + self.imag * other.imag)
        return real, _sum(self.real * other.imag - self.imag * other.real)


def whitened(vectors: Vectors, joining: Vectors, *, nulled: bool = False) -> Vectors:
    """The `vectors` once one more interferes. Zero forcing has its direction `nulled` instead."""
    power = joining.power
    present = power >= jnp.finfo(power.dtype).tiny
    first = lax.broadcasted_iota(jnp.int32, joining.real.shape, 0) == 0
    scale = jnp.where(present, lax.rsqrt(jnp.where(present, power, 1)), 0)[None]
    unit = Vectors(jnp.where(first & ~present[None], 1, joining.real * scale), joining.imag * scale)
    along = unit.inner(vectors)

    # Householder's reflection in the vector unit ± e₁, with the sign that does not cancel.
    sign = jnp.where(unit.real[0] < 0, -1, jnp.ones_like(power))
    real, imag = 1 + sign * unit.real[0], sign * unit.imag[0]
    size = divide(1, real * real + imag * imag)
    real, imag = real * size, imag * size
    a, b = along[0] + sign * vectors.real[0], along[1] + sign * vectors.imag[0]
    mirrored = unit.times(a * real + b * imag, b * real - a * imag)

    shrink = (~present).astype(power.dtype) if nulled else lax.rsqrt(1 + power)
    parts = zip(along, vectors, mirrored, strict=True)
    return Vectors(*(jnp.where(first, (x * shrink)[None], old - move) for x, old, move in parts))


def smoothly_whitened(vectors: Vectors, joining: Vectors) -> Vectors:
    """`whitened`, with derivatives at a user of 0 too. A weak one needs no reflection."""
    power = joining.power
    root = jnp.sqrt(1 + power)
    factor = divide(1, root * (1 + root))
    along = joining.times(*(factor * x for x in joining.inner(vectors)))
    weak = (power < 1)[None]
    reflected = whitened(vectors, jax.tree.map(lambda x: jnp.where(weak, 0, x), joining))
    parts = zip(vectors, along, reflected, strict=True)
    return Vectors(*(jnp.where(weak, old - move, new) for old, move, new in parts))


def least(values: Array) -> tuple[Array, Array]:
    """The first index of the least along the first axis, and that value."""
    value = over_first_axis(jnp.minimum, values)
    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    first = jnp.where(values == value[None], index, len(values) - 1)
    return over_first_axis(jnp.minimum, first), value
