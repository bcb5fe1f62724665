"""The groups to serve at each step of a coverage, and their outage."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hstc_jax import cdi, channel
from hstc_jax._core.distributions import FadingLike
from hstc_jax._core.domains import DECIBELS, ELEVATION, PROBABILITY, RATE, check_number
from hstc_jax._core.platform import in_float64
from hstc_jax._progress import progress_bar
from hstc_jax.files._any_system import along, checked_system, fading_of
from hstc_jax.files._selection import CAPPED, SEARCH_LIMITS, UNPROVEN, best_order, checked_rate
from hstc_jax.orbits import Coverage
from hstc_jax.tables import LOG, Groups

# Steps go in parts of one size, so that every window uses the same compiled code.
_LOOKED_UP_AT_ONCE, _CHOSEN_AT_ONCE = 1024, 32
_PLAUSIBLE_GAINS_DB = (-20, 5)
_ADDED = ["num_scheduled", "groups", "outage", "first_hop_outage", "second_hop_outage"]

# From each step's distribution and power: its order padded with -1, its outage, and that of each
# hop.
Chooser = Callable[[Any, np.ndarray], tuple[Any, ...]]


def select_along(
    coverage: Coverage,
    groups: Groups,
    rate: float | None = None,
    fading: FadingLike | None = None,
    *,
    num_scheduled: int | None = None,
    max_outage: float | None = None,
    exact: bool = False,
    progress: bool = False,
    system: Any = None,
) -> Coverage:
    """Choose the groups to serve at each step of a coverage, as `select` would.

    With both `num_scheduled` and `max_outage`, the first chooses and the second judges.

    Args:
        coverage: a `Coverage` from `follow`, whose steps have `relay_power_db`.
        groups: the `Groups`, from `read_groups`.
        rate: each user's target, in bit/s/Hz. Leave it out if the table gives each its own.
        fading: the satellite link's fading. By default each step has that of its elevation, by a
            fit from 20° to 80°. Below that nobody is served, and above it the fading is that of
            80°. At both, `outside_fit` is true.
        num_scheduled: serve this many groups at each step.
        max_outage: serve as many groups as have this outage probability or less.
        exact: prove that the choice is the best.
        progress: show a progress bar, if standard error is a terminal.
        system: a `System` with the groups as its users, in place of `rate`. Its first link gets
            each step's power, and its other links, a direct one too, gain and lose as much. If that
            link has a fading distribution, it stands for `fading`.

    Returns:
        A `Coverage` whose steps also have `num_scheduled`, `groups` in decoding order, `outage`,
        `first_hop_outage` and `second_hop_outage`, and with a target `meets_target`. The outages
        are NaN where nobody is served.

    Example:
        >>> from hstc_jax import files, link
        >>> budget = link.Budget(frequency_ghz=2, eirp_dbw=10, g_over_t_db=1.1, bandwidth_mhz=1)
        >>> seen = files.follow(files.read_orbits("samples/constellation.tle"), 40, 116, budget)
        >>> groups = files.read_groups("samples/groups.csv")
        >>> served = files.select_along(seen, groups, 0.2, num_scheduled=2, max_outage=0.02)
        >>> print(f"{served.share_met:.0%}")
        71%
    """
    steps = coverage.steps.drop(columns=[*_ADDED, "meets_target", "outside_fit"], errors="ignore")
    if system is None:
        common = check_number("rate", checked_rate(groups, rate, exact), RATE)
    else:
        system, keeps_fading = checked_system(system, groups, rate=rate), fading is None
        fading = fading_of(system) if keeps_fading else fading
    _check(steps, groups, fading, num_scheduled, max_outage)
    warnings = list(coverage.warnings)
    with in_float64(), progress_bar("Selecting", len(steps), wanted=progress) as show:
        doubts, size = _doubts_of(fading), _CHOSEN_AT_ONCE
        choice = num_scheduled, max_outage, exact, doubts
        if system is not None:
            chooser = functools.partial(along, system, keeps_fading and fading is not None, *choice)
        elif groups.rate is None:
            chooser, size = (
                functools.partial(_from_a_list, groups, common, *choice),
                _LOOKED_UP_AT_ONCE,
            )
        else:
            chooser = functools.partial(_anew, groups, common, *choice)
        found = _at_each_step(steps, fading, show, groups, chooser, size)
    if fading is None and (low := int((steps.elevation < ELEVATION.low).sum())):
        LOG.warning(
            f"The fading by elevation is not known below 20°, so nobody is served at {low:,} of "
            "the steps. To serve them, give the link's fading."
        )
    for doubt in dict.fromkeys(doubts):
        LOG.warning(f"warning: {doubt}")
        warnings.append(doubt)
    steps = steps.assign(**found)
    if max_outage is not None:
        steps["meets_target"] = steps.outage <= max_outage
    if fading is None:
        steps["outside_fit"] = ~ELEVATION.holds(steps.elevation)
    return dataclasses.replace(coverage, steps=steps, warnings=warnings, max_outage=max_outage)


def _check(steps: Any, groups: Groups, fading: Any, count: Any, target: Any) -> None:
    if count is None and target is None:
        raise ValueError("give num_scheduled, max_outage or both")
    if count is not None and count not in range(1, len(groups.names) + 1):
        raise ValueError(
            f"num_scheduled must be from 1 to the {len(groups.names)} groups, not {count!r}"
        )
    if target is not None:
        check_number("max_outage", target, PROBABILITY)
    if getattr(fading, "shape", ()) != ():
        raise ValueError(f"fading must be one distribution, but its shape is {fading.shape}")
    if "relay_power_db" not in steps:
        raise ValueError("the steps have no relay_power_db; give follow a budget")
    for wrong in steps.relay_power_db[~DECIBELS.holds(steps.relay_power_db)]:
        raise ValueError(f"relay_power_db must be {DECIBELS.wanted}, but at a step it is {wrong:g}")


def _doubts_of(fading: Any) -> list[str]:
    if not isinstance(fading, channel.ShadowedRician):
        return []
    gain_db, (least, most) = 10 * math.log10(fading.mean), _PLAUSIBLE_GAINS_DB
    doubt = (
        f"the fading has a mean gain of {gain_db:.1f} dB, which is added to each step's SNR; a "
        "fit of measured SNRs (--as-link) holds a budget already, so that would count twice"
    )
    return [doubt] * (not least < gain_db < most)


def _at_each_step(
    steps: Any,
    fading: Any,
    show: Callable[[int], None],
    groups: Groups,
    chooser: Callable[[], Chooser],
    size: int,
) -> dict[str, Any]:
    count, chosen = np.zeros(len(steps), int), np.empty(len(steps), object)
    outages = np.zeros((3, len(steps)))
    if len(steps):
        choose = chooser()
        elevation = steps.elevation.to_numpy()
        degrees = elevation.clip(ELEVATION.low, ELEVATION.high)
        power = 10 ** (steps.relay_power_db.to_numpy(float) / 10)
        names_of = functools.cache(lambda *order: tuple(groups.names[x] for x in order if x >= 0))
        for begin in range(0, len(steps), size):
            rows = np.arange(begin, begin + size).clip(max=len(steps) - 1)
            distribution = (
                channel.ShadowedRician.from_elevation(degrees[rows]) if fading is None else fading
            )
            order, *found = jax.device_get(choose(distribution, power[rows]))
            if fading is None:  # the fading of 20° would be too hopeful below it
                order = np.where(elevation[rows, None] < ELEVATION.low, -1, order)
            outages[:, rows] = found
            count[rows] = (order >= 0).sum(1)
            chosen[rows] = np.fromiter((names_of(*x) for x in order.tolist()), object)
            show(rows[-1] + 1)
    outages[:, count == 0] = np.nan
    return dict(zip(_ADDED, (count, chosen, *outages), strict=True))


def _with_both(first: Any, second: Any) -> tuple[Any, Any, Any]:
    return first + (1 - first) * second, first, second


def _from_a_list(
    groups: Groups, rate: float, count: int | None, target: Any, exact: bool, doubts: list[str]
) -> Chooser:
    """With one rate for all, the link decides how many groups, but not which."""
    if count is None:
        orders, first = _best_of_each_size(groups, rate, target, exact, doubts)
    else:
        orders = best_order(groups, rate, count, None, {}, exact, doubts)[None]
        first = np.asarray(cdi.first_hop_outage(groups.mean_snr[orders], rate))
    counts = (orders >= 0).sum(1)

    def choose(distribution: Any, power: np.ndarray) -> tuple[Any, ...]:
        second = np.asarray(cdi.second_hop_outage(distribution, power, rate, counts[:, None]))
        allowed = first[:, None] + (1 - first[:, None]) * second <= (1 if count else target)
        pick = (allowed * counts[:, None]).argmax(0)
        order = np.where(allowed.any(0)[:, None], orders[pick], -1)
        return order, *_with_both(first[pick], second[pick, np.arange(len(pick))])

    return choose


def _best_of_each_size(
    groups: Groups, rate: float, target: float, exact: bool, doubts: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The orders and their first-hop outages, up to a size at which that alone misses `target`."""
    for limit in SEARCH_LIMITS:
        size = min(limit, len(groups.names))
        counts = np.arange(1, size + 1)
        found = (cdi.optimal if exact else cdi.select)(groups.mean_snr, rate, counts, size=size)
        first = np.asarray(found.outage)
        if size == len(groups.names) or first[-1] > target:
            break
    else:
        doubts.append(CAPPED)
    useful = (first <= target) | (counts == 1)
    if isinstance(found, cdi.OptimalSelection) and not found.proven[: useful.sum() + 1].all():
        doubts.append(UNPROVEN)
    return np.asarray(found.order)[useful], first[useful]


def _anew(
    groups: Groups, rate: float, count: int | None, target: Any, exact: bool, doubts: list[str]
) -> Chooser:
    """Where groups have their own rates, a weaker link can favour other groups."""
    assert groups.rate is not None
    means, weights = groups.mean_snr, groups.rate

    def choose(distribution: Any, power: np.ndarray) -> tuple[Any, ...]:
        link = {"fading": distribution, "relay_power": power}
        order = best_order(groups, rate, count, target, link, exact, doubts)
        used, taken = order >= 0, {"rate_weights": weights[order]}
        first = cdi.first_hop_outage(means[order], rate, mask=used, **taken)
        return order, *_with_both(
            first, cdi.second_hop_outage(distribution, power, rate, used.sum(1), **taken)
        )

    return choose
