"""Figures sized for an IEEE column, each saved with its data."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from hstc_jax.sweep import line_style

COLUMN_INCHES = 3.5
mpl.rcParams |= {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "grid.linewidth": 0.4,
    "pdf.fonttype": 42,  # IEEE's PDF check refuses Type 3 fonts
}
_REFERENCES = {
    "search": ("gius", "GIUS by backtracking (Python)"),
    "lbus_loop": ("lbus", "LBUS as a loop (Python)"),
}


def style(scheduler: str, **changes: Any) -> dict[str, Any]:
    """The library's style. A plain reference version is its scheduler's, filled and dashed."""
    name, label = _REFERENCES.get(scheduler, (scheduler, None))
    keys = line_style(name) | {"markersize": 3.5, "linewidth": 0.9, "markeredgewidth": 0.7}
    if label:
        keys |= {"label": label, "linestyle": "--", "markerfacecolor": keys["color"]}
    return keys | changes


def panels(columns: int = 1, rows: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(COLUMN_INCHES * columns, 2.4 * rows + 0.5), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def save(figure: Figure, data: pd.DataFrame, folder: Path, name: str, columns: int = 2) -> None:
    """Add one legend for all panels, and write PNG, PDF and CSV."""
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=200)
    figure.savefig(folder / f"{name}.pdf")
    data.to_csv(folder / f"{name}.csv", index=False)
