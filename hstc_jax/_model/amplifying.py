"""A relay that amplifies what it hears, and leaves the decoding to the satellite."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.elementary import divide
from hstc_jax._model.links import Link, LinkNoise


@dataclass(frozen=True, eq=False, repr=False)
class AmplifyForward(Link):
    r"""A satellite link on which the relay amplifies what it hears, for the satellite to decode.

    Let u be the noise and interference at the relay, S the users' SNRs, G the link's SNR, and A the
    share of user j that is left when user k is decoded. With the receiver's distortion κ₁², the
    relay hears Y = u + (1 + κ₁²)·ΣS. After Björnson, Matthaiou and Debbah (2013), user k has the
    SINR

    .. math::
        \gamma_k = \frac{S_k}{u + \sum_j A_{kj} S_j + \kappa_2^2 Y + Z / G},

    where Z is Y for a variable gain, and the mean of Y for a fixed one.

    The `Relay`'s receiver and decoding are now the satellite's. A relay with L antennas sends L
    decorrelated streams, each at the SNR G, so its link takes L times the bandwidth.

    Args:
        fading: the distribution of the link's power gain, with its own mean. It is one of
            `channel`, or your own object with `sample(key, shape)`. None is a steady gain of 1.
        power: (...) the linear SNR at a fading gain of 1, the paper's P2.
        fixed_gain: set the amplifier's gain by the mean of Y, and not by its value in each slot.
        distortion: (...) κ₂², the hardware's noise on this hop as a share of the power sent in the
            slot. None is 0.
        interference: an `Interference` at the satellite. With its power I, an SNR of G counts as
            G/(1 + I).

    Example:
        >>> from hstc_jax.system import AmplifyForward, System, Users
        >>> net = System(Users([100.0], 1.0), link=AmplifyForward(None, power=10))
        >>> print(net.decode([9.0]).sinr)  # 9·10/(9 + 10 + 1)
        [4.5]
    """

    _: KW_ONLY
    fixed_gain: bool = False

    _is_independent: ClassVar[bool] = False

    def _check(self) -> None:
        if not isinstance(self.fixed_gain, bool | np.bool_):
            raise ValueError(
                f"fixed_gain must be True or False, not {self.fixed_gain!r}; the gain itself "
                "follows from the power"
            )
        vars(self)["fixed_gain"] = bool(self.fixed_gain)
        super()._check()

    def _noise(self, snr: Array) -> LinkNoise:
        # A dead link would leave the receiver with 0 times infinity.
        share = divide(1, jnp.maximum(snr, jnp.finfo(snr.dtype).tiny ** 0.4))
        own = None if self.distortion is None else lax.broadcast_to_rank(self.distortion, snr.ndim)
        if self.fixed_gain:
            return LinkNoise(of_the_power=own, of_the_mean=share)
        return LinkNoise(of_the_power=share if own is None else share + own)
