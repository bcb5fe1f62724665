"""Other transmitters on the same channel, which nobody decodes."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import float_dtype
from hstc_jax._core.distributions import Distribution
from hstc_jax._core.domains import MEAN_INR
from hstc_jax._core.part import Part, shape_of
from hstc_jax._core.rows import over_first_axis
from hstc_jax._model.own_distribution import checked_distribution


@dataclass(frozen=True, eq=False, repr=False)
class Interference(Part):
    """Co-channel interferers at a relay or at the satellite, which nobody decodes.

    They fade independently of each other and of all else, anew in each block and on each path. At a
    relay with several antennas each has a channel like a user's, which the relay knows and rejects.

    Args:
        mean_inr: (..., J) each interferer's linear mean power over the noise, at one antenna. A
            single number is one interferer.
        fading: their fading, if not Rayleigh, as for `Users`. Its parameters have the interferers
            on their last axis.

    Example:
        >>> from hstc_jax.system import Interference, Relay, System, Users
        >>> net = System(Users([100.0], 1.0), Relay(interference=Interference([2.0, 1.0])))
        >>> print(f"{net.outage():.3f}")
        0.039
    """

    mean_inr: Any
    _: KW_ONLY
    fading: Any = None

    _DOMAINS = {"mean_inr": MEAN_INR}  # noqa: RUF012
    _PER_USER = ("mean_inr", "fading")

    def _check(self) -> None:
        if not shape_of(self.mean_inr):
            given = self.mean_inr
            vars(self)["mean_inr"] = (given if isinstance(given, Array) else np.array(given))[None]
        if shape_of(self.fading)[-1:] not in ((), (1,), (self._count,)):
            raise ValueError(
                f"fading has shape {self.fading.shape}, but its last axis is for the "
                f"{self._count} interferers; give a batch of them a last axis of 1"
            )
        self._own_distribution(float_dtype(*jax.tree.leaves(self.fading)))

    def _own_distribution(self, dtype: Any) -> Any:
        if isinstance(self.fading, Distribution | None):
            return None
        return checked_distribution(
            "fading", self.fading, dtype, "sample", "mean", users=self._count
        )

    def _in(self, dtype: Any) -> Self:
        checked, own = super()._in(dtype), self._own_distribution(dtype)
        return checked if own is None else checked._with(fading=own)

    @property
    def _count(self) -> int:
        return self.mean_inr.shape[-1]

    def _total(self, unit: Array) -> Array:
        """The sum of their powers at one antenna, from gains of mean 1 that have them first."""
        means = jnp.moveaxis(lax.broadcast_to_rank(self.mean_inr, unit.ndim), -1, 0)
        return over_first_axis(jnp.add, unit * means)


def check_interference(part: Part) -> None:
    """No interferers are no interference."""
    given = vars(part)["interference"]
    if not isinstance(given, Interference | None):
        raise ValueError(f"interference must be a system.Interference(mean_inr), not {given!r}")
    if given is not None and not given._count:
        vars(part)["interference"] = None
