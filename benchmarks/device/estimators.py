"""The decoder, the simulator and every estimator, against NumPy's simulation and quadrature."""

from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.device.judging import answer, close, require, within_noise
from tests.oracles import steady_users, systems
from tests.system.assumptions import (
    build,
    for_the_oracle,
    for_users,
    rate_for,
    settings_of,
    targets_of,
)

MEANS, ORDER = np.array([150.0, 40.0, 12.0]), [0, 1, 2]
TRIALS = 40_000
# A device draws in blocks of its own size, so its estimate agrees with the CPU's only so far.
NOISE = 0.1
_MIX = "rician+ageing+antennas+receiver+amplify+interference"


def system_of(name: str) -> tuple[dict[str, Any], float]:
    """Its settings, and a rate at which its outage is about 0.2."""
    settings = for_users(settings_of(name), len(MEANS))
    return settings, rate_for(settings, MEANS, ORDER, outage=0.2)


def _decoder() -> str:
    settings, rate = system_of(_MIX)

    def decoded(means: Any) -> Any:
        fades = (net := build(settings, means, rate)).sample(jax.random.key(0), 500)
        return fades, net.decode(fades, ORDER).rate

    fades, rates = answer(decoded, MEANS, tolerance=1e-3)
    true = for_the_oracle(build(settings, MEANS, rate), fades)[1:]
    targets = targets_of(settings, rate, len(MEANS))
    return close(rates, systems.decode(settings, *true, ORDER, MEANS, targets)[0], 1e-3)


def _against_simulation(method: str, name: str) -> str:
    settings, rate = system_of(name)

    def outage(means: Any) -> Any:
        found = getattr(build(settings, means, rate), method)(jax.random.key(0), trials=TRIALS)
        found = found.outage if method == "simulate" else found
        return found.estimate, found.low, found.high

    found, low, high = answer(outage, MEANS, tolerance=NOISE)
    require(0 < high - low < NOISE * found, f"its interval is {low} to {high}")
    fades = systems.sample(np.random.default_rng(1), settings, MEANS, TRIALS)[1:]
    targets = targets_of(settings, rate, len(MEANS))
    lost = ~systems.decode(settings, *fades, ORDER, MEANS, targets)[1].all(1)
    return within_noise(found, lost.mean(), np.hypot((high - low) / 4, lost.std() / TRIALS**0.5))


def _rare(blocks: int, means: list[float]) -> str:
    settings = {"fading": ("rician", 3.0), "num_blocks": blocks}

    def outage(means: Any) -> Any:
        found = build(settings, means, 1.0).estimate_outage(jax.random.key(0), trials=TRIALS)
        return found.estimate, found.low, found.high

    found, low, high = answer(outage, np.array(means), tolerance=NOISE)
    require(0 < high - low < NOISE * found, f"its interval is {low} to {high}")
    exact = steady_users.outage(*(steady_users.rician(3, x) for x in means), 1.0, blocks)
    return f"{found:.1e}, {within_noise(found, exact, (high - low) / 4)}"


CHECKS = {
    "sample and decode, in a wide mix": _decoder,
    "simulate, with two satellites": partial(_against_simulation, "simulate", "satellites"),
    "simulate, in a wide mix": partial(_against_simulation, "simulate", _MIX),
    "a rare outage": partial(_rare, 1, [1e11, 1e5]),
    "a rare outage over blocks": partial(_rare, 2, [1e6, 1e3]),
    "an estimate with antennas": partial(_against_simulation, "estimate_outage", "antennas"),
    "the general estimate": partial(_against_simulation, "estimate_outage", "joint+direct"),
}
