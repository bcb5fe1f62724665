"""What the environments of one slot share: their users, and how an episode starts."""

import math
from typing import Any, ClassVar, Self

from jax import Array

from hstc_jax._core.arguments import Values, static_count
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import LINK_SNR, RATE, SNR, Domain
from hstc_jax._core.streams import Streams
from hstc_jax.channel import sample_snr
from hstc_jax.learn._environment import Environment, for_each_user, one_number


class OneSlot(Environment):
    _static = ("num_users", "auto_reset", "flat_observation")
    _arrays: ClassVar[dict[str, Domain]] = {"rate": RATE, "mean_snr": SNR, "relay_snr": LINK_SNR}

    def __init__(
        self,
        num_users: int,
        rate: Values,
        mean_snr: Values,
        *,
        relay_snr: Values = math.inf,
        auto_reset: bool = False,
        flat_observation: bool = False,
    ) -> None:
        dtype = float_dtype(mean_snr, rate, relay_snr)
        self.num_users, self.auto_reset = static_count("num_users", num_users), auto_reset
        self.flat_observation = flat_observation
        self.rate = one_number("rate", rate, dtype, RATE)
        self.mean_snr = for_each_user("mean_snr", mean_snr, self.num_users, dtype, SNR)
        self.relay_snr = one_number("relay_snr", relay_snr, dtype, LINK_SNR)

    def reset(
        self, key: Array, snr: Values | Self | None = None, params: Self | None = None
    ) -> tuple[Any, Any]:
        """Start a slot, with fresh fading or with the given `snr`.

        `params` may stand in the second place, where gymnax's wrappers put it.
        """
        if isinstance(snr, Environment):
            return self._in_use(snr)._start(key, None)
        env = self._in_use(params)
        if snr is not None:
            snr = for_each_user("snr", snr, env.num_users, env.rate.dtype, SNR)
        return env._start(key, snr)

    def _start(self, key: Array, snr: Array | None) -> tuple[Any, Any]:
        raise NotImplementedError


def reports(env: OneSlot, key: Array, snr: Array | None) -> Array:
    """The SNRs that an episode starts with."""
    return sample_snr(Streams(key)[0], env.mean_snr) if snr is None else snr
