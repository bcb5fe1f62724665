"""`hstc schedule`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from hstc_jax._core.text import printable
from hstc_jax._progress import progress_bar
from hstc_jax.cli._flags import RateOption, from_db_option, reading_options, with_flags
from hstc_jax.cli._runtime import configure
from hstc_jax.cli._terminal import FormatOption, print_table, remark

if TYPE_CHECKING:
    from hstc_jax.files import Trace

_MAX_SLOTS_SHOWN = 20

Scheduler = Literal["gius", "lbus", "optimal"]


@with_flags(options=reading_options)
def schedule(
    *,
    file: Annotated[
        Path, Argument(help="A table or matrix: user, snr_db or snr, and maybe slot and rate.")
    ],
    rate: RateOption = None,
    relay_snr_db: Annotated[
        float | None, Option(help="The relay-to-satellite SNR; unlimited if left out.")
    ] = None,
    scheduler: Annotated[Scheduler, Option(help="How to choose.")] = "gius",
    output: FormatOption = "table",
    options: dict[str, Any],
) -> None:
    """Choose who transmits, from measured SNRs."""
    from hstc_jax import files

    link = math.inf if relay_snr_db is None else from_db_option("--relay-snr-db", relay_snr_db)
    with progress_bar("Reading") as show:
        given = files.read_slots(file, rates=rate is None, **options)
        show(0, "Scheduling")
        configure()
        trace = files.schedule(given, rate, relay_snr=link, scheduler=scheduler)
    if output == "table":
        _print_tables(trace, given.named)
    elif output == "csv":
        _print_csv(trace, given.named)
    else:
        settings = {"scheduler": scheduler, "target_rate": rate, "relay_snr_db": relay_snr_db}
        _print_json(trace, given.named, settings)


def _print_csv(trace: "Trace", has_slots: bool) -> None:
    from hstc_jax.cli._long_tables import print_csv

    joined = trace.slots.merge(trace.users, "left", left_index=True, right_on="at")
    columns = [*["slot"] * has_slots, *trace.users.columns[1:], *trace.slots.columns.drop("slot")]
    print_csv(joined.astype({"position": "Int64"})[columns])


def _print_json(trace: "Trace", has_slots: bool, settings: dict[str, Any]) -> None:
    """A lone slot's members stand beside the settings, and named slots are listed too."""
    from hstc_jax.cli._long_tables import json_list, json_members

    table = trace.slots.assign(reason=trace.slots.reason.mask(trace.slots.reason == ""))
    users = json_members(trace.users.drop(columns="at"))
    starts = trace.users["at"].searchsorted(range(len(table) + 1)).tolist()
    slots = [
        f'{slot}, "scheduled": {json_list(users[starts[at] : starts[at + 1]])}'
        for at, slot in enumerate(json_members(table if has_slots else table.drop(columns="slot")))
    ]
    del users
    members = [json.dumps(settings)[1:-1], *slots[: len(slots) == 1]]
    print("{" + ", ".join(members), end="")
    print(*[', "slots": ', json_list(slots)] * has_slots, "}", sep="")


def _print_tables(trace: "Trace", has_slots: bool) -> None:
    count = len(trace.slots)
    for at, slot in enumerate(trace.slots.iloc[:_MAX_SLOTS_SHOWN].to_dict("records")):
        if has_slots:
            print(f"Slot {printable(slot['slot'])}")
        if users := trace.users[trace.users["at"] == at].to_dict("records"):
            headers = ["order", "user", "SNR (dB)", "SINR (dB)", "rate (bit/s/Hz)", "relay power"]
            headers += ["target"] * ("target_rate" in trace.users)
            print_table(headers, map(_user_cells, users))
            bound = f"; upper bound {slot['upper_bound']:.4f}" if "upper_bound" in slot else ""
            print(f"Sum rate {slot['sum_rate']:.4f} bit/s/Hz{bound}")
        else:
            print(f"Sum rate 0: {slot['reason']}")
        print(end="\n" * has_slots)
    if count > _MAX_SLOTS_SHOWN:
        remark(f"{count - _MAX_SLOTS_SHOWN:,} more slots are not shown; --format csv gives all")
    if count > 1:
        print(f"Mean sum rate over {count:,} slots: {trace.slots.sum_rate.mean():.4f} bit/s/Hz")


def _user_cells(user: dict[str, Any]) -> list[str]:
    decibels = [f"{10 * math.log10(user[name]):.2f}" for name in ("snr", "sinr")]
    shares = [f"{user['rate']:.4f}", f"{100 * user['power_share']:.4g}%"]
    target = [f"{user['target_rate']:g}"] if "target_rate" in user else []
    return [str(user["position"]), user["user"], *decibels, *shares, *target]
