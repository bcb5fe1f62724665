"""Stale reports in plain NumPy: complex fades, GIUS by enumeration, and a relay that gives up."""

import itertools

import numpy as np


def complex_fades(rng, mean_snr, shape):
    return np.sqrt(mean_snr / 2) * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))


def later(rng, h, mean_snr, correlation):
    return correlation * h + np.sqrt(1 - correlation**2) * complex_fades(rng, mean_snr, h.shape)


def goodput(order, snr, targets):
    """Of one slot, one user at a time."""
    order, earned = [user for user in order if user >= 0], 0.0
    targets = np.broadcast_to(targets, len(snr))
    for place, user in enumerate(order):
        others = sum(float(snr[other]) for other in order[place + 1 :])
        if np.log2(1 + snr[user] / (1 + others)) < targets[user]:
            break
        earned += targets[user]
    return earned


def decoded(sent, sinr):
    """How many, of users in decoding order on the last axis; 0 is one who is silent."""
    after = np.cumsum(sent[..., ::-1], -1)[..., ::-1] - sent
    reached = np.cumprod((sent == 0) | (sent >= sinr * (1 + after)), -1)
    return (reached * (sent > 0)).sum(-1)


def every_set(users):
    """Lexicographically, from everyone down to nobody."""
    return np.array(list(itertools.product([1, 0], repeat=users)))


def gius_goodputs(rng, trials, users, rate, mean_snr, correlation, margin_db):
    h = complex_fades(rng, mean_snr, (trials, users))
    h = np.take_along_axis(h, np.argsort(-np.abs(h)), 1)
    sets, sinr = every_set(users), 2**rate - 1
    promised = decoded(np.abs(h[:, None]) ** 2 * sets, sinr * 10 ** (margin_db / 10))
    chosen = sets[np.where(promised == sets.sum(1), promised, -1).argmax(1)]
    return rate * decoded(np.abs(later(rng, h, mean_snr, correlation)) ** 2 * chosen, sinr)
