"""Monte Carlo outage in NumPy. `link` is b0, m, Ω and the power. Neither counts each user's."""

from typing import Any

import numpy as np

_BLOCK = 2**14


def plain(
    trials: int,
    means: np.ndarray,
    rate: float,
    link: tuple[float, ...] | None = None,
    m: float | None = None,
    decoding: str = "in_order",
) -> float:
    """The usual formulas, in cache-sized blocks."""
    rng, shape, lost = np.random.default_rng(0), (_BLOCK, len(means)), []
    for _ in range(-(-trials // _BLOCK)):
        snr = (rng.exponential(size=shape) if m is None else rng.gamma(m, 1 / m, shape)) * means
        if decoding == "strongest_first":
            snr = -np.sort(-snr)
        later = snr[:, ::-1].cumsum(1)[:, ::-1] - snr
        fails = (snr / (1 + later) < 2**rate - 1).any(1)
        if link is not None:
            fails |= _link_gain(rng, *link[:3]) * link[3] < 2 ** (len(means) * rate) - 1
        lost.append(fails.mean())
    return float(np.mean(lost))


def _link_gain(rng: Any, b0: float, m: float, omega: float) -> np.ndarray:
    direct = np.sqrt(rng.standard_gamma(m, _BLOCK, np.float32) * (omega / m))
    real, imag = rng.standard_normal((2, _BLOCK), np.float32) * b0**0.5
    return (direct + real) ** 2 + imag**2


def tuned(
    trials: int,
    means: np.ndarray,
    rate: float,
    link: tuple[float, ...] | None = None,
    m: float | None = None,
    decoding: str = "in_order",
) -> float:
    """In float32, with a row for each user, no division, and sums in place."""
    rng, lost, shape = np.random.default_rng(0), 0, (len(means), _BLOCK)
    needed, blocks = 2**rate - 1, -(-trials // _BLOCK)
    for _ in range(blocks):
        if m is None:
            snr = rng.standard_exponential(shape, np.float32) * means[:, None]
        else:
            snr = rng.standard_gamma(m, shape, np.float32) * (means / m)[:, None]
        if decoding == "strongest_first":
            snr = np.sort(snr, axis=0)[::-1]
        fails, heard = np.zeros(_BLOCK, bool), np.ones(_BLOCK, np.float32)
        for own in snr[::-1]:
            fails |= own < needed * heard
            heard += own
        if link is not None:
            fails |= _link_gain(rng, *link[:3]) * link[3] < 2 ** (len(means) * rate) - 1
        lost += np.count_nonzero(fails)
    return lost / (blocks * _BLOCK)
