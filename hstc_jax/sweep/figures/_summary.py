"""Results as text that fits a terminal."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator

import numpy as np
import xarray as xr
from rich.box import Box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from hstc_jax._core.text import printable
from hstc_jax.sweep._labels import label
from hstc_jax.sweep.figures._curves import headline, short, subtracted

_WIDTH = 80
_MAX_ROWS = 40
_WIDEST_CELL = 24
_GAP = 2
_DASHES = Box("    \n    \n -  \n" + "    \n" * 5, ascii=True)  # under the headings alone
_UNDERSAMPLED = "?"
_POINT = "grid point"


def summary(results: xr.Dataset) -> str:
    """Lay out the headline metrics as text, with any differences and percentiles.

    Args:
        results: a Dataset from `run` or `load`.

    Returns:
        The tables that `hstc sweep` prints, in 80 columns.

    Example:
        >>> from hstc_jax import sweep
        >>> parameters = {"num_users": 5, "rate": [1, 2], "mean_snr": 20}
        >>> results = sweep.run(sweep.Scenario(schedulers=["gius"], parameters=parameters))
        >>> print(sweep.summary(results).splitlines()[0])
        Sum rate (bit/s/Hz); standard errors up to 0.011
    """
    metrics = headline(results)
    metrics += [f"{name}_difference" for name in metrics if f"{name}_difference" in results]
    percentiles = (str(name) for name in results if re.search(r"_p\d+(_\d+)?$", str(name)))
    metrics += [name for name in percentiles if f"{name}_stderr" not in results]
    shown = _first_points(results)
    swept = (x for x in shown.coords.values() if x.dims == (_POINT,))
    keys = [(str(x.name), [*map(short, x.values.tolist())]) for x in swept]
    sections = []
    for metric in metrics:
        columns = [(name, _formatted(x, metric)) for name, x in _columns(results, shown, metric)]
        title = textwrap.fill(printable(_title(results, metric)), _WIDTH)
        sections += [f"{title}\n{table}" for table in _tables(keys, columns)]
    if (left := results["trials"].size - _MAX_ROWS) > 0:
        sections.append(f"... and {left:,} more grid points")
    return "\n\n".join(sections)


def _title(results: xr.Dataset, metric: str) -> str:
    stderr = np.ravel(results.get(f"{metric}_stderr", []))
    known = stderr[np.isfinite(stderr)]
    accuracy = f"; standard errors up to {known.max():.2g}" if known.size and known.max() else ""
    if np.any(results.get(f"{metric}_undersampled", False)):
        accuracy += f"; {_UNDERSAMPLED} marks an undersampled estimate, which needs more trials"
    return label(results[metric].attrs, metric) + accuracy


def _first_points(results: xr.Dataset) -> xr.Dataset:
    """Those that get a row, along one axis."""
    trials = results["trials"]
    places = np.indices(trials.shape).reshape(trials.ndim, trials.size)[:, :_MAX_ROWS]
    return results.isel({x: xr.Variable(_POINT, places[i]) for i, x in enumerate(trials.dims)})


def _columns(results: xr.Dataset, shown: xr.Dataset, metric: str) -> list[tuple[str, xr.Dataset]]:
    """Each one's heading, and its share of the points that are `shown`."""
    if "scheduler" not in results.dims:
        return [(metric, shown)]
    names = (x for x in results["scheduler"].values.tolist() if x != subtracted(results, metric))
    measured = (x for x in names if results[metric].sel(scheduler=x).notnull().any())
    return [(name, shown.sel(scheduler=name)) for name in measured]


def _formatted(column: xr.Dataset, metric: str) -> list[str]:
    values = np.ravel(column[metric])
    marks = np.broadcast_to(column.get(f"{metric}_undersampled", False), values.shape)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    form = ".3f" if ((sizes >= 0.1) & (sizes < 1e6)).all() else ".3e"
    return [
        _UNDERSAMPLED * bool(mark) + format(value, form) if np.isfinite(value) else "-"
        for value, mark in zip(values, marks, strict=True)
    ]


Column = tuple[str, list[str]]


def _tables(keys: list[Column], columns: list[Column]) -> Iterator[str]:
    """As many as the columns need. If the grid's values leave no room, rows are numbered."""
    if _needed([*keys, *sorted(columns, key=_width)[-1:]]) > _WIDTH:
        numbers = [str(row + 1) for row in range(len(keys[0][1]))]
        keys, columns = [("row", numbers)], keys + columns
    while columns:
        count = max(
            n + 1 for n in range(len(columns)) if _needed(keys + columns[: n + 1]) <= _WIDTH
        )
        yield _table(keys + columns[:count])
        columns = columns[count:]


def _width(column: Column) -> int:
    """rich folds what is wider."""
    heading, cells = column
    return min(max(cell_len(printable(text)) for text in (heading, *cells)), _WIDEST_CELL)


def _needed(columns: list[Column]) -> int:
    return sum(_width(column) + _GAP for column in columns) - _GAP


def _table(columns: list[Column]) -> str:
    table = Table(box=_DASHES, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, _ in columns:
        table.add_column(printable(name), justify="right", overflow="fold", max_width=_WIDEST_CELL)
    for row in zip(*(cells for _, cells in columns), strict=True):
        table.add_row(*map(printable, row))
    console = Console(width=_WIDTH, markup=False, emoji=False)
    return "".join(segment.text for segment in console.render(table)).rstrip("\n")
