"""Choose among named groups, and say what their outage depends on."""

from typing import Any

import numpy as np

from hstc_jax import cdi
from hstc_jax._core.domains import MAX_SCHEDULED
from hstc_jax._core.laws import AnyLaw
from hstc_jax._core.platform import in_float64
from hstc_jax.tables import LOG, Groups, rate_and_weights

SEARCH_LIMITS = (16, 128, MAX_SCHEDULED)  # the first is quick, and usually enough
UNPROVEN = "the optimum is not proven; this is the best selection found"
CAPPED = "the search reached its limit, so more groups may meet the target"


def select(
    groups: Groups,
    rate: float | None = None,
    fading: AnyLaw | None = None,
    relay_power: float | None = None,
    *,
    num_scheduled: int | None = None,
    max_outage: float | None = None,
    exact: bool = False,
) -> dict[str, Any]:
    """The `num_scheduled` groups with the least outage, or as many as meet `max_outage`.

    The answer is what `hstc select --format json` prints. `exact` proves the optimum. Leave out
    `rate` if the table gives each group's; the decoding order is then chosen too.
    """
    if (num_scheduled is None) == (max_outage is None):
        raise ValueError("give one of num_scheduled and max_outage")
    if (fading is None) != (relay_power is None):
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    common = checked_rate(groups, rate, exact)
    doubts: list[str] = []
    link = {"fading": fading, "relay_power": relay_power}
    with in_float64():
        found = best_order(groups, common, num_scheduled, max_outage, link, exact, doubts)
        order = found[found >= 0].tolist()
        shown = order or [int(_alone(groups, common, link).argmin())]
        answer = {"target_rate": rate} | _describe(groups, shown, common, fading, relay_power)
    for doubt in doubts:
        LOG.warning(f"warning: {doubt}")
    if order:
        return answer
    least, best = answer["outage"], "strongest" if groups.rate is None else "best"
    reason = f"no group meets an outage of {max_outage:g}: the {best} alone has {least:.4g}"
    return dict.fromkeys(answer) | {"target_rate": rate, "groups": [], "reason": reason}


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
    chosen, count, step = groups.mean_snr[order], len(order), 10**0.1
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
    rows = [
        {
            "position": k + 1,
            "group": groups.names[index],
            "mean_snr": float(chosen[k]),
            "outage": with_second_hop(by_user[k]),
            "change_for_1_db": (moved[k] - first) * (1 - second),
        }
        | ({} if weights is None else {"target_rate": float(weights[k])})
        | ({} if groups.users is None else {"rotation": groups.users[index]})
        for k, index in enumerate(order)
    ]
    return {
        "outage": with_second_hop(first),
        "first_hop_outage": first,
        "second_hop_outage": second,
        "relaxed_bound": bound,
        "change_for_1_db_at_relay": (stronger - second) * (1 - first),
        "groups": rows,
        "reason": None,
    }
