"""Every assumption as settings, which the oracle reads and from which a `System` is built."""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hstc_jax import channel, sic
from hstc_jax.system import (
    AmplifyForward,
    BestPath,
    DecodeForward,
    Interference,
    Relay,
    System,
    Users,
)
from tests.oracles import systems as oracle

WEIGHTS = np.array([1.5, 0.5, 1.0, 2.0, 0.7, 1.2, 0.8, 1.6])
_FADING_LINK, _AT_SATELLITE = ("average", 100.0), (np.array([0.6, 0.2]), None)
ASSUMPTIONS = {
    "weights": {"rate_weights": WEIGHTS},
    "nakagami": {"fading": ("nakagami", np.array([2.0, 3, 1, 2, 2, 1, 3, 2]))},
    "rician": {"fading": ("rician", 3.0)},
    "own_law": {"fading": ("own",)},
    "ageing": {"correlation": 0.8},
    "beams": {"user_antennas": 2},
    "antennas": {"antennas": 2},
    "correlated": {"antennas": 3, "antenna_correlation": 0.7},
    "zero_forcing": {"antennas": 3, "detector": "zero_forcing"},
    "receiver": {"residual": 0.03, "distortion": 0.01, "estimation_error": 0.005},
    "strongest_first": {"decoding": "strongest_first"},
    "best_order": {"decoding": "best_order"},
    "orthogonal": {"decoding": "orthogonal"},
    "own_order": {"decoding": "own"},
    "steady_link": {"link": (None, 40.0)},
    "own_link": {"link": ("own", 400.0)},
    "satellites": {"link": _FADING_LINK, "num_satellites": 2},
    "relays": {"num_relays": 2},
    "blocks": {"num_blocks": 2},
    "amplify": {"link": _FADING_LINK, "amplify": "variable"},
    "fixed_gain": {"link": _FADING_LINK, "amplify": "fixed"},
    "poor_link": {
        "link": _FADING_LINK,
        "link_distortion": 0.01,
        "link_interference": _AT_SATELLITE,
    },
    "interference": {"interference": (np.array([2.0, 0.5]), ("rician", 2.0))},
    "half_duplex": {"time_share": 0.5},
    "joint": {"decoding": "joint"},
    "direct": {"direct": 2.0},
}
MIXES = [
    "weights+rician+ageing+correlated+receiver+satellites+relays+blocks",
    "weights+nakagami+ageing+beams+zero_forcing+receiver+strongest_first+own_link",
    "own_law+ageing+antennas+best_order+steady_link+relays+blocks",
    "weights+rician+beams+receiver+orthogonal+satellites+relays",
    "weights+nakagami+ageing+satellites+relays",
    "weights+receiver+amplify+poor_link+satellites+interference+half_duplex+relays",
    "ageing+antennas+receiver+fixed_gain+satellites+interference+blocks+joint+direct",
    "rician+beams+correlated+receiver+orthogonal+amplify+interference+half_duplex+direct",
]


def settings_of(name):
    each = [ASSUMPTIONS[x] for x in name.split("+") if x != "paper"]
    return {key: value for settings in each for key, value in settings.items()}


def _are_alternatives(first, second):
    """Such as two laws, which are values of one field and so no pair."""
    shared = ASSUMPTIONS[first].keys() & ASSUMPTIONS[second].keys()
    return any(ASSUMPTIONS[first][x] is not ASSUMPTIONS[second][x] for x in shared)


PAIRS = ["+".join(x) for x in itertools.combinations(ASSUMPTIONS, 2) if not _are_alternatives(*x)]


class Uniform(NamedTuple):
    top: float

    def sample(self, key, shape):
        return self.top * (1 - jax.random.uniform(key, shape, jnp.float32))

    def cdf(self, x):
        return jnp.clip(x / self.top, 0, 1)

    def age(self, key, gain, correlation):
        first, second = jax.random.split(key)
        stays = jax.random.uniform(first, gain.shape, gain.dtype) < correlation**2
        return jnp.where(stays, gain, self.sample(second, gain.shape).astype(gain.dtype))


