"""The amplified outage of Rayleigh users, as an integral over a shadowed-Rician link's density.

Both peers solve the users' recursion once for each point, and integrate in the log of the distance
from the SNR below which the outage is certain. `laws` is b0, m and Ω, each for every point.
"""

import math
from typing import Any

import numpy as np
from scipy import integrate, special

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def _success(means: Any, rate: Any, power: Any, law: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The outage's integrand, the density, and the least SNR."""
    needed, slope, least, rows = 2**rate - 1, 0.0, 0.0, []
    for mean in means:
        rows.append((1 + mean * slope, mean * (1 + least)))
        slope, least = slope + needed * (1 / mean + slope), least + needed * (1 + least)
    b0, m, omega = law
    scale, lit = 1 / (2 * b0 * power), omega / (2 * b0 * m + omega)
    constant = scale * (1 - lit) ** m

    def density(snr: Any) -> Any:
        return constant * xp.exp(-scale * snr) * special.hyp1f1(m, 1, lit * scale * snr)

    def integrand(log_distance: Any) -> Any:
        distance = xp.exp(log_distance)
        snr, pressure = least + distance, slope / distance
        passed = snr / distance * xp.exp(-pressure * (snr + 1))
        for own, added in rows:
            passed = passed / (own + added * pressure)
        return (1 - passed) * density(snr) * distance

    return integrand, density, least


def _limits(least: Any, power: Any, law: Any) -> tuple[Any, Any]:
    return np.log(1e-5 * least), np.log(20 * power * (2 * law[0] + law[2]))


def by_quad(means: np.ndarray, rate: float, powers: np.ndarray, laws: np.ndarray) -> np.ndarray:
    found = []
    for power, law in zip(
        powers.tolist(), np.broadcast_to(laws.T, (len(powers), 3)).tolist(), strict=True
    ):
        integrand, density, least = _success(means.tolist(), rate, power, law, math)
        above = integrate.quad(integrand, *_limits(least, power, law), epsabs=0, epsrel=1e-4)[0]
        found.append(above + integrate.quad(density, 0, least, epsabs=0, epsrel=1e-4)[0])
    return np.array(found)


def by_one_rule(means: np.ndarray, rate: float, powers: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """Gauss's, for all the points at once. It has no check on its error."""
    powers, laws = powers.astype(float), laws.astype(float)
    integrand, density, least = _success(means.tolist(), rate, powers, laws, np)
    (low, high), share = _limits(least, powers, laws), (1 + _NODES[:, None]) / 2
    above = _WEIGHTS @ integrand(low + (high - low) * share) * (high - low) / 2
    return above + least * (density(0) + 4 * density(least / 2) + density(least)) / 6
