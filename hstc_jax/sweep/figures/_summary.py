"""Results as text that fits a terminal."""

from __future__ import annotations

import io
import itertools
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from rich.box import Box
from rich.cells import cell_len

from hstc_jax._core.text import printable, table_of
from hstc_jax.sweep._labels import label
from hstc_jax.sweep.figures._curves import headline, short, subtracted

_WIDTH = 80
_MAX_ROWS = 40
_WIDEST_COLUMN = 24
_GAP = 2
_DASHES = Box("    \n    \n -  \n" + "    \n" * 5, ascii=True)  # under the headings alone
_UNDERSAMPLED = "?"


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
    axes = results["trials"].dims
    points = list(itertools.islice(np.ndindex(results["trials"].shape), _MAX_ROWS))
    swept = [x for x in results.coords.values() if x.ndim == 1 and x.dims[0] in axes]
    keys = [
        (str(x.name), [short(x.values[point[axes.index(x.dims[0])]].item()) for point in points])
        for x in swept
    ]
    sections = []
    for metric in metrics:
        flags = results.get(f"{metric}_undersampled", xr.zeros_like(results[metric], bool))
        columns = []
        for heading, at in _columns(results, metric):
            values, marks = (
                [x.sel(at).transpose(*axes).values[point] for point in points]
                for x in (results[metric], flags)
            )
            columns.append((heading, _formatted(values, marks)))
        title = textwrap.fill(printable(_title(results, metric)), _WIDTH)
        sections += [f"{title}\n{table}" for table in _tables(keys, columns)]
    if (left := results["trials"].size - len(points)) > 0:
        sections.append(f"... and {left:,} more grid points")
    return "\n\n".join(sections)


def _title(results: xr.Dataset, metric: str) -> str:
    stderr = np.ravel(results.get(f"{metric}_stderr", []))
    known = stderr[np.isfinite(stderr)]
    accuracy = f"; standard errors up to {known.max():.2g}" if known.size and known.max() else ""
    if np.any(results.get(f"{metric}_undersampled", False)):
        accuracy += f"; {_UNDERSAMPLED} marks an undersampled estimate, which needs more trials"
    return label(results[metric].attrs, metric) + accuracy


def _columns(results: xr.Dataset, metric: str) -> list[tuple[str, dict[str, str]]]:
    """Each one's heading, and where in the results it is."""
    if "scheduler" not in results.dims:
        return [(metric, {})]
    zero = subtracted(results, metric)
    names = (name for name in results["scheduler"].values.tolist() if name != zero)
    columns = [(name, {"scheduler": name}) for name in names]
    return [(name, at) for name, at in columns if results[metric].sel(at).notnull().any()]


def _formatted(values: list[Any], undersampled: list[Any]) -> list[str]:
    sizes = [abs(value) for value in values if np.isfinite(value) and value != 0]
    form = ".3f" if all(0.1 <= size < 1e6 for size in sizes) else ".3e"
    return [
        _UNDERSAMPLED * bool(mark) + format(value, form) if np.isfinite(value) else "-"
        for value, mark in zip(values, undersampled, strict=True)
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
    return min(max(cell_len(printable(text)) for text in (heading, *cells)), _WIDEST_COLUMN)


def _needed(columns: list[Column]) -> int:
    return sum(_width(column) + _GAP for column in columns) - _GAP


def _table(columns: list[Column]) -> str:
    from rich.console import Console

    headings, cells = zip(*columns, strict=True)
    table, text = table_of(headings, zip(*cells, strict=True), _DASHES), io.StringIO()
    for column in table.columns:
        column.max_width = _WIDEST_COLUMN
    Console(file=text, width=_WIDTH, color_system=None, force_jupyter=False).print(table)
    return text.getvalue().rstrip("\n")
