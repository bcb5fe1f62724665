"""A site's coverage against time."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hstc_jax._core.text import figure_text

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#999999"
_LABELS = {
    "elevation": "Elevation (°)",
    "relay_power_db": "SNR before\nfading (dB)",
    "outage": "Outage",
    "num_scheduled": "Groups\nserved",
}
_MAX_NAMED, _MAX_MARKED = 12, 60


def of_coverage(coverage: Any, after_a_gap: np.ndarray) -> Figure:
    steps = coverage.steps
    shown = [name for name in _LABELS if name in steps and (len(steps) or name == "elevation")]
    if "num_scheduled" in shown and coverage.max_outage is None:
        shown.remove("num_scheduled")
    figure = Figure(figsize=(7.16, 1.1 + 1.35 * len(shown)), layout="constrained")
    column = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    panels = dict(zip(shown, column, strict=True))
    times, gaps = _days(steps.time), np.flatnonzero(after_a_gap)
    for name, panel in panels.items():
        _draw(panel, times, steps[name].to_numpy(float), gaps, stepwise=name == "num_scheduled")
        panel.set_ylabel(_LABELS[name])
        panel.grid(axis="y", alpha=0.3)
        if coverage.handovers <= _MAX_MARKED:
            for index, time in enumerate(times[steps.handover]):
                label = "Handover" if index == 0 and name == "elevation" else None
                panel.axvline(time, color=_GREY, linewidth=0.6, zorder=0, label=label)
    _name_satellites(panels["elevation"], coverage)
    if "outside_fit" in steps and steps.outside_fit.any():
        marked, label = steps.outside_fit, "Outside the fading's fit"
        style = {"color": _ORANGE, "markersize": 3, "label": label}
        panels["elevation"].plot(times[marked], steps.elevation[marked], ".", **style)
    if "outage" in panels:
        _mark_outage(panels["outage"], coverage)
    if "num_scheduled" in panels:
        panels["num_scheduled"].yaxis.set_major_locator(MaxNLocator(4, integer=True))
        panels["num_scheduled"].set_ylim(-0.3, max(steps.num_scheduled.max(), 1) + 0.3)
    _time_axis(column[-1], coverage.start, coverage.num_steps * coverage.step_seconds)
    if any(panel.get_legend_handles_labels()[1] for panel in column):
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.align_ylabels()
    return figure


def _days(times: pd.Series) -> np.ndarray:
    return dates.date2num(times.dt.tz_localize(None).to_numpy())


def _draw(panel: Any, x: np.ndarray, y: np.ndarray, gaps: np.ndarray, *, stepwise: bool) -> None:
    """A line that breaks at the gaps, with a dot for a step that stands alone."""
    x, y = np.insert(x, gaps, x[gaps - 1]), np.insert(y, gaps, np.nan)
    missing = np.pad(np.isnan(y), 1, constant_values=True)
    alone = missing[:-2] & missing[2:]
    panel.plot(x, y, color=_BLUE, linewidth=1, drawstyle="steps-post" if stepwise else "default")
    panel.plot(x[alone], y[alone], ".", color=_BLUE, markersize=3)


def _name_satellites(panel: Any, coverage: Any) -> None:
    passes = coverage.passes
    panel.set(ylim=(0, 90), yticks=range(0, 91, 30))
    if passes.empty:
        panel.text(0.5, 0.5, "No satellite in view", ha="center", transform=panel.transAxes)
    elif len(passes) <= _MAX_NAMED:
        names = [figure_text(name[:20]) for name in passes.satellite]
        top = panel.secondary_xaxis("top")
        slant = {"rotation": 30, "ha": "left"} if len(passes) > 1 else {}
        top.set_ticks((_days(passes.start) + _days(passes.end)) / 2, names, fontsize=7, **slant)


def _mark_outage(panel: Any, coverage: Any) -> None:
    if coverage.max_outage is not None:
        panel.axhline(coverage.max_outage, color="k", linestyle="--", linewidth=0.8, label="Target")
    if (coverage.steps.outage > 0).any() or coverage.max_outage is not None:
        panel.set_yscale("log")


def _time_axis(panel: Any, start: datetime, seconds: float) -> None:
    ticks = dates.AutoDateLocator(UTC, minticks=3, maxticks=9)
    panel.xaxis.set_major_locator(ticks)
    panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, UTC, show_offset=False))
    length = timedelta(seconds=max(seconds, 1))
    panel.set_xlim(dates.date2num([start, start + length]))
    panel.set_xlabel(f"Time (UTC), from {start:%Y-%m-%d %H:%M}")
