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

from hstc_jax._core.compiler import each_apart
from hstc_jax._core.elementary import divide
from hstc_jax.mimo._columns import of_each, over_first_axis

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

        def own(part: Array, user: Array, where: Array) -> Array:
            return jnp.where(where[None, None], of_each(part, user[None]), 0)

        return Vectors(*(each_apart(own, x, user, where) for x in self))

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
    mirror, shrink = each_apart(functools.partial(_mirror, nulled=nulled), joining)
    return each_apart(_moved, vectors, mirror, each_apart(_along, mirror, vectors), shrink)


def _first(like: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, (len(like), *[1] * (like.ndim - 1)), 0) == 0


def _mirror(joining: Vectors, nulled: bool) -> tuple[Vectors, Array]:
    """Householder's: the unit vector ± e₁, with the sign that does not cancel."""
    power = joining.power
    present = power >= jnp.finfo(power.dtype).tiny
    scale = lax.rsqrt(jnp.where(present, power, 1))[None]
    sign = jnp.where(joining.real[:1] < 0, -scale, scale)
    # An absent user stands for e₁, which only flips a sign.
    axis = jnp.where(_first(joining.real), 2 - present.astype(power.dtype)[None], 0)
    mirror = Vectors(joining.real * sign + axis, joining.imag * sign)
    shrink = (~present).astype(power.dtype) if nulled else lax.rsqrt(1 + power)
    return mirror, jnp.where(_first(joining.real), shrink[None], 1)


def _along(mirror: Vectors, vectors: Vectors) -> tuple[Array, Array]:
    real, imag = mirror.real[0], mirror.imag[0]
    size, (a, b) = divide(1, real * real + imag * imag), mirror.inner(vectors)
    return (a * real + b * imag) * size, (b * real - a * imag) * size


def _moved(vectors: Vectors, mirror: Vectors, along: tuple[Array, Array], shrink: Array) -> Vectors:
    moves = zip(vectors, mirror.times(*along), strict=True)
    return Vectors(*((old - move) * shrink for old, move in moves))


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
