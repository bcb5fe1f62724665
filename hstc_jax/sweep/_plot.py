"""A sweep's figure."""

import io
import itertools
import math
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hstc_jax._files import write_atomically
from hstc_jax._intervals import Z95
from hstc_jax._text import figure_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "pdf")
_MOST_PANELS = 12

# Colours stay apart for colour-blind readers; markers and dashes keep them apart in greyscale.
_STYLES = {
    "gius": ("GIUS", "#0072B2", "o", "-"),
    "lbus": ("LBUS", "#D55E00", "s", "-"),
    "optimal": ("Optimum", "#000000", "+", "-"),
    "exhaustive": ("Exhaustive", "#009E73", "x", "--"),
    "opportunistic": ("Opportunistic", "#CC79A7", "^", "-."),
    "tdma": ("TDMA", "#E69F00", "v", "-."),
    "lower_bound": ("Lower bound", "#666666", "", ":"),
    "upper_bound": ("Upper bound", "#666666", "", "--"),
    "aoius": ("AOIUS", "#D55E00", "D", "-"),
    "select": ("Select", "#0072B2", "p", "-"),
    "relaxed_bound": ("Relaxed bound", "#666666", "", ":"),
}
_SPARE_COLOURS = ("#882255", "#117733", "#56B4E9", "#999933", "#332288")
_SPARE_MARKERS = ("*", "<", ">", "h", "d", "P", "X")


def line_style(scheduler: str) -> dict[str, Any]:
    """Matplotlib keywords that draw a scheduler the same way in every figure."""
    code = zlib.crc32(scheduler.encode())
    spare = (figure_text(scheduler), _SPARE_COLOURS[code % 5], _SPARE_MARKERS[code % 7], "-")
    label, colour, marker, dashes = _STYLES.get(scheduler, spare)
    return {
        "label": label,
        "color": colour,
        "marker": marker,
        "linestyle": dashes,
        "markerfacecolor": "none",
        "markersize": 5,
        "linewidth": 1.2,
    }


def plot(results: xr.Dataset, *, x: str | None = None) -> "Figure":
    """Draw the results with 95% bands against the axis `x`, by default the longest.

    Each combination of the other axes gets a panel, up to 12; choose others with `results.sel`.
    """
    from matplotlib.figure import Figure  # a second of start-up that most imports do not need

    results = results if "scheduler" in results.dims else results.expand_dims("scheduler")
    axes = [str(name) for name in results.dims if name != "scheduler"]
    if x is not None and x not in axes:
        raise ValueError(f"x must be an axis of the sweep ({', '.join(axes)}), not {x!r}")
    x = x or max(reversed(axes), key=lambda name: results.sizes[name], default=None)
    others = [name for name in axes if name != x]
    count = math.prod(results.sizes[name] for name in others)
    panels = itertools.product(*(results[name].values.tolist() for name in others))

    shown = min(count, _MOST_PANELS)
    columns = 2 if shown == 4 else min(shown, 3)
    rows = -(-shown // columns)
    figure = Figure(figsize=(4.2 * columns + 1.6, 3.4 * rows + 0.3), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for spare in grid[shown:]:
        spare.remove()
    handles: dict[str, Any] = {}
    for panel, values in zip(grid[:shown], panels, strict=False):
        chosen = dict(zip(others, values, strict=True))
        handles |= {line.get_label(): line for line in _draw_panel(panel, results.sel(chosen), x)}
        panel.set_title(", ".join(f"{name} = {value}" for name, value in chosen.items()), size=10)
    for panel in grid[::columns]:
        panel.set_ylabel(results[results.attrs["study"]].attrs["long_name"])
    figure.legend(handles.values(), handles.keys(), loc="outside right center", frameon=False)

    notes = ["Partial results"] if results.attrs["status"] == "partial" else []
    notes += [f"first {shown} of {count} panels"] if shown < count else []
    figure.suptitle("; ".join([*notes, f"95% bands, {_trials_text(results)} trials"]), size=10)
    return figure


def _trials_text(results: xr.Dataset) -> str:
    fewest, most = int(results["trials"].min()), int(results["trials"].max())
    return f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"


def _draw_panel(panel: "Axes", results: xr.Dataset, x: str | None) -> list[Any]:
    metric = results.attrs["study"]
    numeric = x is not None and results[x].dtype.kind in "iuf" and np.isfinite(results[x]).all()
    results = results.sortby(x) if x is not None and numeric else results
    handles: list[Any] = []
    simulated: list[Any] = []
    for position, scheduler in enumerate(results["scheduler"].values.tolist()):
        one, style = results.sel(scheduler=scheduler), line_style(scheduler)
        mean = np.atleast_1d(one[metric].values)
        half = Z95 * np.atleast_1d(one[f"{metric}_stderr"].values)
        where = one[x].values if numeric else np.arange(len(mean)) + (0 if x else position)
        if len(mean) == 1:
            style["marker"] = style["marker"] or "_"
            panel.errorbar(where, mean, half, fmt="none", color=style["color"], capsize=3)
        handles += panel.plot(where, mean, markevery=max(1, len(mean) // 16), **style)
        panel.fill_between(where, mean - half, mean + half, color=style["color"], alpha=0.2, lw=0)
        if np.isfinite(one.get("simulated_outage", np.nan)).any():
            simulated = _draw_simulation(panel, one, where, style["color"])
    if metric == "outage" and (results[metric] > 0).any():
        panel.set_yscale("log")
    _label_x(panel, results, x, bool(numeric))
    panel.grid(alpha=0.3)
    return handles + simulated


def _draw_simulation(panel: "Axes", one: xr.Dataset, where: np.ndarray, colour: str) -> list[Any]:
    """Dots with 95% bars. Where no outage was seen, a triangle marks the upper limit."""
    from matplotlib.lines import Line2D

    share, low, high = (
        np.atleast_1d(one[f"simulated_outage{end}"].values) for end in ("", "_low", "_high")
    )
    seen = share > 0
    panel.vlines(where[seen], low[seen], high[seen], color=colour, linewidth=0.8)
    panel.plot(where[seen], share[seen], ".", color=colour, markersize=4)
    panel.plot(where[~seen], high[~seen], "1", color=colour, markersize=7)
    keys = {".": "Simulated", "1": "No outage seen: upper limit"}
    marks = ".1" if np.isfinite(share[~seen]).any() else "."
    return [Line2D([], [], color="k", marker=m, linestyle="", label=keys[m]) for m in marks]


def _label_x(panel: "Axes", results: xr.Dataset, x: str | None, numeric: bool) -> None:
    if x is None:
        names = [line_style(name)["label"] for name in results["scheduler"].values.tolist()]
        panel.set_xticks(range(len(names)), names, rotation=30, ha="right")
        return
    values = results[x].values
    panel.set_xlabel(results[x].attrs["long_name"])
    if not numeric:
        panel.set_xticks(range(len(values)), [str(value) for value in values])
    elif len(values) > 2 and values[0] > 0 and np.median(values) < values[-1] / 5:
        panel.set_xscale("log")
    elif values.dtype.kind in "iu":
        panel.locator_params(axis="x", integer=True)


def save_figures(results: xr.Dataset, folder: Path, x: str | None = None) -> list[Path]:
    figure, paths = plot(results, x=x), []
    for suffix in FIGURE_FORMATS:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix, dpi=150)
        paths.append(folder / f"results.{suffix}")
        write_atomically(paths[-1], buffer.getvalue())
    return paths
