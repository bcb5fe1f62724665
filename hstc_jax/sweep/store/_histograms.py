"""A metric's counts as a histogram and a CDF, and percentiles from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hstc_jax._core.intervals import Z95
from hstc_jax.sweep._errors import LOG
from hstc_jax.sweep._grid import number
from hstc_jax.sweep._labels import reworded
from hstc_jax.sweep._tables import PERCENT, Histogram


def distribution(
    metric: str, words: Mapping[str, Any], whole: bool, histogram: Histogram, counts: xr.DataArray
) -> xr.Dataset:
    """`counts` has on its last axis those below the first edge, on it, in each bin, and above."""
    edges, dims, values = np.array(histogram.edges), counts.dims[:-1], counts.values
    edge, bin_ = f"{metric}_edge", f"{metric}_bin"
    total = values.sum(-1, keepdims=True)
    total = np.where(total > 0, total, np.nan)
    in_bins = values[..., 2:-1].copy()
    in_bins[..., 0] += values[..., 1]
    cdf = np.cumsum(values, -1)[..., 1:-1] / total
    variables: dict[str, Any] = {
        f"{metric}_histogram": ((*dims, bin_), in_bins, {"long_name": "Trials in a bin"}),
        f"{metric}_cdf": ((*dims, edge), cdf, {"long_name": "CDF", "whole": int(whole)}),
        f"{metric}_below": (dims, values[..., 0] / total[..., 0]),
        f"{metric}_above": (dims, values[..., -1] / total[..., 0]),
    }
    middles = (edges[:-1] + edges[1:]) / 2
    found = xr.Dataset(variables, {edge: (edge, edges, words), bin_: (bin_, middles, words)})
    for percent in histogram.percentiles:
        name = f"{metric}_p{percent:.12f}".rstrip("0").rstrip(".").replace(".", "_")
        share = percent / 100
        found[name] = percentile(found, metric, percent)
        half = Z95 * np.sqrt(share * (1 - share) / total)
        for end, level in (("low", share - half), ("high", share + half)):
            bracket = _bracket(edges, cdf, found[f"{metric}_below"].values, level)
            found[f"{name}_{end}"] = dims, bracket[end == "high"]
    return found


def _bracket(
    edges: np.ndarray, cdf: np.ndarray, below: np.ndarray, level: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges between which the CDF reaches `level`, and how far between; NaN outside."""
    level = np.broadcast_to(level, (*cdf.shape[:-1], 1)) * (1 - 1e-12)
    upper = (cdf < level).sum(-1, keepdims=True)
    inside = (upper < len(edges)) & (below[..., None] < level)
    places = np.maximum(upper - 1, 0), np.minimum(upper, len(edges) - 1)
    start, end = (np.take_along_axis(cdf, place, -1) for place in places)
    way = (level - start) / np.where(end > start, end - start, 1)
    low, high = (np.where(inside, edges[place], np.nan)[..., 0] for place in places)
    return low, high, way[..., 0]


def percentile(results: xr.Dataset, metric: str, percent: float) -> xr.DataArray:
    """Compute a percentile of a metric over the trials, from its histogram.

    It is interpolated within a bin. One that lies outside the histogram is NaN, with a warning.

    Args:
        results: a Dataset from `run` or `load`.
        metric: the name of a metric that the scenario lists under `histograms`.
        percent: the share of the trials that lie below the value, in per cent.

    Returns:
        A DataArray over the grid, in the metric's unit.

    Example:
        >>> from hstc_jax import sweep
        >>> results = sweep.run(
        ...     sweep.Scenario(
        ...         schedulers=["gius"],
        ...         parameters={"num_users": 5, "rate": 1, "mean_snr": 20},
        ...         histograms={"sum_rate": {"start": 0, "stop": 10}},
        ...     )
        ... )
        >>> print(f"{sweep.percentile(results, 'sum_rate', 5).item():.1f}")
        4.8
    """
    if f"{metric}_cdf" not in results:
        raise ValueError(f"the results keep no histogram of {metric}; list it under [histograms]")
    share = number("percent", percent, PERCENT) / 100
    below, edges = results[f"{metric}_below"], results[f"{metric}_edge"]
    cdf = results[f"{metric}_cdf"].transpose(*below.dims, edges.name)
    low, high, way = _bracket(edges.values, cdf.values, below.values, share)
    value = low + way * (high - low)
    if cdf.attrs["whole"]:
        value = np.minimum(np.maximum(np.ceil(value), np.floor(low) + 1), np.floor(high))
    if (np.isnan(value) & np.isfinite(below.values)).any():
        LOG.warning(
            f"warning: percentile {percent:g} of {metric} lies outside its histogram, "
            f"{edges.values[0]:g} to {edges.values[-1]:g}, at some points, and is NaN there"
        )
    words = reworded(edges.attrs, f"{{}}, percentile {percent:g}")
    return xr.DataArray(value, below.coords, below.dims, metric, words)
