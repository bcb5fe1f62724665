"""Outage with amplifying and interference in mpmath: dense solves, and integrals over densities.

A law is (order, κ, m, mean), as in `fading.gamma_mixture`, and interferers are a list of laws.
"""

import itertools

import mpmath
import numpy as np
from mpmath import mpf

from tests.oracles.outage import coupling

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def density(law, x):
    order, kappa, m, mean = map(mpf, law)
    scale = mean / (order + kappa)
    y = x / scale
    if mpmath.isinf(m):
        lit = mpmath.exp(-kappa) * mpmath.hyp0f1(order, kappa * y)
    else:
        lit = (m / (m + kappa)) ** m * mpmath.hyp1f1(m, order, y * kappa / (m + kappa))
    return y ** (order - 1) * mpmath.exp(-y) * lit / (mpmath.gamma(order) * scale)


def laplace(laws, s):
    found = mpf(1)
    for order, kappa, m, mean in (map(mpf, law) for law in laws):
        base = 1 + s * mean / (order + kappa)
        lit = kappa * (1 - 1 / base)
        found *= base**-order * (mpmath.exp(-lit) if mpmath.isinf(m) else (1 + lit / m) ** -m)
    return found


def integral(function, start, law):
    """From `start` on, in panels that are even in the log of the distance, and fine at the law."""
    order, kappa, m, mean = law
    spread = mean * (order + 2 * kappa + kappa**2 / m) ** 0.5 / (order + kappa)
    top = mean + 12 * spread + 40 * mean * (1 + kappa / m) / (order + kappa)
    near = mean + spread * np.arange(-8, 9) - float(start)
    edges = np.log(np.r_[top * np.exp(-1.5 * np.arange(42)), near[near > 0]])
    total = 0
    for low, high in itertools.pairwise(np.unique(edges)):
        steps = [mpmath.exp(x) for x in low + (high - low) * (1 + _NODES) / 2]
        total += mpmath.fdot(_WEIGHTS * (high - low) / 2, [x * function(start + x) for x in steps])
    return total


def _cone(targets, residual, distortion):
    g = [mpf(2) ** float(x) - 1 for x in targets]
    heard = mpmath.matrix(coupling(len(g), float(residual))) + distortion
    return g, mpmath.eye(len(g)) - mpmath.diag(g) * heard


def success(
    means, targets, flaws=(0, 0, 0), interferers=(), inverse_snr=0, fixed_gain=False, of_link=0
):
    """Of Rayleigh users, through a link of this 1/G. `flaws` are those of the receiver.

    The link's distortion is `of_link`.
    """
    (residual, distortion, error), means = map(mpf, flaws), [mpf(float(x)) for x in means]
    share = of_link + (0 if fixed_gain else inverse_snr)  # of all that the relay hears in the slot
    g, cone = _cone(targets, residual, distortion + share * (1 + distortion))
    y = mpmath.lu_solve(cone.T, [1 / mean for mean in means])
    if min(y) <= 0:
        return mpf(0)
    slope, noise = mpmath.fdot(g, y) * (1 + share) / (1 - error), 1 + error * sum(means)
    if fixed_gain:
        users = (1 + distortion) * (1 - error) * sum(means)
        noise += inverse_snr * (noise + users + sum(law[3] for law in interferers)) / (1 + share)
    constant = mpmath.det(cone) * mpmath.fprod(a * b for a, b in zip(means, y, strict=True))
    return mpmath.exp(-slope * noise) * laplace(interferers, slope) / constant


def amplified(means, targets, law, flaws, interferers, distortion, fixed_gain, pdf=None):
    """`law` is that of the link's SNR, unless a `pdf` with about its range takes its place."""
    pdf = pdf or (lambda x: density(law, x))
    own = mpf(flaws[1])
    g, cone = _cone(targets, flaws[0], own + distortion * (1 + own))
    least = 0 if fixed_gain else (1 + own) * sum(mpmath.lu_solve(cone, g))

    def passes(snr):
        return pdf(snr) * success(
            means, targets, flaws, interferers, 1 / snr, fixed_gain, distortion
        )

    def fails(snr):
        return pdf(snr) - passes(snr)

    below = mpmath.quad(pdf, [0, least]) if least else 0
    return below + integral(fails, least, law)


def below_rayleigh_interferers(law, inrs, needed):
    """P(G < needed·(1 + I)), for interferers of unlike means."""
    inrs = [mpf(float(x)) for x in inrs]
    parts = [mpmath.fprod(a / (a - b) for b in inrs if b != a) for a in inrs]

    def drowned(x):
        return density(law, x) * mpmath.fdot(
            parts, [mpmath.exp((1 - x / needed) / a) for a in inrs]
        )

    edges = [0, *(x for x in law[3] * np.linspace(0.1, 2, 20) if x < needed), needed]
    return mpmath.quad(lambda x: density(law, x), edges) + integral(drowned, needed, law)
