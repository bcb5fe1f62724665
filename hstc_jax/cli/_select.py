"""`hstc select`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hstc_jax.cli._runtime import configure, in_float64
from hstc_jax.cli._terminal import (
    Format,
    FormatOption,
    RateOption,
    from_db_option,
    print_json,
    print_table,
    remark,
)

if TYPE_CHECKING:
    from hstc_jax.cli._groups import GroupList

_MOST_TURNS_SHOWN = 12


def select(
    file: Annotated[
        Path, Argument(help="CSV, TSV or xlsx: group, mean_snr_db or mean_snr, and maybe user.")
    ],
    rate: RateOption,
    count: Annotated[int | None, Option(help="How many groups transmit at once.")] = None,
    max_outage: Annotated[float | None, Option(help="Or: as many as meet this outage.")] = None,
    relay_power_db: Annotated[float | None, Option(help="P2, over the satellite's noise.")] = None,
    shadowing: Annotated[str | None, Option(help="The link: heavy, average or light.")] = None,
    elevation: Annotated[float | None, Option(help="Or: by elevation, 20 to 80 degrees.")] = None,
    link: Annotated[Path | None, Option(help="Or: the fit.csv from hstc fit.")] = None,
    b0: Annotated[float | None, Option(help="Or: half the scattered power,")] = None,
    m: Annotated[float | None, Option(help="with the Nakagami parameter")] = None,
    omega: Annotated[float | None, Option(help="and the line of sight's power.")] = None,
    exact: Annotated[
        bool, Option("--exact", help="Prove the optimum; slow past 1000 groups.")
    ] = False,
    output: FormatOption = Format.table,
) -> None:
    """Choose the groups with the least outage, from their mean SNRs."""
    if (count is None) == (max_outage is None):
        raise ValueError("give one of --count and --max-outage")
    from hstc_jax.cli._groups import chosen_fading, read_groups

    groups = read_groups(file)
    if count is not None and not 1 <= count <= len(groups.names):
        raise ValueError(f"--count must be from 1 to the {len(groups.names)} groups, not {count}")
    configure()
    with in_float64():
        fading = chosen_fading(shadowing, elevation, link, (b0, m, omega))
        if (fading is None) != (relay_power_db is None):
            raise ValueError(
                "the satellite link needs --relay-power-db and one of --shadowing, --elevation, "
                "--link, and --b0 --m --omega"
            )
        power = (
            None if relay_power_db is None else from_db_option("--relay-power-db", relay_power_db)
        )
        order = _choose(groups.mean_snr, rate, count, max_outage, (fading, power), exact)
        answer = _describe(groups, order or [int(groups.mean_snr.argmax())], rate, fading, power)
    if fading is None:
        remark("No satellite link is given, so the second hop is taken never to fail.")
    if not order:
        least = answer["outage"]
        reason = f"no group meets an outage of {max_outage:g}: the strongest alone has {least:.4g}"
        answer = dict.fromkeys(answer) | {"target_rate": rate, "groups": [], "reason": reason}
    {Format.table: _print_tables, Format.csv: _print_csv, Format.json: print_json}[output](answer)


def _choose(
    mean_snr: Any, rate: float, count: int | None, target: Any, link: tuple[Any, Any], exact: bool
) -> list[int]:
    from hstc_jax import cdi
    from hstc_jax._domains import MAX_SCHEDULED

    if count is not None:
        found = (cdi.optimal if exact else cdi.select)(mean_snr, rate, count)
        if not getattr(found, "proven", True):
            remark("warning: the optimum is not proven; this is the best selection found")
        return found.order.tolist()
    for limit in (16, 128, MAX_SCHEDULED):
        most = cdi.max_scheduled(mean_snr, rate, target, *link, exact=exact, search_limit=limit)
        if most.num_scheduled < limit or not most.capped:
            break
    if most.capped:
        remark("warning: the search reached its limit, so more groups may meet the target")
    return most.order.tolist()[: int(most.num_scheduled)]


def _describe(
    groups: "GroupList", order: list[int], rate: float, fading: Any, power: Any
) -> dict[str, Any]:
    import numpy as np

    from hstc_jax import cdi

    chosen, count, step = groups.mean_snr[order], len(order), 10**0.1
    # Row k has 1 dB more on group k, and the last row on none.
    raised = chosen * np.where(np.eye(count + 1, count), step, 1)
    *moved, first = cdi.first_hop_outage(raised, rate).tolist()
    second, stronger = (0.0, 0.0)
    if fading is not None:
        second, stronger = cdi.second_hop_outage(
            fading, [power, power * step], rate, count
        ).tolist()
    by_user = cdi.user_outage(chosen, rate).tolist()
    bound = float(cdi.relaxed_optimum(groups.mean_snr.max(), rate, count).outage)

    def with_second_hop(outage: float) -> float:
        return outage + (1 - outage) * second

    rows = [
        {
            "position": k + 1,
            "group": groups.names[index],
            "mean_snr": float(chosen[k]),
            "outage": with_second_hop(by_user[k]),
            "change_for_1_db": (moved[k] - first) * (1 - second),
        }
        | ({} if groups.users is None else {"rotation": groups.users[index]})
        for k, index in enumerate(order)
    ]
    return {
        "target_rate": rate,
        "outage": with_second_hop(first),
        "first_hop_outage": first,
        "second_hop_outage": second,
        "relaxed_bound": with_second_hop(bound),
        "change_for_1_db_at_relay": (stronger - second) * (1 - first),
        "groups": rows,
        "reason": None,
    }


def _print_csv(answer: dict[str, Any]) -> None:
    import pandas as pd

    from hstc_jax.cli._table import csv_text

    rows = pd.DataFrame(answer["groups"] or [{"group": None}])
    if "rotation" in rows:
        rows = rows.explode("rotation").rename(columns={"rotation": "user"})
        rows["turn"] = rows.groupby("position").cumcount() + 1
    totals = {"total_outage" if key == "outage" else key: value for key, value in answer.items()}
    del totals["groups"]
    print(csv_text(rows.assign(**totals)), end="")


def _print_tables(answer: dict[str, Any]) -> None:
    groups = answer["groups"]
    if not groups:
        print(f"Nothing is selected: {answer['reason']}")
        return
    print_table(
        ["order", "group", "mean SNR (dB)", "its outage", "total outage, with 1 dB more"],
        (
            [
                *(str(row["position"]), row["group"], f"{10 * math.log10(row['mean_snr']):.2f}"),
                *(f"{row['outage']:.4g}", f"{row['change_for_1_db']:+.3g}"),
            ]
            for row in groups
        ),
    )
    print(
        f"\nOutage {answer['outage']:.6g}: first hop {answer['first_hop_outage']:.6g}, "
        f"second hop {answer['second_hop_outage']:.6g}\n"
        f"Relaxed bound {answer['relaxed_bound']:.6g}\n"
        f"With 1 dB more at the relay: {answer['change_for_1_db_at_relay']:+.3g}"
    )
    if "rotation" in groups[0]:
        turns = [row["rotation"] for row in groups]
        period = math.lcm(*map(len, turns))
        shown = min(period, max(_MOST_TURNS_SHOWN, *map(len, turns)))
        print(f"\nEach group's users take turns; the pattern repeats after {period:,} slots.")
        rows = (
            [str(slot + 1), *(users[slot % len(users)] for users in turns)] for slot in range(shown)
        )
        print_table(["slot", *(row["group"] for row in groups)], rows)
