"""What is asked of a schedule's two hops, checked."""

from typing import Any, NamedTuple

from jax import Array

from hstc_jax._core.arguments import batch_shape, real, weights_of
from hstc_jax._core.domains import LINK_SNR, RATE
from hstc_jax.sic._sinr import HEARD_AXES, Heard, checked


class Load(NamedTuple):
    heard: Heard
    rate: Array
    relay_snr: Array
    weights: Array | None

    @property
    def batch(self) -> tuple[int, ...]:
        return batch_shape(
            snr=self.heard.batch,
            rate=self.rate.shape,
            relay_snr=self.relay_snr.shape,
            rate_weights=getattr(self.weights, "shape", ())[:-1],
        )


LOAD_AXES = Load._make((HEARD_AXES, 0, 0, 1))


def checked_load(
    snr: Any, rate: Any, relay_snr: Any, rate_weights: Any, receiver: Any, mean_snr: Any
) -> Load:
    heard = checked(snr, receiver, mean_snr, rate, relay_snr, rate_weights)
    rate = real("rate", rate, heard.snr.dtype, RATE)
    relay_snr = real("relay_snr", relay_snr, heard.snr.dtype, LINK_SNR)
    weights = None if rate_weights is None else weights_of(rate_weights, heard.snr, heard.snr > 0)
    load = Load(heard, rate, relay_snr, weights)
    _ = load.batch
    return load
