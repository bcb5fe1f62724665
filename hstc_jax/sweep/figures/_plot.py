"""A sweep's figure."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr

from hstc_jax._core.text import figure_text
from hstc_jax.sweep._labels import label
from hstc_jax.sweep.figures._curves import (
    SIMULATED,
    Curves,
    Names,
    choose_curves,
    with_users_as_an_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS = 12
_MAX_LINES = 100
_FONT_SIZE = 8


def plot(
    results: xr.Dataset,
    *,
    x: str | None = None,
    metric: str | None = None,
    lines: Names = None,
    panels: Names = None,
    log: bool | None = None,
    width: str | float | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> "Figure":
    """Draw a metric with its 95% bands. If `simulated_<metric>` exists, it is drawn as markers.

    Args:
        results: a Dataset from `run` or `load`. Choose among its values with `results.sel`.
        x: the axis to draw along; by default the longest.
        metric: by default the study's first. It may be a `_difference`, `_cdf` or percentile. With
            `report_users`, "user_outage" and "user_goodput" have an axis "user".
        lines: the axes whose values share a panel. By default, as many as stay readable.
        panels: the axes whose values each get a panel, up to 12. "scheduler" is an axis too.
        log: whether y is logarithmic; by default it is for an outage, and for rare events.
        width: "single" or "double" for IEEE's columns, or inches. The figure then has no caption.
        ax: draw on these axes, one for each panel, in place of a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> from hstc_jax import sweep
        >>> parameters = {"num_users": 5, "rate": [1, 2], "mean_snr": 20}
        >>> results = sweep.run(sweep.Scenario(schedulers=["gius"], parameters=parameters))
        >>> sweep.plot(results, width="single").savefig("sum_rate.pdf")
    """
    # Matplotlib is a second of start-up that most imports do not need.
    from hstc_jax.sweep.figures._page import LEGEND, add_legend, new_page, wrapped
    from hstc_jax.sweep.figures._panel import draw_panel

    given = None if ax is None else np.ravel(np.array(ax, object)).tolist()
    if given is not None and width is not None:
        raise ValueError("give width or ax, not both")
    one_panel = given is not None and len(given) == 1 and panels is None and lines is None
    results = with_users_as_an_axis(results, metric)
    curves = choose_curves(results, metric, x, lines, () if one_panel else panels)
    places = curves.places(curves.panels)
    if given is not None and len(given) != len(places):
        raise ValueError(f"ax must hold axes for each of {len(places)} panels, not {len(given)}")
    if len(curves.places(curves.lines)) > _MAX_LINES:
        raise ValueError(f"a panel can hold {_MAX_LINES} lines; choose some with results.sel")
    log = _suits_a_log_axis(results, curves) if log is None else log
    if given is None:
        page, grid, columns = new_page(min(len(places), _MAX_PANELS), width)
    else:
        grid, columns = given, 1

    entries: dict[Any, tuple[Any, str]] = {}
    y_label = figure_text(label(results[curves.metric].attrs, curves.metric))
    for index, (panel, place) in enumerate(zip(grid, places, strict=False)):
        entries |= draw_panel(panel, curves._replace(data=curves.data.isel(place)), log)
        panel.set_ylabel(y_label if index % columns == 0 else "")
        if place:
            panel.set_title(curves.words(place))
    if given is not None:
        if entries:
            grid[0].legend(*zip(*entries.values(), strict=True), **LEGEND)
        return cast("Figure", grid[0].get_figure(root=True))

    rows = -(-len(grid) // columns)
    across, down = page.get_figwidth() / columns - 0.5, page.get_figheight() / rows
    for panel in grid:
        panel.tick_params(which="both", labelsize=_FONT_SIZE)
        rooms = {panel.title: across, panel.xaxis.label: across, panel.yaxis.label: down}
        for text, room in rooms.items():
            text.set(text=wrapped(text.get_text(), room, _FONT_SIZE), fontsize=_FONT_SIZE)
    if notes := _notes(results, curves.metric, len(grid), len(places), width is None):
        page.suptitle(wrapped(notes, page.get_figwidth(), _FONT_SIZE), size=_FONT_SIZE)
    extra_lines = max(panel.get_title().count("\n") for panel in grid) * rows
    page.set_figheight(page.get_figheight() + 0.15 * (extra_lines + bool(notes)))
    if entries:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # saving the figure will say so
            add_legend(page, list(entries.values()), _FONT_SIZE)
    return page


def _notes(results: xr.Dataset, metric: str, shown: int, panels: int, caption: bool) -> str:
    notes = ["Partial results"] if results.attrs.get("status") == "partial" else []
    notes += [f"first {shown} of {panels} panels"] if shown < panels else []
    if caption and "trials" in results:
        fewest, most = int(results["trials"].min()), int(results["trials"].max())
        has_intervals = f"{metric}_stderr" in results or f"{metric}_low" in results
        trials = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        notes.append(f"{trials} trials" + ", 95% intervals" * has_intervals)
    return "; ".join(notes)


def _suits_a_log_axis(results: xr.Dataset, curves: Curves) -> bool:
    values = results[curves.metric].values
    if curves.metric.endswith(("_difference", "_cdf", "_histogram")) or not (values > 0).any():
        return False
    names = (curves.metric, SIMULATED + curves.metric)
    is_share = any(f"{name}_low" in results and f"{name}_stderr" in results for name in names)
    spread = np.nanmax(values) > 30 * values[values > 0].min()
    return "outage" in curves.metric.split("_")[-1:] or bool(is_share and spread)
