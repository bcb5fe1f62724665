"""The groups to serve at each step of a coverage, and their outage."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hstc_jax import channel
from hstc_jax._core.distributions import FadingLike
from hstc_jax._core.domains import DECIBELS, ELEVATION, PROBABILITY, check_number
from hstc_jax._core.platform import in_float64
from hstc_jax._core.routes import has_route
from hstc_jax._progress import progress_bar
from hstc_jax._solvers.select.paths import assumptions_of_all, link_matters
from hstc_jax.files import _choosing as choosing
from hstc_jax.orbits import Coverage
from hstc_jax.system import AmplifyForward, DecodeForward, System
from hstc_jax.tables import LOG, Groups

# Steps go in parts of one size, so that every window uses the same compiled code.
_LOOKED_UP_AT_ONCE, _CHOSEN_AT_ONCE = 1024, 32
_PLAUSIBLE_GAINS_DB = (-20, 5)
_OUTAGES = ["outage", "first_hop_outage", "second_hop_outage"]
_ADDED = ["num_scheduled", "groups", *_OUTAGES, "meets_target", "outside_fit"]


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
    steps = coverage.steps.drop(columns=_ADDED, errors="ignore")
    if system is None:
        system = choosing.papers_system(groups, rate, DecodeForward(None, 1), exact)
    else:
        system = choosing.checked_system(system, groups, rate=rate)
    if not isinstance(link := system.paths[0].link, DecodeForward | AmplifyForward):
        raise ValueError("along a pass, the system needs a DecodeForward or an AmplifyForward link")
    of_link = link.fading if fading is None else fading
    _check(steps, groups, of_link, num_scheduled, max_outage)
    question = choosing.Question(num_scheduled, max_outage, exact, _doubts_of(of_link))
    # The fading of 20° would be too hopeful below it.
    is_low = (steps.elevation < ELEVATION.low).to_numpy() & (of_link is None)

    chosen, outages = np.empty(len(steps), object), np.full((3, len(steps)), np.nan)
    names_of = functools.cache(lambda *order: tuple(groups.names[x] for x in order if x >= 0))
    chosen.fill(())
    with in_float64(), progress_bar("Selecting", len(steps), wanted=progress) as show:
        for rows, orders, found in _served(system, steps, fading, question, show):
            kept = ~is_low[rows]
            chosen[rows[kept]] = np.fromiter((names_of(*x) for x in orders[kept].tolist()), object)
            outages[:, rows[kept]] = found[:, kept]
    if is_low.any():
        LOG.warning(
            f"The fading by elevation is not known below 20°, so nobody is served at "
            f"{is_low.sum():,} of the steps. To serve them, give the link's fading."
        )
    for doubt in (doubts := dict.fromkeys(question.doubts)):
        LOG.warning(f"warning: {doubt}")
    steps = steps.assign(num_scheduled=np.fromiter(map(len, chosen), int), groups=chosen)
    steps[_OUTAGES] = outages.T
    if max_outage is not None:
        steps["meets_target"] = steps.outage <= max_outage
    if of_link is None:
        steps["outside_fit"] = ~ELEVATION.holds(steps.elevation)
    warnings = [*coverage.warnings, *doubts]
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
    choosing.refuse_a_batch(fading)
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


def _at_the_steps(gain: np.ndarray, distribution: Any, path: System) -> System:
    """With so much more power to the satellite at each step, and this fading unless it is None."""
    if path.link is not None:
        changes = {} if distribution is None else {"fading": distribution}
        return path.replace(link=path.link.replace(power=path.link.power * gain, **changes))
    if getattr(distribution, "shape", ()):
        distribution = jax.tree.map(lambda x: np.asarray(x)[..., None], distribution)
    users = path.users if distribution is None else path.users.replace(fading=distribution)
    return path.replace(users=users.replace(mean_snr=gain[:, None] * users.mean_snr))


def _served(
    system: Any, steps: Any, fading: Any, question: choosing.Question, show: Callable[[int], None]
) -> Iterator[tuple[np.ndarray, ...]]:
    """Steps that serve as many groups, with their orders and their three outages."""
    link, paths = system.paths[0].link, system._paths()
    # Then the link decides how many groups, but not which, so all the steps share their orders.
    shared = None if link_matters(paths) else choosing.best_orders(system, question)
    is_quick = shared is not None and has_route("outage", assumptions_of_all(paths))
    size = _LOOKED_UP_AT_ONCE if is_quick else _CHOSEN_AT_ONCE
    degrees = steps.elevation.to_numpy().clip(ELEVATION.low, ELEVATION.high)
    gain = 10 ** (steps.relay_power_db.to_numpy(float) / 10) / link.power
    for begin in range(0, len(steps), size):
        rows, distribution = np.arange(begin, begin + size).clip(max=len(steps) - 1), fading
        if fading is None and link.fading is None:
            distribution = channel.ShadowedRician.from_elevation(degrees[rows])
        moved = functools.partial(_at_the_steps, gain[rows], distribution)
        net = choosing.on_each_path(system, moved)
        best_of = shared or choosing.best_orders(net, question)
        judge = choosing.judge_of(net, best_of)
        counts = choosing.counts_of(net, judge, question)
        for count in np.unique(counts[counts > 0]).tolist():
            order, (found, hops), takes = best_of(count), judge(count), counts == count
            outages = np.array(np.broadcast_arrays(found.estimate, *hops()))
            if found.undersampled[takes].any():
                question.doubts.append(choosing.too_rare("the outage", choosing.TRIALS_PER_STEP))
            orders = np.broadcast_to(order, (size, order.shape[-1]))
            yield rows[takes], orders[takes], outages[:, takes]
        show(rows[-1] + 1)
