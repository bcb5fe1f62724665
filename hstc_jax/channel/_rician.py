"""Rician fading."""

from __future__ import annotations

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
