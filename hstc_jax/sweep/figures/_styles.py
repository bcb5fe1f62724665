"""How curves are told apart, and the legend that says so."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from hstc_jax._core.text import figure_text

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
    "system.schedule": ("Schedule", "#0072B2", "p", "-"),
    "mimo.schedule": ("MMSE-SIC schedule", "#0072B2", "D", "-"),
    "aoius": ("AOIUS", "#D55E00", "D", "-"),
    "select": ("Select", "#0072B2", "p", "-"),
    "relaxed_bound": ("Relaxed bound", "#666666", "", ":"),
}
_VALUE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_VALUE_MARKERS = ("o", "s", "^", "D", "v", "p", "*")
DASHES = ("-", "--", ":", "-.")
_BOUND_MARKERS = {"lower_bound": "2", "upper_bound": "1"}
_SPARE_COLOURS = ("#882255", "#117733", "#56B4E9", "#999933", "#332288")
_SPARE_MARKERS = ("*", "<", ">", "h", "d", "P", "X")


def line_style(scheduler: str) -> dict[str, Any]:
    """Return the Matplotlib keywords that draw a scheduler the same way in every figure.

    Args:
        scheduler: its name, which may be one of your own.

    Returns:
        A dict of keywords for `Axes.plot`, with a label.

    Example:
        >>> from hstc_jax import sweep
        >>> sweep.line_style("gius")["label"]
        'GIUS'
    """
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


def scheduler_styles(names: Sequence[str]) -> list[dict[str, Any]]:
    """`line_style`, changed where two of the user's schedulers would share a colour."""
    styles = [line_style(name) for name in names]
    taken = {style["color"] for name, style in zip(names, styles, strict=True) if name in _STYLES}
    for name, style in zip(names, styles, strict=True):
        if name not in _STYLES:
            choices = (style["color"], *_SPARE_COLOURS, *_VALUE_COLOURS)
            style["color"] = next((x for x in choices if x not in taken), style["color"])
            taken.add(style["color"])
    return styles


def curve_styles(
    schedulers: Sequence[str], values: Sequence[str], has_line: Sequence[bool]
) -> tuple[list[list[dict[str, Any]]], list[dict[str, Any]]]:
    """A style for each scheduler and overlaid value, and the legend's entries.

    Either may be empty, and then counts as one. Dashes cannot stand for a value that has no line.
    """
    own = scheduler_styles(schedulers)
    plain = line_style("") | {"color": _VALUE_COLOURS[0], "marker": "o"}
    if not values:
        return [[style] for style in own or [plain]], own
    if len(own) > 1 and len(values) <= len(DASHES) and all(has_line):
        # Dashes now stand for the values, so the bounds need markers.
        for name, style in zip(schedulers, own, strict=True):
            style |= {"marker": _BOUND_MARKERS.get(name, style["marker"]), "linestyle": "-"}
        changes = [{"linestyle": dashes} for dashes in DASHES[: len(values)]]
        neutral = plain | {"color": "k", "marker": ""}
        keys = own
    else:
        changes = [{"color": colour} for colour in _colours(len(values))]
        neutral, keys = plain | {"marker": ""}, [style | {"color": "k"} for style in own]
        if len(own) <= 1:
            own, keys = [plain], []
            for place, change in enumerate(changes):
                change["marker"] = _VALUE_MARKERS[place % len(_VALUE_MARKERS)]
                change["linestyle"] = DASHES[place % len(DASHES)]
    entries = [neutral | change | {"label": x} for change, x in zip(changes, values, strict=True)]
    for entry, is_joined in zip(entries, has_line, strict=True):
        entry |= {} if is_joined else {"linestyle": "", "marker": entry["marker"] or "o"}
    return [[style | change for change in changes] for style in own], [*keys, *entries]


def _colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    if count <= len(_VALUE_COLOURS):
        return list(_VALUE_COLOURS[:count])
    return [tuple(colour) for colour in colormaps["viridis"](np.linspace(0, 0.9, count))]
