"""Outage on a grid of powers and rates in float32 NumPy, which reuses its draws and its SINRs."""

import functools
from typing import Any

import numpy as np

_BLOCK = 2**14


def _lit(rng: Any, direct: Any, spread: float, shape: tuple[int, ...]) -> np.ndarray:
    real, imag = rng.standard_normal((2, *shape), np.float32) * spread
    return (direct + real) ** 2 + imag**2


def outage(
    trials: int,
    shares: np.ndarray,
    powers: np.ndarray,
    rates: np.ndarray,
    k_factor: float,
    residual: float,
    link: tuple[float, ...],
    amplifies: bool,
) -> np.ndarray:
    """(powers, rates), for Rician users. Neither each user's outage nor each hop's is counted."""
    rng, blocks, (b0, m, omega) = np.random.default_rng(0), -(-trials // _BLOCK), link
    lost, users = np.zeros((len(powers), len(rates))), len(shares)
    for _ in range(blocks):
        sizes = (k_factor / (1 + k_factor)) ** 0.5, (2 + 2 * k_factor) ** -0.5
        gains = _lit(rng, *sizes, (users, _BLOCK)) * shares[:, None]
        direct = np.sqrt(rng.standard_gamma(m, _BLOCK, np.float32) * (omega / m))
        onward, total = _lit(rng, direct, b0**0.5, (_BLOCK,)), gains.sum(0)
        heard = [gains[k + 1 :].sum(0) + residual * gains[:k].sum(0) for k in range(users)]
        for row, power in enumerate(powers):
            noise = (1 + (1 / power + total) / onward if amplifies else 1) / power
            worst = functools.reduce(np.minimum, map(lambda x, y: x / (y + noise), gains, heard))
            for column, rate in enumerate(rates):
                fails = worst < 2**rate - 1
                if not amplifies:
                    fails |= onward < (2 ** (users * rate) - 1) / power
                lost[row, column] += np.count_nonzero(fails)
    return lost / (blocks * _BLOCK)
