"""The link from the relay to the satellite.

A link may harm the users in two ways, and has a method for each. `_limit` caps the sum of their
rates, and `_noise` adds to what their decoder hears. All else is common to every kind of link.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import float_dtype
from hstc_jax._core.distributions import Distribution
from hstc_jax._core.domains import LINK_SNR, NON_NEGATIVE, RELAY_POWER, Domain
from hstc_jax._core.elementary import divide
from hstc_jax._core.part import Part
from hstc_jax._core.shannon import effective_snr, required_snr
from hstc_jax._model.interference import check_interference
from hstc_jax._model.own_distribution import OwnDistribution, checked_distribution


class LinkNoise(NamedTuple):
    """What a link adds at the users' decoder, as a share of the power that the relay hears.

    That is the power on this fade, or its mean, with the receiver's distortion. Each is None or
    (blocks, relays, *batch).
    """

    of_the_power: Array | None = None
    of_the_mean: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Link(Part):
    """A subclass gives `_limit` or `_noise`. With the latter, the hops do not fail apart."""

    fading: Any
    power: Any
    _: KW_ONLY
    distortion: Any = None
    interference: Any = None

    _DOMAINS = {"power": RELAY_POWER, "distortion": NON_NEGATIVE}  # noqa: RUF012
    _NOTHING_AT_ZERO = ("distortion",)
    _is_independent: ClassVar[bool] = True

    def _check(self) -> None:
        check_interference(self)
        self._own_distribution(float_dtype(*jax.tree.leaves(self.fading)))

    def _own_distribution(self, dtype: Any) -> Any:
        if isinstance(self.fading, Distribution | None):
            return None
        methods = ["cdf"] * hasattr(self.fading, "cdf")
        return checked_distribution("fading", self.fading, dtype, "sample", *methods)

    def _in(self, dtype: Any) -> Self:
        link, own = super()._in(dtype), self._own_distribution(dtype)
        return link if own is None else link._with(fading=own)

    @property
    def is_steady(self) -> bool:
        """Whether it has neither fading nor interference."""
        return self.fading is None and self.interference is None

    def _snr(self, gain: Any, interferers: Array | None) -> Array:
        """Over noise and interference, from its own gains and the `interferers`' of mean 1."""
        if interferers is not None:
            gain = divide(1 if gain is None else gain, 1 + self.interference._total(interferers))
        power = lax.broadcast_to_rank(self.power, gain.ndim)
        return jnp.where(jnp.isinf(power), 1 + gain, gain) * power

    def _useful_snr(self, snr: Array) -> Array:
        """What the distortion leaves of it, G/(1 + κ²·G)."""
        if self.distortion is None:
            return snr
        snr, distortion = jnp.broadcast_arrays(snr, self.distortion)
        finite = jnp.where(jnp.isinf(snr), 0, snr)
        ceiling = divide(1, jnp.where(jnp.isinf(snr), distortion, 1))
        return jnp.where(jnp.isinf(snr), ceiling, divide(finite, 1 + distortion * finite))

    def _limit(self, snr: Array) -> Array | None:
        """From the useful SNR in each block, the SNR whose capacity caps the users' rates."""
        return None

    def _noise(self, snr: Array) -> LinkNoise:
        """From the SNR in each block, before the distortion."""
        return LinkNoise()


@dataclass(frozen=True, eq=False, repr=False)
class DecodeForward(Link):
    r"""A satellite link on which the relay decodes the users' messages, and encodes them anew.

    They go in one codeword, so the link's SNR G caps the sum of the users' rates:

    .. math::
        \sum_k R_k \le \log_2(1 + G).

    The relay cannot foresee a link that fades or has interference, so such a link carries all the
    messages or none. As in the paper, it is charged for all K of them, even if the relay has
    decoded fewer. A steady link carries as many as fit, in decoding order.

    Args:
        fading: the distribution of the link's power gain, with its own mean. It is one of
            `channel`, or your own object with `sample(key, shape)` and `cdf(x)`. None is a steady
            gain of 1.
        power: (...) the linear SNR at a fading gain of 1, the paper's P2.
        distortion: (...) κ², the hardware's noise on this hop as a share of the signal's power.
            None is 0.
        interference: an `Interference` at the satellite. With its power I, an SNR of G counts as
            G/(1 + I + κ²·G).

    Example:
        >>> from hstc_jax import channel
        >>> from hstc_jax.system import DecodeForward, System, Users
        >>> net = System(Users([100.0, 10.0], 0.5), link=DecodeForward(channel.HEAVY, power=1000))
        >>> print(f"{net.outage():.4f}")
        0.0913
    """

    def _domain(self, name: str) -> Domain:
        return LINK_SNR if name == "power" and self.is_steady else super()._domain(name)

    def _limit(self, snr: Array) -> Array:
        return effective_snr(snr)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnLink:
    """A user's object with `sample(key, shape)` for its SNRs, and perhaps `capacity(snr)`."""

    distribution: OwnDistribution
    is_steady, _is_independent, interference = False, True, None
    _limit, _noise = DecodeForward._limit, DecodeForward._noise

    @classmethod
    def of(cls, link: Any, dtype: Any) -> Self:
        if isinstance(link, cls):
            return link
        if isinstance(link, Distribution) or not hasattr(link, "sample"):
            raise ValueError(
                "link must be a DecodeForward(fading, power), an AmplifyForward, or your own "
                f"object with a method sample(key, shape) for its SNRs, but it is {link!r}"
            )
        methods = ["capacity"] * hasattr(link, "capacity")
        return cls(checked_distribution("link", link, dtype, "sample", *methods))

    @property
    def fading(self) -> OwnDistribution:
        return self.distribution

    def _snr(self, gain: Array, _: None) -> Array:
        return gain

    def _useful_snr(self, snr: Array) -> Array:
        return (
            required_snr(self.distribution.capacity(snr))
            if self.distribution.has("capacity")
            else snr
        )
