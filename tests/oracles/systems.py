"""Any system in plain NumPy, from its definitions: matrices are inverted, and users taken in loops.

A system is a dict of settings. Fades are complex (trials, relays, blocks, users, antennas), with
any interferers after the users. A direct link is one more relay, the last.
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


def paths_of(system, means):
    """Each one's settings and mean SNRs, and where its relays are."""
    relays = system.get("num_relays", 1)
    found = [(system, means, slice(relays))]
    if "direct" in system:
        apart = "link", "amplify", "num_relays", "num_satellites", "time_share", "fading"
        direct = {name: x for name, x in system.items() if not name.startswith(apart)}
        direct["fading"] = "shadowed", 0.126, 10.1, 0.835
        found.append((direct, system["direct"] * means**0.5, slice(relays, None)))
    return found


def sample(rng, system, means, trials):
    """The reported channels, the true ones, and the SNRs (trials, relays, satellites, blocks)."""
    each = [_on_one_path(rng, *path[:2], trials) for path in paths_of(system, means)]
    old, new, link = zip(*each, strict=True)
    link = [x.repeat(link[0].shape[2] // x.shape[2], 2) for x in link]
    return tuple(np.concatenate(x, 1) for x in (old, new, link))


def _on_one_path(rng, system, means, trials):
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
    if "interference" in system:
        inrs, law = system["interference"]
        others = mixing @ coefficients(rng, law, 1, (*paths, len(inrs), antennas, 1))[0]
        others = others[..., 0] * np.sqrt(inrs)[:, None]
        old, new = (np.concatenate([x, others], 3) for x in (old, new))

    kind, power = get("link", (None, np.inf))
    shape = (*paths[:2], get("num_satellites", 1), paths[2])
    if kind == "average":
        direct, scatter = _line_of_sight(rng, ("shadowed", 0.126, 10.1, 0.835), shape)
        gain = abs(direct + _normal(rng, shape) * np.sqrt(scatter)) ** 2 * (2 * 0.126 + 0.835)
    else:
        gain = rng.exponential(size=shape) if kind == "own" else np.ones(shape)
    if "link_interference" in system:
        inrs, law = system["link_interference"]
        others = coefficients(rng, law, 1, (np.prod(shape), 1, 1, len(inrs), 1, 1))[0]
        gain = gain / (1 + abs(others.reshape(*shape, -1)) ** 2 @ inrs)
    return old, new, power * gain


def _to_best_satellite(system, snr, distorted=True):
    """(trials, relays, blocks)."""
    with np.errstate(divide="ignore"):
        useful = 1 / (1 / snr + system.get("link_distortion", 0))
    best = np.log2(1 + useful).mean(-1).argmax(-1)
    return np.take_along_axis(useful if distorted else snr, best[..., None, None], 2)[:, :, 0]


def link_capacity(system, snr):
    """(trials, relays)."""
    efficiency = 0.8 if system.get("link", [None])[0] == "own" else 1
    found = efficiency * np.log2(1 + _to_best_satellite(system, snr)).mean(-1)
    return system.get("time_share", 1) * found + (np.inf if "amplify" in system else 0)


def _covariance(h, weights):
    return (h * weights[..., None, :, None]).swapaxes(-1, -2) @ h.conj()


def _whitened(system, fades, means, sending):
    """The users' channels, and the covariance of all else, where the relay's own noise is white."""
    (h, link), error = fades, system.get("estimation_error", 0)
    h, others, total = (
        h[..., : len(means), :],
        h[..., len(means) :, :],
        (sending @ means)[..., None],
    )
    h, eye, own = h * np.sqrt(1 - error), np.eye(h.shape[-1]), system.get("distortion", 0)
    noise = (1 + error * total)[..., None, None] * eye + others.swapaxes(-1, -2) @ others.conj()
    users = _covariance(h, sending)
    heard = noise + own * users
    if "amplify" in system:
        sent = noise + (1 + own) * users
        mean = 1 + sum(system.get("interference", [[]])[0]) + total * (1 + own * (1 - error))
        level = mean[..., None, None] * eye if system["amplify"] == "fixed" else sent
        snr = _to_best_satellite(system, link, distorted=False)[..., None, None]
        heard = heard + system.get("link_distortion", 0) * sent + level / snr
    root = np.linalg.cholesky(noise)
    heard = np.linalg.solve(root, np.linalg.solve(root, heard).conj().swapaxes(-1, -2))
    return np.linalg.solve(root, h.swapaxes(-1, -2)).swapaxes(-1, -2), heard


def _sinr(system, fades, means, user, earlier, later):
    """`earlier` and `later` are weights of 0 or 1 for each user."""
    is_own = np.arange(len(means)) == user[..., None]
    h, heard = _whitened(system, fades, means, later + earlier + is_own)
    own = np.take_along_axis(h, user[..., None, None, None], -2)[..., 0, :]
    heard = heard + _covariance(h, later + system.get("residual", 0) * earlier)
    if system.get("detector") == "zero_forcing":
        columns = (h * later[..., None, :, None]).swapaxes(-1, -2)
        taps = own - (columns @ np.linalg.pinv(columns) @ own[..., None])[..., 0]
        noise = (taps.conj() * (heard @ taps[..., None])[..., 0]).sum(-1).real
        found = abs((taps.conj() * own).sum(-1)) ** 2 / np.maximum(noise, 1e-300)
        return np.where((later.sum(-1) < h.shape[-1])[..., None], found, 0)
    if h.shape[-1] == 1:
        return abs(own[..., 0]) ** 2 / heard[..., 0, 0].real
    return (own.conj() * np.linalg.solve(heard, own[..., None])[..., 0]).sum(-1).real


def sum_capacities(system, fades, listed, means):
    """Of every subset of the `listed` users, while the rest of them add only their distortion."""
    marks = np.eye(len(means))
    h, noise = _whitened(system, fades, means, marks[list(listed)].sum(0))
    subsets = (x for size in range(len(listed) + 1) for x in itertools.combinations(listed, size))
    logs = {
        frozenset(x): np.linalg.slogdet(noise + _covariance(h, marks[list(x)].sum(0)))[1].mean(-1)
        for x in subsets
    }
    return {x: (value - logs[frozenset()]) / np.log(2) for x, value in logs.items()}


def _joint_rates(system, fades, listed, means, targets):
    """Fujishige's fair point of the region, where a user's rate over its target is a max-min."""
    found = sum_capacities(system, fades, listed, means)

    def ratio(larger, smaller):
        return (found[larger] - found[smaller]) / targets[list(larger - smaller)].sum()

    def level(user):
        without = (x for x in found if user not in x)
        return np.max(
            [np.min([ratio(y, x) for y in found if x | {user} <= y], 0) for x in without], 0
        )

    return np.stack([level(user) * targets[user] for user in listed], -1)


def _rates(system, fades, order, means):
    """By place, for an order (trials, relays, places), while the hop sends."""
    marks = (order[..., None] == np.arange(len(means))) * 1.0
    found, is_alone = [], system.get("decoding") == "orthogonal"
    for place in range(order.shape[-1]):
        others = marks[..., :place, :].sum(-2), marks[..., place + 1 :, :].sum(-2)
        sinr = _sinr(system, fades, means, order[..., place], *(x * (not is_alone) for x in others))
        found.append(np.log2(1 + sinr).mean(-1) / (order.shape[-1] if is_alone else 1))
    return np.stack(found, -1)


def _in_decoding_order(system, fades, listed, means, targets):
    h = fades[0]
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
            (2 ** _rates(system, fades, x, means)[..., place] - 1)
            / (2 ** targets[x[..., place]] - 1)
            for x in tried
        ]
        order = np.take_along_axis(tried, np.argmax(margins, 0)[None, ..., None], 0)[0]
    return order


def _at_each_relay(system, fades, listed, means, targets):
    means, share = means * system.get("user_antennas", 1), system.get("time_share", 1)
    order = _in_decoding_order(system, fades, np.asarray(listed), means, targets / share)
    if system.get("decoding") == "joint":
        return order, share * _joint_rates(system, fades, list(listed), means, targets)
    return order, share * _rates(system, fades, order, means)


def _delivered(system, fades, listed, means, targets):
    order, rates = _at_each_relay(system, fades, listed, means, targets)
    capacity, delivered = link_capacity(system, fades[1])[..., None], rates >= targets[order]
    if system.get("decoding") not in ("orthogonal", "joint"):
        delivered = np.logical_and.accumulate(delivered, -1)
    load = np.cumsum(targets[order], -1)
    is_steady = system.get("link", [None])[0] is None and "link_interference" not in system
    delivered &= (load if is_steady else load[..., -1:]) <= capacity
    return order, rates, delivered, np.minimum(rates.sum(-1), capacity[..., 0])


def decode(system, h, link, listed, means, targets):
    """For each trial and user, its rate and whether it is delivered; and the sum rate."""
    each = [
        _delivered(path, (h[:, at], link[:, at]), listed, own, targets)
        for path, own, at in paths_of(system, means)
    ]
    order, rates, delivered, sum_rate = (np.concatenate(x, 1) for x in zip(*each, strict=True))
    best = ((delivered * targets[order]).sum(-1).round(9) * 1e6 + sum_rate).argmax(1)
    trial, by_user = np.arange(len(h)), np.zeros((2, len(h), len(means)))
    for values, found in zip(by_user, (rates, delivered), strict=True):
        np.put_along_axis(values, order[trial, best], found[trial, best], -1)
    return by_user[0], by_user[1] > 0, sum_rate[trial, best]


def best_schedule(system, h, link, means, targets, margin=1.0):
    """The most users, and their highest sum rate, over every order and relay."""
    count, best = np.zeros(len(h), int), np.zeros(len(h))
    every = itertools.combinations if "decoding" in system else itertools.permutations
    for size, (path, own, at) in itertools.product(
        range(1, len(means) + 1), paths_of(system, means)
    ):
        fades, capacity = (h[:, at], link[:, at]), link_capacity(path, link[:, at])
        turns = (size if path.get("decoding") == "orthogonal" else 1) / path.get("time_share", 1)
        for listed in every(range(len(means)), size):
            order, rates = _at_each_relay(path, fades, listed, own, targets)
            needed = margin * (2 ** (turns * targets[order]) - 1)
            fits = (2 ** (turns * rates) - 1 >= needed).all(-1)
            fits &= targets[order].sum(-1) <= capacity
            found = np.where(fits, np.minimum(rates.sum(-1), capacity), 0).max(1)
            better = (found > 0) & ((size > count) | (found > best))
            count, best = np.where(better, size, count), np.where(better, found, best)
    return count, best
