"""The link from the relay to the satellite.

A checked link has `is_steady`; `_draw(key, shape)`, which gives its SNRs; and `_useful_snr(snr)`,
the SNR whose Shannon capacity it carries in a block.
"""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import LINK_SNR, RELAY_POWER, SNR, Domain
from hstc_jax._core.laws import Law
from hstc_jax._core.shannon import required_snr
from hstc_jax._model.own_law import OwnLaw, checked_law
from hstc_jax._model.part import Part, widened


def gains(law: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws of this `shape`, whose last axes are the law's own. A bad one is NaN."""
    drawn = law.sample(key, shape[: len(shape) - len(law.shape)])
    return jnp.where(SNR.holds(drawn), drawn, jnp.nan)


@dataclass(frozen=True, eq=False, repr=False)
class DecodeForward(Part):
    """The relay decodes the users, and sends their messages on in one codeword.

    The relay cannot foresee a fading link, so that carries all the messages or none. A steady one
    carries as many as fit, in decoding order.

    Args:
        fading: the law of the link's power gain, with its own mean: one of `channel`, or your own
            with `sample(key, shape)` and `cdf(x)`. None is a steady link with a gain of 1.
        power: (...) the linear SNR at a gain of 1, the paper's P2.
    """

    fading: Any
    power: Any

    _DOMAINS = {"power": RELAY_POWER}  # noqa: RUF012

    def _domain(self, name: str) -> Domain:
        return LINK_SNR if name == "power" and self.is_steady else super()._domain(name)

    def _check(self) -> None:
        self._own_law(float_dtype(*jax.tree.leaves(self.fading)))

    def _own_law(self, dtype: Any) -> Any:
        if isinstance(self.fading, Law | None):
            return None
        methods = ["cdf"] * hasattr(self.fading, "cdf")
        return checked_law("fading", self.fading, dtype, "sample", *methods)

    def _in(self, dtype: Any) -> Self:
        link, own = super()._in(dtype), self._own_law(dtype)
        return link if own is None else link._with(fading=own)

    @property
    def is_steady(self) -> bool:
        """Whether it has no fading."""
        return self.fading is None

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._snr(gains(widened(self.fading, shape), key, shape))

    def _snr(self, gain: Array) -> Array:
        power = widened(self.power, gain.shape)
        return jnp.where(jnp.isinf(power), 1 + gain, gain) * power

    def _useful_snr(self, snr: Array) -> Array:
        return snr


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnLink:
    """A user's object with `sample(key, shape)` for its SNRs, and perhaps `capacity(snr)`."""

    law: OwnLaw
    is_steady = False

    @classmethod
    def of(cls, link: Any, dtype: Any) -> Self:
        if isinstance(link, cls):
            return link
        if isinstance(link, Law) or not hasattr(link, "sample"):
            raise ValueError(
                "link must be a DecodeForward(fading, power), or your own object with a method "
                f"sample(key, shape) for its SNRs, but it is {link!r}"
            )
        methods = ["capacity"] * hasattr(link, "capacity")
        return cls(checked_law("link", link, dtype, "sample", *methods))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return gains(self.law, key, shape)

    def _useful_snr(self, snr: Array) -> Array:
        return required_snr(self.law.capacity(snr)) if self.law.has("capacity") else snr
