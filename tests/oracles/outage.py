"""First-hop outage in many digits, by other routes than ours, and selection by enumeration."""

import itertools
import math

import mpmath
import numpy as np


def log_success(mean_snr, rate, decoded=None):
    """The log chance that the first `decoded` users are decoded; by default all."""
    with mpmath.workdps(50):
        lam = [1 / mpmath.mpf(float(mean)) for mean in mean_snr]
        g = mpmath.mpf(2) ** float(rate) - 1
        a, b = 1, lam[0]
        for own in lam[1:decoded]:
            a, b = own * a / (g * b + own), (1 + g) * b + own
        for later in lam[decoded or len(lam) :]:
            a *= later / (later + g * b)
        return mpmath.log(a) - g * b


def outage(mean_snr, rate, decoded=None):
    return float(-mpmath.expm1(log_success(mean_snr, rate, decoded)))


def cost(mean_snr, rate):
    """−log success in float64, for a batch."""
    g, load, logs = np.expm1(rate * np.log(2)), 0.0, 0.0
    for mean in np.moveaxis(np.asarray(mean_snr, float), -1, 0):
        load, logs = (1 + g) * load + 1 / mean, logs + np.log1p(g * load * mean)
    return g * load + logs


def least_outage(mean_snr, rate, count):
    subsets = list(itertools.combinations(sorted(mean_snr, reverse=True), count))
    return -np.expm1(-cost(subsets, rate).min())


def coupling(count, residual=0, distortion=0):
    """A[k, j]: the share of user j's power that user k hears."""
    later = np.triu(np.ones((count, count)), 1)
    return later + residual * later.T + distortion


def with_receiver(mean_snr, targets, residual=0, distortion=0, error=0, noise=1):
    """Rayleigh users' outage, from the cone's determinant and a dense solve in 60 digits."""
    with mpmath.workdps(60):
        means, count = [mpmath.mpf(float(x)) for x in mean_snr], len(mean_snr)
        g = [mpmath.mpf(2) ** float(x) - 1 for x in targets]
        heard = mpmath.matrix(coupling(count, float(residual))) + float(distortion)
        load = mpmath.diag(g) * heard
        if np.abs(np.linalg.eigvals(np.array(load.tolist(), float))).max() >= 1:
            return 1.0
        cone = mpmath.eye(count) - load
        y = mpmath.lu_solve(cone.T, [1 / mean for mean in means])
        level = (noise + float(error) * sum(means)) / (1 - mpmath.mpf(float(error)))
        spread = mpmath.det(cone) * mpmath.fprod(a * b for a, b in zip(means, y, strict=True))
        return float(1 - mpmath.exp(-level * mpmath.fdot(g, y)) / spread)


def nakagami(mean_snr, targets, shapes):
    """Integrate the users out one by one. Success is a polynomial in u times exp(−c·u).

    Returns the outage, and its floor, which is the value with no noise.
    """
    with mpmath.workdps(80):
        terms, c = [mpmath.mpf(1)], 0
        for mean, target, m in zip(mean_snr, targets, map(int, shapes), strict=True):
            g, b = mpmath.mpf(2) ** float(target) - 1, m / mpmath.mpf(float(mean))
            new = [0] * (len(terms) + m - 1)
            powers = [((b + c) * g) ** j / math.factorial(j) for j in range(len(new))]
            for i in range(len(terms)):  # s^i·u^(n−i), integrated over s from g·u up
                whole = b**m * math.perm(i + m - 1, i) / (b + c) ** (i + m)
                left = [whole * math.comb(n, i) * terms[n] for n in range(i, len(terms))]
                for power, term in enumerate(np.convolve(left, powers[: i + m])):
                    new[power] += term
            terms, c = new, c + g * (b + c)
        return float(1 - mpmath.exp(-c) * sum(terms)), float(1 - terms[0])


def least_over_orders(mean_snr, targets, count, residual=0, distortion=0, second_hop=None):
    """The least outage over subsets and orders, by dense solves in float64."""
    orders = np.array(list(itertools.permutations(range(len(mean_snr)), int(count))))
    means, rates = np.asarray(mean_snr, float)[orders], np.asarray(targets, float)[orders]
    g = np.expm1(rates * np.log(2))
    cone = np.eye(count) - g[..., None] * coupling(count, residual, distortion)
    y = np.linalg.solve(cone.swapaxes(1, 2), 1 / means[..., None])[..., 0]
    success = np.exp(-(g * np.abs(y)).sum(1)) / np.linalg.det(cone) / (means * y).prod(1)
    success = np.where((y > 0).all(1), success, 0)
    return 1 - (success * (1 if second_hop is None else second_hop(rates.sum(1)))).max()
