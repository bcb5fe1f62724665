"""One panel's curves, and the legend entries that are true of them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hstc_jax._core.text import figure_text
from hstc_jax.sweep._labels import label
from hstc_jax.sweep.figures._curves import Curves, short
from hstc_jax.sweep.figures._styles import curve_styles, line_style

Style = dict[str, Any]

_MAX_MARKERS = 16
_ARROW = r"$\downarrow$"
_RING: Style = {
    "marker": "o",
    "linestyle": "",
    "markersize": 10,
    "fillstyle": "none",
    "color": "k",
    "markeredgewidth": 0.7,
}
_UPPER_LIMIT: Style = {"marker": _ARROW, "linestyle": "", "markersize": 7, "markeredgewidth": 0}


def _handle(style: Style) -> Line2D:
    return Line2D([], [], **style)


def draw_panel(panel: Axes, curves: Curves, log: bool) -> dict[Any, tuple[Any, str]]:
    """Returns the legend's entries."""
    data, x = curves.data, curves.x
    numeric = x is not None and data[x].dtype.kind in "iuf" and bool(np.isfinite(data[x]).all())
    data = data.sortby(x) if x is not None and numeric else data
    where = data[x].values if numeric else np.arange(1 if x is None else data[x].size)
    schedulers = data["scheduler"].values.tolist() if "scheduler" in curves.lines else []
    places = curves.places([axis for axis in curves.lines if axis != "scheduler"])
    has_line = ["line" in data and bool(data["line"].isel(x).notnull().any()) for x in places if x]
    styles, keys = curve_styles(schedulers, [curves.words(x) for x in places if x], has_line)

    joined, both = numeric and len(where) > 1, "line" in data and "points" in data
    exact = "points" not in data and not (data["line_high"] > data["line_low"]).any()
    form: Style = {"marker": ""} if joined and exact and len(styles) == 1 else {}
    form |= {} if joined and "line" in data else {"linestyle": ""}
    markers: dict[str, None] = {}
    for index, row in enumerate(styles):
        own = data.isel({"scheduler": index} if schedulers else {})
        for place, style in zip(places, row, strict=True):
            drawn = _draw_curve(panel, where, own.isel(place), style | form, log, curves.metric)
            markers |= dict.fromkeys(drawn)
        if both and len(styles) > 1 and own["points"].isnull().all():
            keys[index] = keys[index] | {"marker": ""}
    panel.set_yscale("log" if log else "linear")
    _label_x(panel, data, x, numeric)
    panel.grid(alpha=0.3)

    entries: dict[Any, Any] = {}
    for index, key in enumerate(keys):
        unseen = not key["marker"] and "linestyle" in form
        entries[index] = _handle(key | form | ({"marker": "_"} if unseen else {})), key["label"]
    black = line_style("") | {"color": "k", "marker": ""}
    if both:
        entries["line"] = _handle(black), f"{data.attrs['line']} (lines)"
        dots = [_handle(black | {"marker": x, "linestyle": ""}) for x in markers if x != _ARROW]
        entries |= {"points": (tuple(dots[:4]), "Simulated (markers)")} if dots else {}
    if _ARROW in markers:
        what = "No outage" if curves.metric.endswith("outage") else "None"
        entries["limit"] = _handle({"color": "k"} | _UPPER_LIMIT), f"{what} seen: upper limit"
    if any(data[name].notnull().any() for name in data if str(name).endswith("_undersampled")):
        entries["undersampled"] = _handle(_RING), "Undersampled: needs more trials"
    return entries


def _draw_curve(
    panel: Axes, where: np.ndarray, one: xr.Dataset, style: Style, log: bool, metric: str
) -> list[str]:
    """A line with its band, and points with their bars. Returns the markers of the points."""
    colour, markers = style["color"], []
    for role in (role for role in ("line", "points") if role in one):
        value, low, high = (np.atleast_1d(one[role + end].values) for end in ("", "_low", "_high"))
        unseen = log & (value == 0) & (high > 0)
        value = np.where(log & (value <= 0), np.nan, value)
        seen = np.isfinite(value)
        own: Style = style | ({"marker": ""} if role == "line" and "points" in one else {})
        if role == "points" or style["linestyle"] == "":
            own |= {"marker": own["marker"] or "_", "linestyle": ""}
            panel.vlines(where[seen], low[seen], high[seen], color=colour, linewidth=0.8)
            markers += [own["marker"]] * bool(role == "points" and seen.any())
        else:
            own["drawstyle"] = "steps-mid" if metric.endswith("_histogram") else "default"
            own["markevery"] = max(1, len(where) // _MAX_MARKERS)
            band = np.where(seen, low, np.nan)
            panel.fill_between(where, band, high, color=colour, alpha=0.2, linewidth=0)
        panel.plot(where, value, **own)
        if (thin := np.atleast_1d(one[f"{role}_undersampled"].notnull().values)).any():
            panel.plot(where[thin], np.where(unseen, high, value)[thin], **_RING)
        if unseen.any():
            panel.plot(where[unseen], high[unseen], color=colour, **_UPPER_LIMIT)
            markers.append(_ARROW)
    return markers


def _label_x(panel: Axes, data: xr.Dataset, x: str | None, numeric: bool) -> None:
    if x is None:
        panel.set_xticks([])
        return
    values = data[x].values
    if x == "scheduler":
        names = [line_style(name)["label"] for name in values.tolist()]
        panel.set_xticks(range(len(names)), names, rotation=30, ha="right")
    elif not numeric:
        panel.set_xticks(range(len(values)), [figure_text(short(v)) for v in values.tolist()])
    elif len(values) > 2 and values[0] > 0 and np.median(values) < values[-1] / 5:
        panel.set_xscale("linear" if x.endswith("_db") else "log")
    elif values.dtype.kind in "iu":
        panel.locator_params(axis="x", integer=True)
    if not numeric:
        panel.set_xlim(-0.5, len(values) - 0.5)
    if x != "scheduler":
        panel.set_xlabel(figure_text(_x_words(data, x)))


def _x_words(data: xr.Dataset, x: str) -> str:
    """The axis, and each parameter that moves together with it."""
    words = label(data[x].attrs, x)
    for name, other in data.coords.items():
        if name != x and other.dims == data[x].dims:
            values, own = other.values.tolist(), label(other.attrs, str(name))
            ends = f"from {short(values[0])} to {short(values[-1])}"
            words += f" = {own}" if values == data[x].values.tolist() else f", with {own} {ends}"
    return words
