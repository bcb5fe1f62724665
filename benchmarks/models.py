"""What the assumptions beyond the paper cost, and what the estimator of rare outages saves."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.harness import OURS, Bench, close, race
from benchmarks.outage import COUNT, RATE, groups, selected_outage, value
from hstc_jax import cdi, channel, csi, sic

FLAWS = np.float32([0.01, 0.001, 0.001])
PRECISION = 0.1  # the standard error over the outage
RARE_RATE = 2.26e-6  # for an outage of 1e-6. Simulation is at its quickest with Rayleigh users.


def weights_for(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 2, size).astype(np.float32)


def with_receiver(mean_snr: Any, rate: Any, weights: Any, flaws: Any) -> Any:
    return cdi.first_hop_outage(mean_snr, rate, rate_weights=weights, receiver=sic.Receiver(*flaws))


def with_own_weights(mean_snr: Any, rate: Any, flaws: Any) -> Any:
    return with_receiver(mean_snr, rate, 0.5 + mean_snr / 200, flaws)


def with_nakagami(mean_snr: Any, rate: Any) -> Any:
    return cdi.first_hop_outage(mean_snr, rate, user_fading=channel.Nakagami(2))


def selected_with_receiver(mean_snr: Any, rate: Any, weights: Any, flaws: Any) -> Any:
    receiver = sic.Receiver(*flaws)
    return cdi.select(mean_snr, rate, COUNT, rate_weights=weights, receiver=receiver).outage


def sum_rates(snr: Any, rate: Any, weights: Any = None) -> Any:
    return csi.gius(snr, rate, rate_weights=weights).sum_rate


def assumptions(bench: Bench) -> Iterator[Any]:
    """Each beside the paper's model. Their questions differ, so no answers are compared."""
    bench = bench.only(OURS)

    def ours(*call: Any) -> Any:
        return bench.compiled(*call)[OURS]

    for count in (COUNT, 10 * COUNT):
        means = -np.sort(-groups(bench.size(10_000_000 // count), count))
        rate = RATE * COUNT / count
        contenders = {
            "the paper's model": ours(value, means, rate),
            "a receiver and weights": ours(with_receiver, means, rate, weights_for(count), FLAWS),
            "the same, with weights for each row": ours(with_own_weights, means, rate, FLAWS),
        }
        if count == COUNT:
            contenders["Nakagami users, m = 2"] = ours(with_nakagami, means, rate)
        yield race(f"{len(means):,} outages, K = {count}", contenders, None)

    means = groups(bench.size(200), 40)
    contenders = {
        "the paper's model": ours(selected_outage, means, RATE),
        "a receiver and weights": ours(selected_with_receiver, means, RATE, weights_for(40), FLAWS),
    }
    yield race(f"select, M = 40, K = {COUNT}, {len(means)} draws", contenders, None)

    snr = np.random.default_rng(0).exponential(20, (bench.size(20_000), 20)).astype(np.float32)
    contenders = {
        "one target": ours(sum_rates, snr, 0.9),
        "weights": ours(sum_rates, snr, 0.9, weights_for(20)),
    }
    yield race(f"GIUS, N = 20, {len(snr):,} draws", contenders, None)


def least_outages(name: str, mean_snr: Any, weights: Any, residual: Any) -> Any:
    model = {"rate_weights": weights, "receiver": sic.Receiver(residual, residual / 10)}
    return getattr(cdi, name)(mean_snr, 0.03, 5, **model).outage


def orders(bench: Bench) -> Iterator[Any]:
    """`select` against every subset in every order: two spreads each of the means and weights, and
    three receivers."""
    rng, shape = np.random.default_rng(2), (bench.size(200), 10)
    means = np.stack([rng.uniform(0.1, 200, shape), 10 ** rng.uniform(0, 4, shape)])
    weights = np.stack([rng.uniform(0.5, 2, shape), 10 ** rng.uniform(-1, 1, shape)])
    given = means[:, None], weights, np.array([0, 0.01, 0.1])[:, None, None, None]
    best, quick = (
        bench.only(OURS).called(least_outages, x, *given)[OURS] for x in ("exhaustive", "select")
    )
    excess = quick.timed(True)[1] / best.timed(True)[1] - 1
    label = (
        f"select, outage {excess.mean():.3%} higher; {excess.mean(-1).max():.3%} in the worst "
        f"setting, {excess.max():.1%} on the worst draw"
    )
    task = f"Groups and their order, M = 10, K = 5, {excess.size:,} draws"
    yield race(task, {"exhaustive": best, label: quick}, close(1e-2, exceptions=0.02))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _found(name: str, seed: int, rate: float, trials: int) -> Any:
    return getattr(cdi, name)(jax.random.key(seed), [200.0, 50, 10], rate, trials=trials)


def estimated(trials: int) -> Any:
    return _found("estimate_outage", 0, RARE_RATE, trials).estimate


def simulated(trials: int) -> Any:
    return _found("simulate", 0, RARE_RATE, trials).outage.estimate


def rare_outage(bench: Bench) -> Iterator[Any]:
    """Each gets the trials that it needs for the same standard error, and to be trusted."""
    bench, precision = bench.only(OURS), PRECISION / math.sqrt(bench.scale)
    pilot = _found("estimate_outage", 1, RARE_RATE, 100_000)
    outage, spread = float(pilot.estimate), float(pilot.stderr) * math.sqrt(100_000)
    few = max(2, math.ceil((spread / outage / precision) ** 2))
    while _found("estimate_outage", 0, RARE_RATE, few).undersampled:
        few *= 2
    many = math.ceil((1 - outage) / outage / precision**2)
    contenders = {
        f"estimate_outage, {few:,} trials": bench.called(estimated, few)[OURS],
        f"simulate, {many:,} trials": bench.called(simulated, many)[OURS],
    }
    yield race(
        f"An outage of {outage:.1e} to within {precision:.0%}", contenders, close(5 * precision)
    )
