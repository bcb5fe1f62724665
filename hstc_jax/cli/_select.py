"""`hstc select`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hstc_jax.cli._flags import Fading, RateOption, from_db_option, reading_options, with_flags
from hstc_jax.cli._runtime import configure
from hstc_jax.cli._terminal import FormatOption, print_json, print_table, remark

if TYPE_CHECKING:
    from hstc_jax.files import Groups

_MAX_TURNS_SHOWN = 12

ExactOption = Annotated[bool, Option("--exact", help="Prove the optimum; slow past 1000 groups.")]
SystemOption = Annotated[
    Path | None, Option(help="A scenario file, whose relay, link and fading replace the paper's.")
]


@with_flags(fading_flags=Fading, options=reading_options)
def select(
    *,
    file: Annotated[
        Path,
        Argument(
            help="A fit's folder, or a table: group, mean_snr_db or mean_snr, and maybe "
            "user and rate."
        ),
    ],
    rate: RateOption = None,
    count: Annotated[int | None, Option(help="How many groups transmit at once.")] = None,
    max_outage: Annotated[float | None, Option(help="Or: as many as meet this outage.")] = None,
    relay_power_db: Annotated[float | None, Option(help="P2, over the satellite's noise.")] = None,
    fading_flags: Fading,
    exact: ExactOption = False,
    output: FormatOption = "table",
    options: dict[str, Any],
    system: SystemOption = None,
) -> None:
    """Choose the groups with the least outage, from their mean SNRs."""
    if (count is None) == (max_outage is None):
        raise ValueError("give one of --count and --max-outage")
    from hstc_jax import files

    groups = read_enough_groups(file, rate, count, options)
    configure()
    fading = fading_flags.chosen()
    power = None if relay_power_db is None else from_db_option("--relay-power-db", relay_power_db)
    asked: dict[str, Any] = {"num_scheduled": count, "max_outage": max_outage, "exact": exact}
    if system is not None:
        if fading is not None or power is not None:
            raise ValueError("with --system, give the satellite link in that file and not by flags")
        net = read_system(system, groups, rate)
        answer = files.select(groups, system=net, **asked)
        has_link = net.paths[0].link is not None
    elif (has_link := fading is not None) != (power is not None):
        raise ValueError(
            "the satellite link needs --relay-power-db and one of --shadowing, --elevation, "
            "--link, and --b0 --m --omega"
        )
    else:
        answer = files.select(groups, rate, fading, power, **asked)
    if not has_link:
        remark("No satellite link is given, so the second hop is taken never to fail.")
    if output == "table":
        _print_tables(answer, has_link=has_link)
    else:
        (_print_csv if output == "csv" else print_json)(answer)


def read_system(
    file: Path, groups: "Groups", rate: float | None, *, needs_link: bool = False
) -> Any:
    from hstc_jax import sweep
    from hstc_jax._core.platform import in_float64

    targets = (1.0, groups.rate) if rate is None else (rate, None)
    with in_float64():
        return sweep.read_system(file, groups.mean_snr, *targets, needs_link=needs_link)


def read_enough_groups(
    file: Path, rate: float | None, count: int | None, options: dict[str, Any]
) -> "Groups":
    from hstc_jax import files

    groups = files.read_groups(file, rates=rate is None, **options)
    if count is not None and not 1 <= count <= len(groups.names):
        raise ValueError(f"--count must be from 1 to the {len(groups.names)} groups, not {count}")
    return groups


def _print_csv(answer: dict[str, Any]) -> None:
    import pandas as pd

    from hstc_jax.cli._long_tables import print_csv

    rows = pd.DataFrame(answer["groups"] or [{"group": None}])
    if "rotation" in rows:
        rows = rows.explode("rotation").rename(columns={"rotation": "user"})
        rows["turn"] = rows.groupby("position").cumcount() + 1
    totals = {"total_outage" if key == "outage" else key: value for key, value in answer.items()}
    totals = {key: value for key, value in totals.items() if key != "groups" and key not in rows}
    print_csv(rows.assign(**totals))


def _print_tables(answer: dict[str, Any], *, has_link: bool) -> None:
    groups = answer["groups"]
    if not groups:
        print(f"Nothing is selected: {answer['reason']}")
        return
    own_rates = answer["target_rate"] is None
    print_table(
        ["order", "group", "mean SNR (dB)", "its outage", "change in total outage, with 1 dB more"]
        + ["target"] * own_rates,
        (
            [
                *(str(row["position"]), row["group"], f"{10 * math.log10(row['mean_snr']):.2f}"),
                *(f"{row['outage']:.4g}", f"{row['change_for_1_db']:+.3g}"),
                *([f"{row['target_rate']:g}"] if own_rates else []),
            ]
            for row in groups
        ),
    )
    print(
        f"\nOutage {answer['outage']:.6g}: first hop {answer['first_hop_outage']:.6g}, "
        f"second hop {answer['second_hop_outage']:.6g}"
    )
    low, high = (answer.get(f"outage_{end}", answer["outage"]) for end in ("low", "high"))
    if high - low > 1e-6 * high:
        print(f"It is estimated, with a 95% interval from {low:.4g} to {high:.4g}")
    if answer["relaxed_bound"] is not None:
        print(f"Relaxed bound {answer['relaxed_bound']:.6g}")
    if has_link:
        change = answer["change_for_1_db_at_relay"]
        print(f"Change in total outage, with 1 dB more at the relay: {change:+.3g}")
    if "rotation" in groups[0]:
        turns = [row["rotation"] for row in groups]
        period = math.lcm(*map(len, turns))
        shown = min(period, max(_MAX_TURNS_SHOWN, *map(len, turns)))
        print(f"\nEach group's users take turns; the pattern repeats after {period:,} slots.")
        rows = (
            [str(slot + 1), *(users[slot % len(users)] for users in turns)] for slot in range(shown)
        )
        print_table(["slot", *(row["group"] for row in groups)], rows)
