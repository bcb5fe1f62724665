"""First-hop outage as the paper prints it, in 50-digit arithmetic, and selection by enumeration."""

import itertools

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
