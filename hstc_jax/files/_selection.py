"""Choose among named groups, and say what their outage depends on."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hstc_jax import cdi
from hstc_jax._core.distributions import FadingLike
from hstc_jax._core.domains import PROBABILITY, RELAY_POWER, check_number
from hstc_jax._core.platform import in_float64
from hstc_jax._core.routes import WEIGHTS
from hstc_jax._core.trials import FEW_EVENTS
from hstc_jax._solvers.select.paths import assumptions_of_all
from hstc_jax.files import _choosing as choosing
from hstc_jax.system import DecodeForward, System
from hstc_jax.tables import LOG, Groups

_ONE_DB = 10**0.1


def select(
    groups: Groups,
    rate: float | None = None,
    fading: FadingLike | None = None,
    relay_power: float | None = None,
    *,
    num_scheduled: int | None = None,
    max_outage: float | None = None,
    exact: bool = False,
    system: Any = None,
) -> dict[str, Any]:
    """Choose among named groups, and report their outage and what it depends on.

    Give one of `num_scheduled` and `max_outage`. If the table gives each group's target, the
    decoding order is chosen too.

    Args:
        groups: the `Groups`, from `read_groups`.
        rate: each user's target, in bit/s/Hz. Leave it out if the table gives each its own.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: the satellite link's linear SNR at a fading gain of 1.
        num_scheduled: choose this many groups, with the least outage.
        max_outage: choose as many groups as have this outage probability or less.
        exact: prove that the choice is the best.
        system: a `System` with the groups as its users, in place of `rate`, `fading` and
            `relay_power`. The answer then has an interval, from `outage_low` to `outage_high`, and
            no relaxed bound.

    Returns:
        A dict of what `hstc select --format json` prints.

    Example:
        >>> from hstc_jax import files
        >>> answer = files.select(files.read_groups("samples/groups.csv"), 0.2, num_scheduled=2)
        >>> print([row["group"] for row in answer["groups"]], f"{answer['outage']:.4f}")
        ['harbour', 'mine'] 0.0019
    """
    if (num_scheduled is None) == (max_outage is None):
        raise ValueError("give one of num_scheduled and max_outage")
    target = None if max_outage is None else check_number("max_outage", max_outage, PROBABILITY)
    question = choosing.Question(num_scheduled, target, exact, [])
    with in_float64():
        if system is None:
            net = choosing.papers_system(groups, rate, _link_of(fading, relay_power), exact)
        else:
            held = {"rate": rate, "fading": fading, "relay_power": relay_power}
            net = choosing.checked_system(system, groups, **held)
        best_of = choosing.best_orders(net, question)
        count = choosing.counts_of(net, choosing.judge_of(net, best_of), question).item()
        order = best_of(count if target is None else max(count, 1))
        answer = _described(net, groups, order, question.doubts)
        is_papers = system is None and groups.rate is None
        if is_papers:
            least = cdi.relaxed_optimum(groups.mean_snr.max(), net.users.rate, max(count, 1)).outage
            answer["relaxed_bound"] = float(least + (1 - least) * answer["second_hop_outage"])
    if system is None:  # it is exact
        del answer["outage_low"], answer["outage_high"]
    for doubt in dict.fromkeys(question.doubts):
        LOG.warning(f"warning: {doubt}")
    if count:
        return answer
    best = f"the {'strongest' if is_papers else 'best'} alone has {answer['outage']:.4g}"
    nobody = {"groups": [], "reason": f"no group meets an outage of {target:g}: {best}"}
    return dict.fromkeys(answer) | {"target_rate": answer["target_rate"]} | nobody


def _link_of(fading: Any, power: Any) -> DecodeForward | None:
    if (fading is None) != (power is None):
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    if fading is None:
        return None
    choosing.refuse_a_batch(fading)
    return DecodeForward(fading, check_number("relay_power", power, RELAY_POWER))


def _described(net: Any, groups: Groups, order: np.ndarray, doubts: list[str]) -> dict[str, Any]:
    """The answer for an `order`. Its changes are on common random numbers."""
    (found, hops), users = choosing.judged(net, order), net.paths[0].users
    (first, second), weights = hops(), users.rate_weights
    by_user = _own_outages(net, order, second, doubts)
    doubts += [choosing.too_rare("the outage")] * bool(found.undersampled)

    def change(altered: Callable[[System], System]) -> float:
        moved = choosing.judged(choosing.on_each_path(net, altered), order).outage
        return float(moved.estimate - found.estimate)

    def with_more_on(group: int, path: System) -> System:
        gains = np.where(np.arange(net.num_users) == group, _ONE_DB, 1)
        return path.replace(mean_snr=path.users.mean_snr * gains)

    def with_more_at_relay(path: System) -> System:
        has_power = hasattr(path.link, "power")
        return path.replace(power=path.link.power * _ONE_DB) if has_power else path

    rows = [
        {
            "position": place,
            "group": groups.names[group],
            "mean_snr": float(groups.mean_snr[group]),
            "outage": float(by_user[group]),
            "change_for_1_db": change(functools.partial(with_more_on, group)),
        }
        | ({} if weights is None else {"target_rate": float(users.rate * weights[group])})
        | ({} if groups.users is None else {"rotation": groups.users[group]})
        for place, group in enumerate(order[order >= 0].tolist(), 1)
    ]
    return {
        "target_rate": float(users.rate) if weights is None else None,
        "outage": float(found.estimate),
        "outage_low": float(found.low),
        "outage_high": float(found.high),
        "first_hop_outage": float(first),
        "second_hop_outage": float(second),
        "relaxed_bound": None,
        "change_for_1_db_at_relay": change(with_more_at_relay),
        "groups": rows,
        "reason": None,
    }


def _own_outages(net: Any, order: np.ndarray, second: Any, doubts: list[str]) -> np.ndarray:
    if assumptions_of_all(net._paths()) - {WEIGHTS} == {"link=with_cdf"}:
        # The `second` hop fails all alike, and its CDF would take a second to compile again.
        first = np.asarray(net.replace(link=None).user_outage(order))
        return first + (1 - first) * second
    try:
        return np.asarray(net.user_outage(order))
    except ValueError:  # it has no closed form
        counted = net.simulate(jax.random.key(1), trials=choosing.TRIALS, order=order).user_outage
    is_rare = np.asarray(counted.events)[order[order >= 0]].min() < FEW_EVENTS
    doubts += [choosing.too_rare("some group's own outage")] * bool(is_rare)
    return np.asarray(counted.estimate)
