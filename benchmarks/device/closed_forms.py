"""Every exact route to an outage, against mpmath and SciPy."""

import dataclasses
from typing import Any

import mpmath
import numpy as np
from scipy import stats

from benchmarks.device.judging import answer, close
from hstc_jax import cdi, channel, mimo, sic
from hstc_jax.system import AmplifyForward, DecodeForward, Interference, Relay, System, Users
from tests.oracles import fading, outage, relaying, steady_users

MEANS = np.float32([2000, 300, 40])
RATES = np.float32([1e-7, 1e-3, 0.1, 1])  # for outages from 1e-8 up
WEIGHTS, INRS = np.float32([1.5, 0.5, 1]), np.float32([2, 0.5])
FLAWS = (0.01, 0.005, 0.002)
POWER = 1000.0
_SINRS = np.expm1(RATES.astype(float) * np.log(2))
_NAKAGAMI_LINK = (2, 0, np.inf, POWER)  # in the oracle's terms


def _net(rate: Any, **fields: Any) -> System:
    return System(Users(MEANS, rate)).replace(**fields)


def _distribution() -> str:
    points = fading.hard_points()[::7]
    exact = np.transpose([fading.cdf_and_sf(*row) for row in points])

    def tails(b0: Any, m: Any, omega: Any, x: Any) -> Any:
        return (law := channel.ShadowedRician(b0, m, omega)).cdf(x), law.sf(x)

    stated = exact > 1e-12
    return close(np.array(answer(tails, *np.float32(points).T))[stated], exact[stated])


def _theorem_2() -> str:
    def outages(rate: Any) -> Any:
        return cdi.outage(MEANS, rate, channel.HEAVY, POWER), cdi.user_outage(MEANS, rate)

    both, each = answer(outages, RATES)
    first = np.array([[outage.outage(MEANS, x, users) for users in (1, 2, 3)] for x in RATES])
    needed, law = ((1 + _SINRS) ** 3 - 1) / POWER, dataclasses.astuple(channel.HEAVY)
    second = np.array([fading.cdf_and_sf(*law, x)[0] for x in needed])
    return close([both, *each.T], [first[:, 2] + (1 - first[:, 2]) * second, *first.T])


def _receiver() -> str:
    fields = {"rate_weights": WEIGHTS, "receiver": sic.Receiver(*FLAWS)}
    found = answer(lambda x: _net(x, **fields).outage(), RATES)
    return close(found, [outage.with_receiver(MEANS, x * WEIGHTS, *FLAWS) for x in RATES])


def _nakagami() -> str:
    found = answer(lambda x: cdi.outage(MEANS, x, user_fading=channel.Nakagami(2)), RATES[1:])
    return close(found, [outage.nakagami(MEANS, [x] * 3, [2] * 3)[0] for x in RATES[1:]])


def _any_of(chances: np.ndarray) -> np.ndarray:
    return -np.expm1(np.log1p(-chances).sum(-1))


def _zero_forcing() -> str:
    found = answer(lambda x: mimo.zero_forcing_outage(MEANS, x, 3), RATES)
    return close(found, _any_of(stats.gamma([1, 2, 3], scale=MEANS).cdf(_SINRS[:, None])))


def _orthogonal() -> str:
    fields = {"decoding": "orthogonal", "fading": channel.Rician(3.0)}
    found, needed = answer(lambda x: _net(x, **fields).outage(), RATES), (1 + _SINRS) ** 3 - 1
    return close(found, _any_of(steady_users.rician(3, MEANS).cdf(needed[:, None])))


def _interfered_relay() -> str:
    found = answer(lambda x: _net(x, relay=Relay(interference=Interference(INRS))).outage(), RATES)
    laws = [(1, 0, np.inf, float(x)) for x in INRS]
    return close(found, [1 - relaying.success(MEANS, [x] * 3, interferers=laws) for x in RATES])


def _interfered_link() -> str:
    link = DecodeForward(channel.Nakagami(2.0), POWER, interference=Interference(INRS))
    found, first = answer(lambda x: _net(x, link=link).outage(), 1.0), outage.outage(MEANS, 1.0)
    second = relaying.below_rayleigh_interferers(_NAKAGAMI_LINK, INRS, 7)
    return close(found, first + (1 - first) * second)


@mpmath.workdps(25)
def through_amplifier(means: np.ndarray, rate: float, power: float) -> Any:
    """The oracle's outage, for a Nakagami(2) link."""
    law = (*_NAKAGAMI_LINK[:3], power)
    return relaying.amplified(means, [rate] * len(means), law, (0, 0, 0), (), 0, False)


def _amplified() -> str:
    link = AmplifyForward(channel.Nakagami(2.0), POWER)
    found = answer(lambda x: _net(x, link=link).outage(), 0.5)
    return close(found, through_amplifier(MEANS, 0.5, POWER))


def _over_blocks() -> str:
    law = channel.Nakagami(2.0)
    found = answer(lambda x: cdi.second_hop_outage(law, POWER, x, 3, num_blocks=2), RATES[2:])
    cdf = steady_users.nakagami(2, POWER).cdf
    return close(found, [steady_users.over_blocks(cdf, 3 * float(x), 2) for x in RATES[2:]])


CHECKS = {
    "the shadowed-Rician tails": _distribution,
    "Theorem 2, for the slot and each user": _theorem_2,
    "a receiver and weights": _receiver,
    "Nakagami users": _nakagami,
    "zero forcing": _zero_forcing,
    "orthogonal access": _orthogonal,
    "interference at the relay": _interfered_relay,
    "interference at the satellite": _interfered_link,
    "an amplifier": _amplified,
    "the link over blocks": _over_blocks,
}
