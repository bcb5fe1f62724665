"""Several antennas by plain linear algebra and enumeration. Rows are users, in float64."""

import itertools

import mpmath
import numpy as np


def channels(seed, *shape, mean_snr=20.0):
    parts = np.random.default_rng(seed).standard_normal((*shape, 2))
    return (parts[..., 0] + 1j * parts[..., 1]) * np.sqrt(mean_snr / 2)


def sinr(h):
    h, found = np.asarray(h, complex), []
    for k in range(h.shape[-2]):
        own, later = h[..., k, :, None], h[..., k + 1 :, :]
        covariance = np.eye(h.shape[-1]) + later.mT @ later.conj()
        found.append((own.conj() * np.linalg.solve(covariance, own)).sum((-2, -1)).real)
    return np.stack(found, -1)


def exact_sinr(h):
    with mpmath.workdps(50):
        covariance, found = mpmath.eye(h.shape[1]), []
        for row in h[::-1]:
            own = mpmath.matrix(row.tolist())
            found.append(float((own.H * mpmath.lu_solve(covariance, own))[0].real))
            covariance += own * own.H
    return found[::-1]


def zero_forcing_sinr(h):
    triangle = np.linalg.qr(np.asarray(h, complex)[..., ::-1, :].mT, "r")
    return np.abs(np.diagonal(triangle, 0, -2, -1))[..., ::-1] ** 2


def in_order(h, order):
    order = np.asarray(order)[..., None]
    return np.where(order >= 0, np.take_along_axis(np.asarray(h, complex), order, -2), 0)


def sum_rate(h):
    return np.linalg.slogdet(np.eye(h.shape[-1]) + h.mT @ h.conj())[1] / np.log(2)


def best_least_sinr(h):
    orders = itertools.permutations(range(h.shape[-2]))
    return np.max([sinr(h[..., order, :]).min(-1) for order in orders], 0)


def optima_by_size(h, rate):
    """The highest sum rate of each number of users, or NaN, over every set in every order.

    A set works if any one member can go first, in front of a set that works.
    """
    users, rates, works = h.shape[-2], {(): 0}, {(): True}
    best = np.full((users + 1, *h.shape[:-2]), np.nan)
    best[0] = 0
    for size in range(1, users + 1):
        for chosen in itertools.combinations(range(users), size):
            rates[chosen] = total = sum_rate(h[..., chosen, :])
            rests = itertools.combinations(chosen, size - 1)
            works[chosen] = np.any([works[x] & (total - rates[x] >= rate) for x in rests], 0)
            best[size] = np.fmax(best[size], np.where(works[chosen], total, np.nan))
    return best


def optimum(h, rate):
    best = optima_by_size(h, rate)
    count = np.isfinite(best).sum(0) - 1
    return count, np.take_along_axis(best, count[None], 0)[0]
