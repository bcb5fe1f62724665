"""Choose among named groups, and say what their outage depends on."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from hstc_jax import cdi
from hstc_jax._core.distributions import FadingLike
from hstc_jax._core.domains import MAX_SCHEDULED, PROBABILITY, check_number
from hstc_jax._core.platform import in_float64
from hstc_jax.files._any_system import checked_system, describe, orders_by_size, while_they_meet
from hstc_jax.files._targets import rate_and_weights
from hstc_jax.tables import LOG, Groups

SEARCH_LIMITS = (16, 128, MAX_SCHEDULED)  # the first is quick, and usually enough
_ONE_DB = 10**0.1
UNPROVEN = "the optimum is not proven; this is the best selection found"
CAPPED = "the search reached its limit, so more groups may meet the target"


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
    doubts: list[str] = []
    choice = num_scheduled, max_outage, exact, doubts
    with in_float64():
        if system is None:
            order, answer = _in_the_papers_model(groups, rate, fading, relay_power, *choice)
        else:
            system = checked_system(
                system, groups, rate=rate, fading=fading, relay_power=relay_power
            )
            order, answer = _in_any_system(groups, system, *choice)
    for doubt in doubts:
        LOG.warning(f"warning: {doubt}")
    if order:
        return answer
    least, best = (
        answer["outage"],
        "strongest" if groups.rate is None and system is None else "best",
    )
    reason = f"no group meets an outage of {max_outage:g}: the {best} alone has {least:.4g}"
    return dict.fromkeys(answer) | {
        "target_rate": answer["target_rate"],
        "groups": [],
        "reason": reason,
    }


def _in_the_papers_model(
    groups: Groups, rate: Any, fading: Any, power: Any, count: Any, target: Any, *search: Any
) -> tuple[list[int], dict[str, Any]]:
    """The order, and the answer for it, or for the best group alone if it is empty."""
    if (fading is None) != (power is None):
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    common, link = checked_rate(groups, rate, search[0]), {"fading": fading, "relay_power": power}
    found = best_order(groups, common, count, target, link, *search)
    order = found[found >= 0].tolist()
    shown = order or [int(_alone(groups, common, link).argmin())]
    figures = _describe(groups, shown, common, fading, power)
    return order, _answer(groups, shown, rate, groups.rate, figures)


def _in_any_system(
    groups: Groups, system: Any, count: Any, target: Any, exact: bool, doubts: list[str]
) -> tuple[list[int], dict[str, Any]]:
    found = first = next(orders := orders_by_size(system, count, exact))
    if count is None:
        target = check_number("max_outage", target, PROBABILITY)
        meeting = list(while_they_meet(system, itertools.chain([first], orders), target))
        found = meeting[-1][0] if meeting else first[:0]
    order, users = found[found >= 0].tolist(), system.paths[0].users
    shown = order or first[:1].tolist()
    rate, targets = (
        float(users.rate),
        None if users.rate_weights is None else users.rate * users.rate_weights,
    )
    figures = describe(system, shown, _ONE_DB, doubts)
    return order, _answer(groups, shown, rate if targets is None else None, targets, figures)


def _answer(
    groups: Groups, order: list[int], rate: Any, targets: Any, figures: dict[str, Any]
) -> dict[str, Any]:
    """The `groups` of the `figures` are each one's outage, and the change with 1 dB more on it."""
    rows = [
        {
            "position": place,
            "group": groups.names[index],
            "mean_snr": float(groups.mean_snr[index]),
            "outage": outage,
            "change_for_1_db": change,
        }
        | ({} if targets is None else {"target_rate": float(targets[index])})
        | ({} if groups.users is None else {"rotation": groups.users[index]})
        for place, (index, (outage, change)) in enumerate(
            zip(order, figures["groups"], strict=True), 1
        )
    ]
    return {"target_rate": rate} | figures | {"groups": rows, "reason": None}


def checked_rate(groups: Groups, rate: float | None, exact: bool) -> float:
    """What the groups' own rates are multiplied by, or the rate of all."""
    common, weights = rate_and_weights(rate, groups.rate)
    if exact and weights is not None:
        raise ValueError("exact needs one rate for all groups")
    return common


def _alone(groups: Groups, rate: float, link: dict[str, Any]) -> Any:
    """What ranks the groups by their outage on their own, least first."""
    if groups.rate is None:
        return -groups.mean_snr
    return cdi.outage(groups.mean_snr[:, None], rate * groups.rate, **link)


def best_order(
    groups: Groups,
    rate: float,
    count: int | None,
    target: Any,
    link: dict[str, Any],
    exact: bool,
    doubts: list[str],
) -> np.ndarray:
    """The chosen groups and then -1, for a `link` or a batch of them. It adds to `doubts`."""
    mean_snr = groups.mean_snr
    model: dict[str, Any] = link | {"rate_weights": groups.rate}
    if count is not None:
        given = {} if groups.rate is None else model
        found = (cdi.optimal if exact else cdi.select)(mean_snr, rate, count, **given)
        doubts += [UNPROVEN] * (not getattr(found, "proven", True))
        return np.asarray(found.order)
    for limit in SEARCH_LIMITS:
        most = cdi.max_scheduled(mean_snr, rate, target, exact=exact, search_limit=limit, **model)
        if not (most.capped & (most.num_scheduled == limit)).any():
            break
    doubts += [CAPPED] * bool(most.capped.any())
    return np.asarray(most.order)


def _describe(
    groups: Groups, order: list[int], rate: float, fading: Any, power: Any
) -> dict[str, Any]:
    chosen, count, step = groups.mean_snr[order], len(order), _ONE_DB
    weights = None if groups.rate is None else groups.rate[order]
    # Row k has 1 dB more on group k, and the last row on none.
    raised = chosen * np.where(np.eye(count + 1, count), step, 1)
    *moved, first = cdi.first_hop_outage(raised, rate, rate_weights=weights).tolist()
    second, stronger = (0.0, 0.0)
    if fading is not None:
        second, stronger = cdi.second_hop_outage(
            fading, [power, power * step], rate, count, rate_weights=weights
        ).tolist()
    by_user = cdi.user_outage(chosen, rate, rate_weights=weights).tolist()

    def with_second_hop(outage: float) -> float:
        return outage + (1 - outage) * second

    bound = None
    if weights is None:
        bound = with_second_hop(
            float(cdi.relaxed_optimum(groups.mean_snr.max(), rate, count).outage)
        )
    each = [(with_second_hop(by_user[k]), (moved[k] - first) * (1 - second)) for k in range(count)]
    return {
        "outage": with_second_hop(first),
        "first_hop_outage": first,
        "second_hop_outage": second,
        "relaxed_bound": bound,
        "change_for_1_db_at_relay": (stronger - second) * (1 - first),
        "groups": each,
    }
