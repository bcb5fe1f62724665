"""What `hstc pass` prints: the steps, and then the passes and what they add up to."""

import contextlib
import json
import math
import sys
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from hstc_jax.cli._long_tables import json_list, json_members, print_csv
from hstc_jax.cli._terminal import print_table, remark
from hstc_jax.files import Coverage

_MAX_STEPS_SHOWN, _MAX_PASSES_SHOWN = 360, 30
_OUTAGES = ["outage", "first_hop_outage", "second_hop_outage"]
_SHOWN: dict[str, tuple[str, Callable[[Any], str]]] = {
    "time": ("time (UTC)", str),
    "satellite": ("satellite", str),
    "start": ("from (UTC)", str),
    "end": ("to", str),
    "elevation": ("elevation", "{:.1f}".format),
    "peak_elevation": ("peak elevation", "{:.1f}".format),
    "range_km": ("range (km)", "{:.0f}".format),
    "relay_power_db": ("SNR (dB)", "{:.2f}".format),
    "outage": ("outage", lambda x: "" if math.isnan(x) else f"{x:.3g}"),
    "groups": ("groups", lambda names: ", ".join(names) or "none"),
    "share_met": ("target met", lambda share: _percent(share)),
}


def print_coverage(coverage: Coverage, output: str) -> None:
    steps = coverage.steps
    if output == "json":
        _print_json(coverage)
    elif output == "csv":
        joined = {"groups": steps.groups.map(_one_cell)} if "groups" in steps else {}
        print_csv(_with_iso_times(steps, coverage).assign(**joined))
        with contextlib.redirect_stdout(sys.stderr):
            _print_ending(coverage)
    else:
        _print_first(steps, coverage, _MAX_STEPS_SHOWN, "steps", "csv")
        _print_ending(coverage)


def _one_cell(names: tuple[str, ...]) -> str:
    """Parted by semicolons, and quoted as in CSV where a name holds one."""
    quoted = ('"' + x.replace('"', '""') + '"' if {*x} & {*';"\r\n'} else x for x in names)
    return ";".join(quoted)


def _iso_texts(times: Any, coverage: Coverage) -> list[str]:
    whole = coverage.start.microsecond == 0 and coverage.step_seconds % 1 == 0
    plain = pd.DatetimeIndex(times).tz_localize(None).to_numpy()
    return np.datetime_as_string(plain, "s" if whole else "us", "UTC").tolist()


def _with_iso_times(frame: pd.DataFrame, coverage: Coverage) -> pd.DataFrame:
    times = frame.select_dtypes("datetimetz")
    return frame.assign(**{name: _iso_texts(times[name], coverage) for name in times})


def _ends(coverage: Coverage) -> list[str]:
    length = timedelta(seconds=coverage.num_steps * coverage.step_seconds)
    return _iso_texts([coverage.start, coverage.start + length], coverage)


def _print_json(coverage: Coverage) -> None:
    summary = dict(zip(("start", "end"), _ends(coverage), strict=True))
    names = ("step_seconds", "num_steps", "handovers", "share_in_view", "max_outage", "share_met")
    summary |= {name: getattr(coverage, name) for name in (*names, "warnings")}
    # Where nobody is served there is no outage, and as an object it is written as null.
    steps = coverage.steps.astype({name: object for name in _OUTAGES if name in coverage.steps})
    print(json.dumps(summary, allow_nan=False)[:-1], end="")
    for name, frame in {"passes": coverage.passes, "steps": steps}.items():
        print(f', "{name}":', json_list(json_members(_with_iso_times(frame, coverage))), end="")
    print("}")


def _print_first(frame: pd.DataFrame, coverage: Coverage, most: int, kind: str, whole: str) -> None:
    if frame.empty:
        return
    shown = [name for name in _SHOWN if name in frame]
    rows = _with_iso_times(frame.iloc[:most], coverage).to_dict("records")
    print_table(
        [*(_SHOWN[name][0] for name in shown), "note"],
        ([*(_SHOWN[name][1](row[name]) for name in shown), _note(row)] for row in rows),
    )
    print(flush=True)
    if len(frame) > most:
        remark(f"{len(frame) - most:,} more {kind} are not shown; --format {whole} gives all")


def _note(row: dict[str, Any]) -> str:
    notes = {
        "handover": row["handover"],
        "outside the fit": row.get("outside_fit"),
        "target missed": not row.get("meets_target", True),
    }
    return ", ".join(note for note, applies in notes.items() if applies)


def _print_ending(coverage: Coverage) -> None:
    passes, (start, end) = coverage.passes, _ends(coverage)
    _print_first(passes, coverage, _MAX_PASSES_SHOWN, "passes", "json")
    window = f"From {start} to {end} (UTC), every {coverage.step_seconds:g} s"
    if passes.empty:
        print(f"{window}: no pass, as no satellite is in view at any step.")
    else:
        print(f"{window}:")
        print(f"Passes: {len(passes):,}. Handovers: {coverage.handovers:,}.")
        print(f"A satellite is in view {_percent(coverage.share_in_view)} of the time.")
    if coverage.share_met is not None:
        met = f"{_percent(coverage.share_met)} of the time"
        if 0 < coverage.share_in_view < 1:
            met += f", or {_percent(coverage.share_met / coverage.share_in_view)} of that in view"
        print(f"An outage of {coverage.max_outage:g} or less is met {met}.")
    sys.stdout.flush()


def _percent(share: float) -> str:
    """With digits enough that only none is 0% and only all is 100%."""
    nearest_end = min(share, 1 - share)
    return f"{share:.{max(1, -math.floor(math.log10(nearest_end)) - 1) if nearest_end else 0}%}"
