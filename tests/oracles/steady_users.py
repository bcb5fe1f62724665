"""The outage of two users of any SciPy laws, over any number of blocks, by quadrature."""

import numpy as np
from scipy import interpolate, optimize, stats


def nakagami(m, mean):
    return stats.gamma(m, scale=mean / m)


def rician(k, mean):
    return stats.ncx2(2, 2 * k, scale=mean / (2 + 2 * k)) if k else nakagami(1, mean)


def _nodes(law, start=0):
    """Gauss's rule on 40 panels that are even in the log of the SNR, far into its upper tail."""
    edges = np.linspace(np.log(max(start, law.ppf(1e-14))), np.log(law.isf(1e-25)), 41)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    snr = np.exp(edges[:-1, None] + half * (1 + nodes)).ravel()
    return snr, (half * weights).ravel() * snr * law.pdf(snr)


def cdf_beside(first, second):
    """The CDF of the first user's SINR. It is smooth, and is interpolated in its logarithm."""
    snr, weights = _nodes(second)
    middle = np.log(first.mean() / (1 + second.mean()))
    knots = middle + np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(400)) / 10
    values = first.cdf(np.exp(knots)[:, None] * (1 + snr)) @ weights
    seen = values > 1e-100
    spline = interpolate.CubicSpline(knots[seen], np.log(values[seen]))

    def cdf(sinr):
        at = np.log(np.maximum(sinr, 1e-300))
        return np.where(at < spline.x[0], 0, np.exp(spline(at.clip(*spline.x[[0, -1]]))))

    return cdf


def over_blocks(cdf, rate, blocks, cells=2048):
    """P(Σ log2(1 + SINR) < B·R), for a SINR with this `cdf`, by convolution on two grids."""

    def on_grid(values):
        masses, total = np.maximum(np.diff(values[::2]), 0), np.ones(1)
        for bit in f"{blocks - 1:b}":  # all but the last stand in the middles of their cells
            for factor in (total, masses)[: 1 + int(bit)]:
                total = np.convolve(total, factor)[: len(masses)]
                total[total < 1e-100] = 0
        left = values[len(values) - blocks :: -2][: len(total)]
        return total[: len(left)] @ left

    values = cdf(np.exp2(np.linspace(0, blocks * rate, 4 * cells + 1)) - 1)
    fine, coarse = on_grid(values), on_grid(values[::2])
    return fine * (fine / coarse) ** (1 / 3) if coarse else fine


def outage(first, second, rate, blocks=1):
    """Over several blocks, the two users' failures are taken to be disjoint.

    One needs the second user strong and the other needs it weak. So by Harris's inequality, that
    is wrong by at most the product of their probabilities.
    """
    if blocks == 1:
        needed = 2**rate - 1
        snr, weights = _nodes(second, needed)
        return second.cdf(needed) + weights @ first.cdf(needed * (1 + snr))
    cells = max(2048, 256 * blocks)
    return sum(over_blocks(x, rate, blocks, cells) for x in (cdf_beside(first, second), second.cdf))


def balanced_means(law, shapes, target, blocks):
    """The means at which, for a rate of 1, each user brings about half the `target` outage."""

    def scale_for(cdf):
        def excess(log_scale):
            found = over_blocks(lambda x: cdf(x / np.exp(log_scale)), 1, blocks, 1024)
            return np.log(found + 1e-300) - np.log(target / 2)

        return float(f"{np.exp(optimize.brentq(excess, -2, 70, xtol=1e-4)):.4g}")

    second = scale_for(law(shapes[1], 1).cdf)
    return scale_for(cdf_beside(law(shapes[0], 1), law(shapes[1], second))), second
