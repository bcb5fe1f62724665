"""Every scheduler and selector, against enumeration."""

import functools
import itertools
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.device.judging import answer, close, near_the_best, require
from hstc_jax import cdi, csi, learn, mimo
from hstc_jax.system import Fades
from tests.oracles import antennas, outage, schedules, systems
from tests.system.assumptions import build

_RNG = np.random.default_rng(0)
SNR = _RNG.exponential(20, (400, 10)).astype(np.float32)
SNR[::2] = SNR[::2].round()  # ties, absent users, and targets that are met exactly
RATE, LINK = 1.0, 300.0
WEIGHTS = np.float32([1.5, 0.5, 1, 2, 0.7, 1.2])
GROUPS = _RNG.uniform(1, 200, (200, 9)).astype(np.float32)
LOW_RATE, COUNT = 0.05, 4


@functools.cache
def _feasible() -> list[list[tuple[float, ...]]]:
    return [schedules.largest_feasible(row, RATE, LINK) for row in SNR]


def _rates(chosen: Any) -> list[float]:
    return [schedules.sum_rate(x, LINK) for x in chosen]


def _choices(name: str) -> list[tuple[float, ...]]:
    """What the paper's algorithms choose among the feasible schedules."""
    if name == "lbus":
        counts = (len(x[0]) for x in _feasible())
        return list(map(schedules.algorithm_2, SNR, itertools.repeat(RATE), counts))
    if name == "opportunistic":
        return [(float(row.max()),) for row in SNR]
    return [max(x, key=sum if name in ("optimal", "exhaustive") else None) for x in _feasible()]


def _scheduler(name: str, function: Any) -> str:
    found, chosen = answer(partial(function, relay_snr=LINK), SNR, RATE), _choices(name)
    targets = [RATE] * SNR.shape[1]
    for order, snr in zip(found.order, SNR.astype(float), strict=True):
        require(
            schedules.meets_targets(order[order >= 0], snr, targets, LINK), "a target is missed"
        )
    require(found.num_scheduled == [len(x) for x in chosen], "it serves too few users")
    return close(found.sum_rate, _rates(chosen))


def _bounds() -> str:
    def baselines(snr: Any) -> Any:
        given = {"relay_snr": LINK}
        most = csi.max_scheduled(snr, RATE, **given)
        return csi.bounds(snr, RATE, **given), most, csi.tdma(snr, **given)

    bounds, most, tdma = answer(baselines, SNR)
    best = np.array(_rates(_choices("optimal")))
    require((bounds.lower <= best + 1e-5) & (best <= bounds.upper + 1e-5), "a bound is passed")
    require(most == [len(x[0]) for x in _feasible()], "max_scheduled is wrong")
    return close(tdma, np.log2(1 + SNR.clip(max=LINK)).sum(1) / (SNR > 0).sum(1))


def _weighted() -> str:
    snr = SNR[1::2, :6]
    found = answer(partial(csi.optimal, rate_weights=WEIGHTS), snr, RATE)
    longest = [schedules.orders_by_size(x, RATE * WEIGHTS.astype(float))[-1] for x in snr]
    require(found.num_scheduled == [len(x[0]) for x in longest], "it serves too few users")
    totals = [max(row[list(x)].sum() for x in own) for row, own in zip(snr, longest, strict=True)]
    return close(found.sum_rate, np.log2(1 + np.array(totals)))


def _searched(found: Any, count: np.ndarray, best: np.ndarray) -> str:
    same = found.num_scheduled == count
    require((found.num_scheduled <= count) & (same.mean() >= 0.95), "it serves too few or too many")
    return near_the_best(found.sum_rate[same], best[same], 0.01)


def _with_antennas(function: Any) -> str:
    h = antennas.channels(0, 400, 7, 2).astype(np.complex64)
    found, (count, best) = answer(function, h, 2.0), antennas.optimum(h.astype(complex), 2.0)
    return (
        close(found.sum_rate, best)
        if function is mimo.exhaustive
        else _searched(found, count, best)
    )


def _any_system() -> str:
    settings, snr, means = {"residual": 0.02}, SNR[1::2, :5], np.full(5, 20.0)
    found = answer(lambda x: build(settings, means, 0.7).schedule(Fades(x)), snr)
    h, link = np.sqrt(snr.astype(complex))[:, None, None, :, None], np.full((200, 1, 1, 1), np.inf)
    return _searched(found, *systems.best_schedule(settings, h, link, means, np.full(5, 0.7)))


def _selector(function: Any, share: float) -> str:
    found = answer(lambda x: function(x, LOW_RATE, COUNT), GROUPS)
    chosen = np.take_along_axis(GROUPS, found.order, 1)
    close(found.outage, -np.expm1(-outage.cost(chosen, LOW_RATE)))
    least = np.array([outage.least_outage(row, LOW_RATE, COUNT) for row in GROUPS])
    return near_the_best(-found.outage, -least, share) if share else close(found.outage, least)


def _relaxed() -> str:
    found = answer(lambda x: cdi.relaxed_optimum(x.max(1), LOW_RATE, COUNT), GROUPS)
    least = [outage.least_outage(row, LOW_RATE, COUNT) for row in GROUPS]
    require(found.outage <= least, "the relaxed optimum is no bound")
    return close(found.outage, -np.expm1(-outage.cost(found.mean_snr, LOW_RATE)))


def _any_selection() -> str:
    groups, settings = GROUPS[:20, :6], {"rate_weights": WEIGHTS, "residual": 0.01}
    found = answer(lambda x: build(settings, x, LOW_RATE).select(3), groups)
    least = [outage.least_over_orders(x, LOW_RATE * WEIGHTS, 3, 0.01) for x in groups]
    return near_the_best(-found.outage, -np.array(least), 0.01)


def _equal_scores(snr: Any, rate: Any, relay_snr: float) -> Any:
    return learn.greedy_schedule(0 * snr, snr, rate, relay_snr=relay_snr)


def _aoius(*given: Any) -> Any:
    return cdi.aoius(jax.random.key(0), *given)


CHECKS = {
    **{
        f"csi.{name}": partial(_scheduler, name, getattr(csi, name))
        for name in ("gius", "lbus", "optimal", "exhaustive", "opportunistic")
    },
    "csi.bounds, max_scheduled and tdma": _bounds,
    "csi.optimal with weights": _weighted,
    "learn.greedy_schedule": partial(_scheduler, "gius", _equal_scores),
    "mimo.schedule": partial(_with_antennas, mimo.schedule),
    "mimo.exhaustive": partial(_with_antennas, mimo.exhaustive),
    "System.schedule with a residual": _any_system,
    "cdi.aoius": partial(_selector, _aoius, 0.25),
    "cdi.select": partial(_selector, cdi.select, 0.01),
    "cdi.optimal": partial(_selector, cdi.optimal, 0),
    "cdi.exhaustive": partial(_selector, cdi.exhaustive, 0),
    "cdi.relaxed_optimum": _relaxed,
    "System.select with weights and a residual": _any_selection,
}
