"""What a fade has become since it was reported: the scatter ages, and a line of sight stays."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import amplitude, divide, power_of
from hstc_jax._core.streams import exponential, normal_at
from hstc_jax._fading.gain import Gain


def times(coefficient: Array, factor: Array) -> Array:
    return lax.complex(coefficient.real * factor, coefficient.imag * factor)


def renewed(correlation: Array) -> Array:
    """√(1 − ρ²)."""
    return jnp.sqrt((1 - correlation) * (1 + correlation))


def aged_coefficient(reported: Array, fresh: Array, correlation: Array) -> Array:
    """ρ·h + √(1 − ρ²)·z."""
    pairs = (reported.real, fresh.real), (reported.imag, fresh.imag)
    return lax.complex(*(correlation * old + renewed(correlation) * new for old, new in pairs))


def with_phases(gain: Array, later: Array, turn: Array, correlation: Array) -> tuple[Array, Array]:
    """Coefficients for a fading of power alone, of mean 1. The phase turns as a Rayleigh fade's."""
    turned = aged_coefficient(amplitude(gain), turn, correlation)
    size = power_of(turned)
    later = times(turned, amplitude(divide(later, jnp.where(size > 0, size, 1))))
    return amplitude(gain).astype(later.dtype), later


class Ageing(NamedTuple):
    """A fade of mean 1, with all that it may age towards. Nothing here depends on the correlation.

    One part is a `direct` amplitude and a `scatter`, which has a `fresh` one. The others have the
    power `diffuse`. They are real normals, whose fresh ones lie `along` them or have the power
    `across`; and the phase of the whole moves towards a `turn`.
    """

    direct: Any = None
    scatter: Any = None
    fresh: Any = None
    diffuse: Any = None
    along: Any = None
    across: Any = None
    turn: Any = None

    @staticmethod
    def num_fresh(gain: Gain) -> int:
        """The uniforms that it takes beside those of the report."""
        return 2 if gain.order is None else 6 if gain.omega is None else 8

    @classmethod
    def of(cls, gain: Gain, numbers: Array, fresh: Array) -> Self:
        """The report is the gain that these `numbers` stand for."""
        found, power = cls(), 2 * gain.b0
        if gain.omega is not None:
            found = cls(
                gain.direct(numbers)[0], -normal_at(numbers, power), normal_at(fresh, power)
            )
        elif gain.order is None:  # a fresh fade has no preferred phase, so this one can be real
            scatter = jnp.sqrt(power * exponential(numbers[0]))
            found = cls(scatter=lax.complex(scatter, 0 * scatter), fresh=normal_at(fresh, power))
        if gain.order is None:
            return found
        count, fresh = gain.num_diffuse, fresh[-6:]
        return found._replace(
            diffuse=gain.diffuse(numbers),
            along=jnp.where(count > 0, jnp.sqrt(power), 0) * normal_at(fresh).real,
            across=Gain(gain.b0, order=count - 0.5).diffuse(fresh[2:4]),
            turn=normal_at(fresh[4:]),
        )

    def coefficients(self, correlation: Array) -> tuple[Array, Array]:
        """The reported one and the later one, up to a shared phase."""
        pair: Any = ()
        if self.scatter is not None:
            scatters = self.scatter, aged_coefficient(self.scatter, self.fresh, correlation)
            direct = 0 if self.direct is None else self.direct
            pair = [lax.complex(*jnp.broadcast_arrays(direct + x.real, x.imag)) for x in scatters]
        if self.diffuse is None:
            return pair
        later = (correlation * amplitude(self.diffuse) + renewed(correlation) * self.along) ** 2
        later += renewed(correlation) ** 2 * self.across
        reported, aged = map(power_of, pair) if pair else (0, 0)
        return with_phases(self.diffuse + reported, later + aged, self.turn, correlation)
