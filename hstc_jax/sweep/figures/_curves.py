"""What a figure shows: a metric, and which axes run along x, become lines or become panels."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import xarray as xr

from hstc_jax._core.intervals import Z95
from hstc_jax._core.text import figure_text, unknown
from hstc_jax.sweep._labels import name_and_unit
from hstc_jax.sweep.figures._styles import DASHES, line_style

SIMULATED = "simulated_"
_MAX_CURVES = 12
_MAX_VALUES_ALONE = 7

Names = str | Sequence[str] | None


class Curves(NamedTuple):
    """`data` has `line`, `points` or both, each with its `_low` and `_high`.

    Its `_undersampled` has the values that are so, and NaN for the others. `x` is a coordinate,
    or None for a single value.
    """

    data: xr.Dataset
    metric: str
    x: str | None
    lines: list[str]
    panels: list[str]

    def places(self, axes: Sequence[str]) -> list[dict[str, int]]:
        ranges = (range(self.data.sizes[axis]) for axis in axes)
        return [dict(zip(axes, place, strict=True)) for place in itertools.product(*ranges)]

    def words(self, place: dict[str, int]) -> str:
        """The values at a place, with those of the axes that move together."""
        coordinates = [x for x in self.data.coords.values() if x.ndim == 1 and x.dims[0] in place]
        return ", ".join(_setting(x.isel({x.dims[0]: place[str(x.dims[0])]})) for x in coordinates)


def headline(results: xr.Dataset) -> list[str]:
    names = results.attrs.get("headline", "").split()
    return [name for name in names if name in results] or _metrics(results)[:1]


def subtracted(results: xr.Dataset, metric: str) -> str:
    """The baseline, if this is a difference from it and not only named like one."""
    is_difference = metric.rpartition("_difference")[0] in results
    return results.attrs.get("baseline", "") if is_difference else ""


def _metrics(results: xr.Dataset) -> list[str]:
    return [str(name) for name, x in results.items() if "long_name" in x.attrs]


def short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _setting(coordinate: xr.DataArray) -> str:
    words, unit = name_and_unit(coordinate.attrs, str(coordinate.name))
    value = coordinate.item()
    if coordinate.name == "scheduler":
        return line_style(value)["label"]
    if isinstance(value, str):
        return figure_text(f"{words}: {value}")
    return figure_text(f"{words} = {short(value)}{f' {unit}' * (unit not in ('', 'linear'))}")


def _with_limits(results: xr.Dataset, metric: str, role: str) -> dict[str, xr.DataArray]:
    value = results[metric]
    half = Z95 * results.get(f"{metric}_stderr", 0 * value)
    low = results.get(f"{metric}_low", value - half)
    high = results.get(f"{metric}_high", value + half)
    doubted = value.where(results.get(f"{metric}_undersampled", False))
    return {role: value, f"{role}_low": low, f"{role}_high": high, f"{role}_undersampled": doubted}


def with_users_as_an_axis(results: xr.Dataset, metric: str | None) -> xr.Dataset:
    """A metric such as "user_outage" stands for "user_0_outage", "user_1_outage" and so on."""
    if not metric or metric in results or "user" in results.dims:
        return results
    users: list[int] = []
    while metric.replace("user_", f"user_{len(users)}_", 1) in results:
        users.append(len(users))
    stacked, of_first = {}, metric.replace("user_", "user_0_", 1)
    for first in (x for x in map(str, results) if users and of_first in x):
        names = [first.replace("user_0_", f"user_{x}_", 1) for x in users]
        if not all(x in results for x in names):
            continue
        each = xr.concat([results[x] for x in names], "user")
        if "long_name" in each.attrs:
            each.attrs = each.attrs | {"long_name": each.long_name.replace("User 0", "Each user")}
        stacked[first.replace("user_0_", "user_", 1)] = each
    return results.assign(stacked).assign_coords(user=users) if stacked else results


def choose_curves(
    results: xr.Dataset, metric: str | None, x: str | None, lines: Names, panels: Names
) -> Curves:
    metric = metric or next(iter(headline(results)), "")
    if metric not in results.data_vars or results[metric].dtype.kind not in "iuf":
        raise unknown("metric", metric, _metrics(results))
    arrays = _with_limits(results, metric, "points" if metric.startswith(SIMULATED) else "line")
    if SIMULATED + metric in results and results[SIMULATED + metric].notnull().any():
        arrays |= _with_limits(results, SIMULATED + metric, "points")
    inexact = results.get("closed_form", xr.DataArray(1)) < 1
    if arrays.keys() >= {"line", "points"}:  # a line through its own markers is no cross-check
        own = arrays["line"] == arrays["points"]
        own &= arrays["line_high"] == arrays["points_high"]
        drawn = {x: arrays.pop(x).where(~own) for x in list(arrays) if x.startswith("line")}
        arrays, inexact = ({} if own.all() else drawn) | arrays, inexact & ~own
    data = xr.Dataset(arrays, attrs={"line": "Estimated" if inexact.any() else "Closed form"})
    if "scheduler" in data.coords:
        data = data if "scheduler" in data.dims else data.expand_dims("scheduler")
        known = data.to_dataarray().notnull()
        shown = known.any([axis for axis in known.dims if axis != "scheduler"])
        shown &= data["scheduler"] != subtracted(results, metric)
        data = data.isel(scheduler=shown.values) if shown.any() else data

    axis_of = {str(name): str(c.dims[0]) for name, c in data.coords.items() if c.ndim == 1}
    asked = {"x": _listed(x), "lines": _listed(lines), "panels": _listed(panels)}
    for role, names in asked.items():
        for name in (name for name in names if name not in axis_of):
            axes = ", ".join(axis_of) or "it has none"
            raise ValueError(f"{role} must be an axis of the sweep ({axes}), not {name!r}")
    taken = [axis_of[name] for names in asked.values() for name in names]
    for axis in (axis for axis in taken if taken.count(axis) > 1):
        raise ValueError(f"{axis} can be only one of x, lines and panels")

    free = [str(axis) for axis in data.dims if axis not in taken]
    x = x or _default_x(data, free, results["trials"].dims if "trials" in results else free)
    along = None if x is None else axis_of[x]
    overlaid, apart = ([axis_of[name] for name in asked[role]] for role in ("lines", "panels"))
    schedulers = data.sizes["scheduler"] if "scheduler" in {*free, *overlaid} - {along} else 1
    most = min(len(DASHES), _MAX_CURVES // schedulers) if schedulers > 1 else _MAX_VALUES_ALONE
    for axis in (axis for axis in free if axis != along):
        values = math.prod(data.sizes[x] for x in (*overlaid, axis) if x != "scheduler")
        few = lines is None and (panels is not None or values <= most)
        if axis == "scheduler" or data.sizes[axis] > 1:
            (overlaid if axis == "scheduler" or few else apart).append(axis)
        else:
            data = data.isel({axis: 0})
    return Curves(data, metric, x, overlaid, apart)


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _default_x(data: xr.Dataset, free: list[str], swept: Sequence[Any]) -> str | None:
    """A histogram's own axis; else the longest of numbers, the longest, or the schedulers."""

    def merit(axis: str) -> tuple[bool, bool, bool, int]:
        numbers = data[axis].dtype.kind in "iuf" and data.sizes[axis] > 1
        return axis not in ("scheduler", "user"), axis not in swept, numbers, data.sizes[axis]

    return max(reversed(free), key=merit, default=None)