class CodedLink(NamedTuple):
    mean_snr: float

    def sample(self, key, shape):
        return self.mean_snr * jax.random.exponential(key, shape, jnp.float32)

    def capacity(self, snr):
        return 0.8 * jnp.log2(1 + snr)


def own_order(snr, rate, user):
    return snr / (1 + user).astype(snr.dtype) / rate


def for_users(settings, count):
    """With the first `count` of what is listed for each user."""
    return jax.tree.map(lambda x: x[:count] if np.ndim(x) else x, settings)


def targets_of(settings, rate, count):
    return rate * settings.get("rate_weights", np.ones(count))


def rate_for(settings, means, order, outage):
    """The rate at which the oracle finds about this outage, or just less."""
    _, *fades = oracle.sample(np.random.default_rng(2), settings, means, 400)
    rate = 0.01
    for factor in 2.0 ** (5 / 2.0 ** np.arange(9)):
        targets = targets_of(settings, rate * factor, len(means))
        delivered = oracle.decode(settings, *fades, order, means, targets)[1]
        rate *= factor if 1 - delivered[:, order].all(1).mean() <= outage else 1
    return float(rate)


def _law(given):
    kind, *parameters = given or [None]
    laws = {"nakagami": channel.Nakagami, "rician": channel.Rician}
    laws |= {"shadowed": channel.ShadowedRician, "own": lambda: Uniform(3.0), None: lambda: None}
    return laws[kind](*parameters)


def _interference(given):
    return given and Interference(given[0], fading=_law(given[1]))


def build(settings, means, rate):
    paths = [_one_path(*x[:2], rate) for x in oracle.paths_of(settings, means)]
    return BestPath(*paths) if paths[1:] else paths[0]


def _one_path(settings, means, rate):
    get = settings.get
    users = Users(
        means,
        rate,
        rate_weights=get("rate_weights"),
        fading=_law(get("fading")),
        correlation=get("correlation"),
        antennas=get("user_antennas", 1),
    )

    def given(*names):
        return {name: settings[name] for name in names if name in settings}

    flaws = given("residual", "distortion", "estimation_error")
    relay = Relay(
        **given("antennas", "antenna_correlation", "detector"),
        receiver=sic.Receiver(**flaws) if flaws else None,
        decoding=own_order if get("decoding") == "own" else get("decoding", "in_order"),
        interference=_interference(get("interference")),
    )
    kind, power = get("link", (None, None))
    link = CodedLink(power) if kind == "own" else None
    if power and not link:
        make = partial(AmplifyForward, fixed_gain=get("amplify") == "fixed")
        link = (make if "amplify" in settings else DecodeForward)(
            kind and channel.AVERAGE,
            power,
            distortion=get("link_distortion", 0.0),
            interference=_interference(get("link_interference")),
        )
    counts = given("num_relays", "num_satellites", "num_blocks", "time_share")
    return System(users, relay, link, **counts)


def for_the_oracle(net, fades):
    """Our fades with all the oracle's axes: the reported ones, the true ones, and the link's."""
    if isinstance(net, BestPath):
        old, new, link = zip(*map(for_the_oracle, net.paths, fades), strict=True)
        link = [x.repeat(link[0].shape[2] // x.shape[2], 2) for x in link]
        return tuple(np.concatenate(x, 1) for x in (old, new, link))
    paths = len(fades.users), net.num_relays, net.num_blocks

    def channels(users):
        each = [np.asarray(x) for x in (users, fades.interference) if x is not None]
        each = [
            x.astype(complex) if net.relay.antennas > 1 else x.astype(float) ** 0.5 for x in each
        ]
        return np.concatenate([x.reshape(*paths, -1, net.relay.antennas) for x in each], 3)

    shape = (*paths[:2], net.num_satellites, paths[2])
    if fades.link is None:
        link = np.full(shape, np.inf if net.link is None else net.link.power)
    else:
        link = np.asarray(fades.link, float).reshape(shape)
    reported = fades.users if fades.reported is None else fades.reported
    return channels(reported), channels(fades.users), link
