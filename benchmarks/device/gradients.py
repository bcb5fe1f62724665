"""Every kind of gradient, against the oracles' finite differences, in the logs of the means."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.device.closed_forms import through_amplifier
from benchmarks.device.estimators import MEANS, system_of
from benchmarks.device.judging import answer, close, within_noise
from hstc_jax import channel, csi
from hstc_jax.system import AmplifyForward, System, Users
from tests.oracles import outage, schedules, steady_users
from tests.system.assumptions import build
from tests.system.gradients import by_differences

RATE, TRIALS = 0.5, 400_000
_NOISE = 0.2  # between two estimates on other draws


def _differences(function: Callable[[np.ndarray], Any], at: np.ndarray) -> np.ndarray:
    steps = np.exp(1e-4 * np.eye(len(at)))
    return np.array([float(function(at * x) - function(at / x)) / 2e-4 for x in steps])


def _exact(ours: Callable[[Any], Any], oracle: Callable[[np.ndarray], Any], at: Any) -> str:
    found = answer(lambda x: x * jax.grad(ours)(x), at)
    return close(found, _differences(oracle, at), 1e-3)


def _sum_rate() -> str:
    def oracle(snr: np.ndarray) -> float:
        return schedules.sum_rate(max(schedules.largest_feasible(snr, 1.0)))

    snr = np.array([21, 60, 2.5, 9, 33, 1.4])
    return _exact(lambda x: csi.gius(x, 1.0).sum_rate, oracle, snr)


def _theorem_2() -> str:
    def ours(means: Any) -> Any:
        return System(Users(means, RATE)).outage()

    return _exact(ours, partial(outage.outage, rate=RATE), MEANS)


def _amplified() -> str:
    def ours(power: Any) -> Any:
        link = AmplifyForward(channel.Nakagami(2.0), power[0])
        return System(Users(MEANS[:1], RATE), link=link).outage()

    return _exact(ours, lambda x: through_amplifier(MEANS[:1], RATE, x[0]), np.array([100.0]))


def _estimated(settings: dict[str, Any], means: np.ndarray, rate: float) -> Any:
    """Its slopes, and their standard errors."""

    def slopes(means: Any) -> Any:
        found = build(settings, means, rate).estimate_gradient(jax.random.key(0), trials=TRIALS)
        each = (x.users.mean_snr * means for x in (found.estimate, found.stderr))
        # An error is itself noisy, so it is compared with the CPU's only as part of a limit.
        return (slope := next(each)), abs(slope) + next(each)

    slope, limit = answer(slopes, means, tolerance=_NOISE)
    return slope, limit - abs(slope)


def _conditional() -> str:
    def oracle(means: np.ndarray) -> float:
        return steady_users.outage(*(steady_users.rician(3, x) for x in means), RATE)

    means = np.array([1e5, 20.0])
    found, stderr = _estimated({"fading": ("rician", 3.0)}, means, RATE)
    exact = _differences(oracle, means)
    return within_noise(found, exact, np.hypot(stderr, 1e-4 * exact))


def _against_simulation(name: str) -> str:
    settings, rate = system_of(name)
    found, stderr = _estimated(settings, MEANS, rate)
    expected, own_stderr = by_differences(settings, rate, [0, 1, 2], 50_000)
    return within_noise(found, expected, np.hypot(stderr, own_stderr))


CHECKS = {
    "the sum rate of a schedule": _sum_rate,
    "Theorem 2": _theorem_2,
    "an amplifier": _amplified,
    "the conditional estimate": _conditional,
    "the estimate with antennas": partial(_against_simulation, "antennas"),
    "the general estimate": partial(_against_simulation, "joint"),
}
