"""The one step behind all SINRs with antennas: a user becomes interference for the others.

Vectors are kept in coordinates where noise and interference are white, so a user's MMSE SINR is its
squared length. When user u joins the interference, a reflection turns it onto an axis, and that
axis shrinks by √(1 + SINR_u). This updates a square root of the covariance and never an inverse,
and the shrinking subtracts nothing. The axis is the one nearest to u, so that no rounding of a
strong user falls on an axis that has shrunk. So float32 tolerates a wide spread of powers.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide
from hstc_jax._core.rows import first_true, lowest, materialised, of_each, over_first_axis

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

        return Vectors(*(materialised(own, x, user, where) for x in self))

    def at(self, user: Array) -> "Vectors":
        """The same `user` of every draw."""
        return Vectors(*(lax.dynamic_index_in_dim(part, user, 1) for part in self))

    def scaled(self, factor: Array) -> "Vectors":
        return Vectors(self.real * factor[None], self.imag * factor[None])

    def times(self, real: Array, imag: Array) -> "Vectors":
        """With a complex factor that has no axis for the antennas."""
        real, imag = real[None], imag[None]
        return Vectors(self.real * real - self.imag * imag, self.real * imag + self.imag * real)

    def inner(self, other: "Vectors") -> tuple[Array, Array]:
        """selfᴴ·other."""
        real = _sum(self.real * other.real + self.imag * other.imag)
        return real, _sum(self.real * other.imag - self.imag * other.real)


def whitened(
    vectors: Vectors, joining: Vectors, apart: Any = materialised, *, nulled: bool = False
) -> Vectors:
    """The `vectors` once one more interferes. Zero forcing has its direction `nulled` instead.

    Reverse mode cannot pass through `materialised`, so for that, `apart` is `operator.call`.
    """
    # Always stored: if XLA worked it out for each reader, rounding could give them different axes.
    axis = materialised(_longest_axis, lax.stop_gradient(joining))
    mirror, shrink = apart(functools.partial(_mirror, nulled=nulled), joining, axis)
    along = apart(_along, mirror, apart(_inverse_pivot, mirror, axis), vectors)
    return apart(_moved, vectors, mirror, along, shrink)


def _longest_axis(joining: Vectors) -> Array:
    sizes = -(jnp.abs(joining.real) + jnp.abs(joining.imag))
    return first_true(sizes == lowest(sizes)[None])


def _mirror(joining: Vectors, axis: Array, nulled: bool) -> tuple[Vectors, Array]:
    """Householder's: ± the unit vector plus the axis, with the sign that does not cancel."""
    power = joining.power
    on_axis = lax.broadcasted_iota(jnp.int32, joining.real.shape, 0) == axis[None]
    present = power >= jnp.finfo(power.dtype).tiny
    scale = lax.rsqrt(jnp.where(present, power, 1))
    sign = jnp.where(_sum(jnp.where(on_axis, joining.real, 0)) < 0, -scale, scale)[None]
    # An absent user stands for the axis, which only flips a sign.
    added = jnp.where(on_axis, 2 - present.astype(power.dtype)[None], 0)
    shrink = (~present).astype(power.dtype) if nulled else lax.rsqrt(1 + power)
    mirror = Vectors(joining.real * sign + added, joining.imag * sign)
    return mirror, jnp.where(on_axis, shrink[None], 1)


def _inverse_pivot(mirror: Vectors, axis: Array) -> tuple[Array, Array]:
    on_axis = lax.broadcasted_iota(jnp.int32, mirror.real.shape, 0) == axis[None]
    real, imag = (_sum(jnp.where(on_axis, x, 0)) for x in mirror)
    return divide(real, real * real + imag * imag), divide(-imag, real * real + imag * imag)


def _along(mirror: Vectors, factor: tuple[Array, Array], vectors: Vectors) -> tuple[Array, Array]:
    (real, imag), (a, b) = factor, mirror.inner(vectors)
    return a * real - b * imag, b * real + a * imag


def _moved(vectors: Vectors, mirror: Vectors, along: tuple[Array, Array], shrink: Array) -> Vectors:
    moves = zip(vectors, mirror.times(*along), strict=True)
    return Vectors(*((old - move) * shrink for old, move in moves))


def smoothly_whitened(vectors: Vectors, joining: Vectors, share: Array | None = None) -> Vectors:
    """`whitened` by a `share` of the user's power, with derivatives where either is 0 too.

    A weak user needs no reflection.
    """
    power = joining.power if share is None else share * joining.power
    root = jnp.sqrt(1 + power)
    factor = divide(1 if share is None else share, root * (1 + root))
    along = joining.times(*(factor * x for x in joining.inner(vectors)))
    weak = (power < 1)[None]
    strong = jax.tree.map(lambda x: jnp.where(weak, 0, x), joining)
    if share is not None:
        strong = strong.scaled(jnp.sqrt(jnp.where(weak[0], 1, share)))
    reflected = whitened(vectors, strong, operator.call)
    parts = zip(vectors, along, reflected, strict=True)
    return Vectors(*(jnp.where(weak, old - move, new) for old, move, new in parts))
