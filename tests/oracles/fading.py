"""The laws' distributions in 40-digit arithmetic, and a NumPy sampler."""

import itertools

import mpmath
import numpy as np


def log_pdf(b0, m, omega, x):
    with mpmath.workdps(40):
        b0, m, omega, x = (mpmath.mpf(float(value)) for value in (b0, m, omega, x))
        delta, y = omega / (2 * b0 * m + omega), x / (2 * b0)
        series = mpmath.hyp1f1(m, 1, delta * y, maxterms=10**6)
        return float(m * mpmath.log1p(-delta) - y + mpmath.log(series / (2 * b0)))


def cdf_and_sf(b0, m, omega, x):
    """The chance that a Poisson variable exceeds a negative binomial one, and its complement."""
    with mpmath.workdps(40):
        b0, m, omega, x = (mpmath.mpf(float(value)) for value in (b0, m, omega, x))
        delta, y = omega / (2 * b0 * m + omega), x / (2 * b0)
        poisson, mass, below, total = mpmath.exp(-y), (1 - delta) ** m, 0, 0
        for n in range(int(y + 15 * mpmath.sqrt(y) + 60)):
            total += poisson * below
            below += mass
            mass *= (m + n) * delta / (n + 1)
            poisson *= y / (n + 1)
        return float(total), float(1 - total)


def sample(rng, b0, m, omega, size):
    scattered = rng.normal(0, np.sqrt(b0), (2, size))
    return (np.sqrt(rng.gamma(m, omega / m, size)) + scattered[0]) ** 2 + scattered[1] ** 2


def hard_points():
    """Points from deep in one tail to deep in the other, as float32 numbers."""
    rows = []
    for m, kappa in itertools.product((0.3, 1, 2.5, 19.4, 200), (0, 1e-3, 0.5, 4, 30, 200)):
        mean, spread = 1 + kappa, np.sqrt(1 + 2 * kappa + kappa**2 / m)
        below = mean * np.array([1e-12, 1e-4, 0.003, 0.03, 0.15, 0.35, 0.6, 0.99, 1.01])
        for y in [*below, *(mean + spread * np.array([1, 4, 9, 25]))]:
            rows.append((0.063, m, 0.126 * kappa, 0.126 * y))
    return np.float32(rows).astype(float)


def gamma_mixture(order, kappa, m, y):
    """The CDF, survival function and log density of a unit gamma of shape `order` + N.

    N has the mean `kappa`, and is negative binomial, or Poisson for an infinite `m`.
    """
    with mpmath.workdps(60):
        order, kappa, m, y = (mpmath.mpf(float(value)) for value in (order, kappa, m, y))
        steady = mpmath.isinf(m)
        mass = mpmath.exp(-kappa) if steady else (m / (m + kappa)) ** m
        below = mpmath.gammainc(order, 0, y, regularized=True)
        density = mpmath.exp((order - 1) * mpmath.log(y) - y - mpmath.loggamma(order))
        cdf = pdf = 0
        for n in range(int(y + 15 * mpmath.sqrt(y) + 60) if kappa else 1):
            cdf, pdf = cdf + mass * below, pdf + mass * density
            density *= y / (order + n)
            below -= density
            mass *= (kappa if steady else (m + n) * kappa / (m + kappa)) / (n + 1)
        return float(cdf), float(1 - cdf), float(mpmath.log(pdf))
