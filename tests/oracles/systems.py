"""Any system in plain NumPy, from its definitions: matrices are inverted, and users taken in loops.

A system is a dict of settings. Fades are complex (trials, relays, blocks, users, antennas).
"""

import itertools

import numpy as np


def _normal(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _phase(rng, shape):
    return np.exp(2j * np.pi * rng.random(shape))


def _line_of_sight(rng, law, shape):
    """Its coefficient, and the scattered power, for a mean of 1."""
    if law[0] == "rician":
        return np.sqrt(law[1] / (1 + law[1])) * _phase(rng, shape), 1 / (1 + law[1])
    _, b0, m, omega = law
    mean = 2 * b0 + omega
    return np.sqrt(rng.gamma(m, omega / m / mean, shape)) * _phase(rng, shape), 2 * b0 / mean


def coefficients(rng, law, rho, shape):
    """Reported and true, with a mean power of 1."""
    rho = np.asarray(rho, float).reshape(-1, 1, 1)[None, None, None]
    rest = np.sqrt(1 - rho**2)
    if law is None or law[0] in ("rician", "shadowed"):
        direct, power = (0, 1) if law is None else _line_of_sight(rng, law, shape)
        old, new = (_normal(rng, shape) * np.sqrt(power) for _ in range(2))
        return direct + old, direct + rho * old + rest * new
    if law[0] == "nakagami":
        m = np.asarray(law[1], float).reshape(-1, 1, 1)
        gain = rng.gamma(m, 1 / m, shape)
        mixed = rng.poisson(m * rho**2 * gain / np.maximum(rest**2, 1e-12))
        later = np.where(rest > 0, rng.gamma(m + mixed) * rest**2 / m, gain)
    else:  # uniform on (0, 2), and drawn anew with the probability 1 − ρ²
        gain = rng.uniform(0, 2, shape)
        later = np.where(rng.random(shape) < rho**2, gain, rng.uniform(0, 2, shape))
    old = np.sqrt(gain) * _phase(rng, shape)
    return old, np.sqrt(later) * np.exp(1j * np.angle(rho * old + rest * _normal(rng, shape)))


def sample(rng, system, means, trials):
    """The reported channels, the true ones, and the SNRs (trials, relays, satellites, blocks)."""
    get = system.get
    paths = trials, get("num_relays", 1), get("num_blocks", 1)
    antennas = get("antennas", 1)
    shape = (*paths, len(means), antennas, get("user_antennas", 1))
    index = np.arange(antennas)
    mixing = np.linalg.cholesky(get("antenna_correlation", 0.0) ** abs(index[:, None] - index))
    old, new = (mixing @ x for x in coefficients(rng, get("fading"), get("correlation", 1), shape))
    if shape[-1] > 1:
        beam = np.linalg.eigh(old.conj().swapaxes(-1, -2) @ old)[1][..., -1:]
        old, new = old @ beam, new @ beam
    old, new = (x[..., 0] * np.sqrt(means)[:, None] for x in (old, new))

    kind, power = get("link", (None, np.inf))
    shape = (*paths[:2], get("num_satellites", 1), paths[2])
    if kind == "average":
        direct, scatter = _line_of_sight(rng, ("shadowed", 0.126, 10.1, 0.835), shape)
        gain = abs(direct + _normal(rng, shape) * np.sqrt(scatter)) ** 2 * (2 * 0.126 + 0.835)
    else:
        gain = rng.exponential(size=shape) if kind == "own" else np.ones(shape)
    return old, new, power * gain


def link_capacity(system, snr):
    """(trials, relays)."""
    efficiency = 0.8 if system.get("link", [None])[0] == "own" else 1
    return efficiency * np.log2(1 + snr).mean(-1).max(-1)


def _sinr(system, h, user, earlier, later, total_mean):
    """`earlier` and `later` are weights of 0 or 1 for each user."""
    residual, distortion, error = (
        system.get(x, 0) for x in ("residual", "distortion", "estimation_error")
    )
    h = h * np.sqrt((1 - error) / (1 + error * total_mean))[..., None, None, None]
    own = np.take_along_axis(h, user[..., None, None, None], -2)[..., 0, :]
    is_own = np.arange(h.shape[-2]) == user[..., None]
    shares = later + residual * earlier + distortion * (later + earlier + is_own)

    def covariance(weights):
        return (h * weights[..., None, :, None]).swapaxes(-1, -2) @ h.conj()

    heard = np.eye(h.shape[-1]) + covariance(shares)
    if system.get("detector") == "zero_forcing":
        columns = (h * later[..., None, :, None]).swapaxes(-1, -2)
        taps = own - (columns @ np.linalg.pinv(columns) @ own[..., None])[..., 0]
        noise = (taps.conj() * (heard @ taps[..., None])[..., 0]).sum(-1).real
        found = abs((taps.conj() * own).sum(-1)) ** 2 / np.maximum(noise, 1e-300)
        return np.where((later.sum(-1) < h.shape[-1])[..., None], found, 0)
    if h.shape[-1] == 1:
        return abs(own[..., 0]) ** 2 / heard[..., 0, 0].real
    return (own.conj() * np.linalg.solve(heard, own[..., None])[..., 0]).sum(-1).real


def _rates(system, h, order, means):
    """By place, for an order (trials, relays, places)."""
    marks = (order[..., None] == np.arange(len(means))) * 1.0
    found = []
    for place in range(order.shape[-1]):
        earlier, later = marks[..., :place, :].sum(-2), marks[..., place + 1 :, :].sum(-2)
        heard, turns = marks.sum(-2), 1
        if system.get("decoding") == "orthogonal":
            earlier, later, heard, turns = (
                0 * later,
                0 * later,
                marks[..., place, :],
                len(marks.T[0]),
            )
        sinr = _sinr(system, h, order[..., place], earlier, later, heard @ means)
        found.append(np.log2(1 + sinr).mean(-1) / turns)
    return np.stack(found, -1)


def _in_decoding_order(system, h, listed, means, targets):
    order = np.broadcast_to(listed, (*h.shape[:2], len(listed)))
    snr = (abs(h) ** 2).sum(-1).mean(2)[..., listed]
    decoding = system.get("decoding")
    priorities = {"strongest_first": snr, "own": snr / (1 + order) / targets[order]}
    if h.shape[2] == h.shape[-1] == 1:
        priorities["best_order"] = snr * (1 + 1 / (2 ** targets[order] - 1))
    if decoding in priorities:
        return np.take_along_axis(order, np.argsort(-priorities[decoding], kind="stable"), -1)
    for place in range(len(listed) - 1) if decoding == "best_order" else ():
        rolled = (np.roll(order[..., place:], -i, -1) for i in range(len(listed) - place))
        tried = np.stack([np.concatenate([order[..., :place], x], -1) for x in rolled])
        margins = [
            (2 ** _rates(system, h, x, means)[..., place] - 1) / (2 ** targets[x[..., place]] - 1)
            for x in tried
        ]
        order = np.take_along_axis(tried, np.argmax(margins, 0)[None, ..., None], 0)[0]
    return order


def _at_each_relay(system, h, listed, means, targets):
    means = means * system.get("user_antennas", 1)
    order = _in_decoding_order(system, h, np.asarray(listed), means, targets)
    return order, _rates(system, h, order, means)


def decode(system, h, link, listed, means, targets):
    """For each trial and user, its rate and whether it is delivered; and the sum rate."""
    order, rates = _at_each_relay(system, h, listed, means, targets)
    capacity, delivered = link_capacity(system, link)[..., None], rates >= targets[order]
    if system.get("decoding") != "orthogonal":
        delivered = np.logical_and.accumulate(delivered, -1)
    load = np.cumsum(targets[order], -1)
    delivered &= (load if system.get("link", [None])[0] is None else load[..., -1:]) <= capacity
    sum_rate = np.minimum(rates.sum(-1), capacity[..., 0])
    best = ((delivered * targets[order]).sum(-1).round(9) * 1e6 + sum_rate).argmax(1)
    trial, by_user = np.arange(len(h)), np.zeros((2, len(h), len(means)))
    for values, found in zip(by_user, (rates, delivered), strict=True):
        np.put_along_axis(values, order[trial, best], found[trial, best], -1)
    return by_user[0], by_user[1] > 0, sum_rate[trial, best]


def best_schedule(system, h, link, means, targets, margin=1.0):
    """The most users, and their highest sum rate, over every order and relay."""
    capacity = link_capacity(system, link)
    count, best = np.zeros(len(h), int), np.zeros(len(h))
    every = itertools.combinations if "decoding" in system else itertools.permutations
    for size in range(1, len(means) + 1):
        turns = size if system.get("decoding") == "orthogonal" else 1
        for listed in every(range(len(means)), size):
            order, rates = _at_each_relay(system, h, listed, means, targets)
            fits = (2 ** (turns * rates) - 1 >= margin * (2 ** (turns * targets[order]) - 1)).all(
                -1
            )
            fits &= targets[order].sum(-1) <= capacity
            found = np.where(fits, np.minimum(rates.sum(-1), capacity), 0).max(1)
            better = (found > 0) & ((size > count) | (found > best))
            count, best = np.where(better, size, count), np.where(better, found, best)
    return count, best
