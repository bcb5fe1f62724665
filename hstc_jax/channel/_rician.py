"""Rician fading."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from hstc_jax._core.domains import POSITIVE, RICIAN_K
from hstc_jax._core.elementary import divide
from hstc_jax.channel._gain import Gain
from hstc_jax.channel._law import ANTENNAS, Fading

_FIELDS = {"k": RICIAN_K, "omega": POSITIVE}


def _one_branch(k: Array, omega: Array) -> Gain:
    scattered = divide(omega, 1 + k)
    return Gain(0.5 * scattered, omega=k * scattered)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class Rician(Fading):
    """The power gain with a steady line of sight, `k` times as strong as the scattered part.

    `k` is linear, and 0 is Rayleigh fading. `omega` is the mean of both parts together. Like
    `ShadowedRician`, this is a pytree whose parameters may be arrays.
    """

    k: Any
    omega: Any = 1.0

    _DOMAINS = _FIELDS

    def _gain(self) -> Gain:
        return _one_branch(self.k, self.omega)

    def _of_branches(self, antennas: Any, *fields: Any) -> Fading:
        return CombinedRician(fields[0], fields[1], antennas)


@jax.tree_util.register_pytree_with_keys_class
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
