"""`hstc schedule`."""

import dataclasses
import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hstc_jax._core.domains import RATE
from hstc_jax._core.text import csv_text, printable
from hstc_jax.cli._reading import (
    BandwidthOption,
    ColumnOption,
    NoiseOption,
    SkipBlankOption,
    WhereOption,
    reading_options,
)
from hstc_jax.cli._runtime import configure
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
    from hstc_jax.files import Trace

_MOST_SLOTS_SHOWN = 20


class Scheduler(enum.StrEnum):
    gius = "gius"
    lbus = "lbus"
    optimal = "optimal"


def schedule(
    file: Annotated[
        Path, Argument(help="CSV, TSV or xlsx: user, snr_db or snr, and maybe slot and rate.")
    ],
    rate: RateOption = None,
    relay_snr_db: Annotated[
        float | None, Option(help="The relay-to-satellite SNR; unlimited if left out.")
    ] = None,
    scheduler: Annotated[Scheduler, Option(help="How to choose.")] = Scheduler.gius,
    output: FormatOption = Format.table,
    column: ColumnOption = None,
    where: WhereOption = None,
    bandwidth_hz: BandwidthOption = None,
    noise_dbm: NoiseOption = None,
    skip_blank: SkipBlankOption = False,
) -> None:
    """Choose who transmits, from measured SNRs."""
    from hstc_jax import files

    if rate is not None and not RATE.holds(rate):
        raise ValueError(f"--rate must be {RATE.wanted}, but it is {rate:g}")
    link = math.inf if relay_snr_db is None else from_db_option("--relay-snr-db", relay_snr_db)
    options = reading_options(column, where, bandwidth_hz, noise_dbm, skip_blank)
    given = files.read_slots(file, rates=rate is None, **options)
    configure()
    trace = files.schedule(given, rate, relay_snr=link, scheduler=scheduler.value)
    has_slots = given.named
    if output == Format.table:
        _print_tables(trace, has_slots)
    elif output == Format.csv:
        joined = trace.slots.merge(trace.users, "left", left_index=True, right_on="at")
        columns = ["slot"] * has_slots + [
            *trace.users.columns[1:],
            *trace.slots.columns.drop("slot"),
        ]
        print(csv_text(joined.astype({"position": "Int64"})[columns]), end="")
    else:
        settings = {"scheduler": scheduler.value, "target_rate": rate, "relay_snr_db": relay_snr_db}
        slots = _records(trace, has_slots)
        print_json(
            settings
            | (slots[0] if len(slots) == 1 else {})
            | ({"slots": slots} if has_slots else {})
        )


def _records(trace: "Trace", has_slots: bool) -> list[dict[str, Any]]:
    slots = trace.slots if has_slots else trace.slots.drop(columns="slot")
    records = [
        row | {"reason": row["reason"] or None, "scheduled": []} for row in slots.to_dict("records")
    ]
    for user in trace.users.to_dict("records"):
        records[user.pop("at")]["scheduled"].append(user)
    return records


def _print_tables(trace: "Trace", has_slots: bool) -> None:
    count = len(trace.slots)
    shown = dataclasses.replace(
        trace,
        slots=trace.slots[:_MOST_SLOTS_SHOWN],
        users=trace.users[trace.users["at"] < _MOST_SLOTS_SHOWN],
    )
    for slot in _records(shown, has_slots):
        if has_slots:
            print(f"Slot {printable(slot['slot'])}")
        if slot["scheduled"]:
            headers = ["order", "user", "SNR (dB)", "SINR (dB)", "rate (bit/s/Hz)", "relay power"]
            headers += ["target"] * ("target_rate" in trace.users)
            print_table(headers, map(_user_cells, slot["scheduled"]))
            bound = f"; upper bound {slot['upper_bound']:.4f}" if "upper_bound" in slot else ""
            print(f"Sum rate {slot['sum_rate']:.4f} bit/s/Hz{bound}")
        else:
            print(f"Sum rate 0: {slot['reason']}")
        print(end="\n" * has_slots)
    if count > _MOST_SLOTS_SHOWN:
        remark(f"{count - _MOST_SLOTS_SHOWN:,} more slots are not shown; --format csv gives all")
    if count > 1:
        print(f"Mean sum rate over {count:,} slots: {trace.slots.sum_rate.mean():.4f} bit/s/Hz")


def _user_cells(user: dict[str, Any]) -> list[str]:
    decibels = [f"{10 * math.log10(user[name]):.2f}" for name in ("snr", "sinr")]
    shares = [f"{user['rate']:.4f}", f"{100 * user['power_share']:.4g}%"]
    target = [f"{user['target_rate']:g}"] if "target_rate" in user else []
    return [str(user["position"]), user["user"], *decibels, *shares, *target]
