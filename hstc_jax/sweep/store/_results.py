"""Results as a labelled dataset, as a tidy table, and as files."""

from __future__ import annotations

import io
import json
import os
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import pandas as pd
import xarray as xr

from hstc_jax import __version__
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._labels import reworded
from hstc_jax.sweep._scenario import name_of
from hstc_jax.sweep._study import Study
from hstc_jax.sweep.engine import (
    DIFFERENCE,
    Plan,
    Tally,
    estimate,
    precise_enough,
    remaining,
    sources_of,
)
from hstc_jax.sweep.store._histograms import distribution
from hstc_jax.sweep.store._identity import FORMAT_VERSION, Identity, check_format

RESULTS, CHECKPOINT = "results.nc", "checkpoint.npz"


def to_table(results: xr.Dataset) -> pd.DataFrame:
    """Convert results to a table, with a row for each grid point and scheduler.

    Args:
        results: a Dataset from `run` or `load`.

    Returns:
        A DataFrame of the parameters, `scheduler`, `trials` and the metrics. Histograms and CDFs
        are left out.

    Example:
        >>> from hstc_jax import sweep
        >>> parameters = {"num_users": 5, "rate": [1, 2], "mean_snr": 20}
        >>> results = sweep.run(sweep.Scenario(schedulers=["gius"], parameters=parameters))
        >>> sweep.to_table(results).sum_rate.round(1).tolist()
        [6.1, 5.6]
    """
    counted = [str(name).removesuffix("_cdf") for name in results if str(name).endswith("_cdf")]
    bins = [f"{metric}_{axis}" for metric in counted for axis in ("edge", "bin")]
    results = results.drop_dims(bins, errors="ignore")
    names = sorted(results.coords, key=lambda name: name == "scheduler")
    results = results if results.dims else results.expand_dims("row")
    order = sorted(results.dims, key=lambda name: name == "scheduler")
    return results.to_dataframe(dim_order=order).reset_index()[[*names, *results.data_vars]]


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read the stored results of a sweep, from this release or any earlier one.

    Args:
        path: their folder, or the `results.nc` in it.

    Returns:
        The Dataset that `run` returned.

    Example:
        >>> from hstc_jax import sweep
        >>> parameters = {"num_users": 5, "rate": [1, 2], "mean_snr": 20}
        >>> _ = sweep.run(sweep.Scenario(schedulers=["gius"], parameters=parameters), out="first")
        >>> sweep.load("first").attrs["status"]
        'complete'
    """
    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    stored = file.with_name(RESULTS)
    beside = file.name == CHECKPOINT or (file.stem == stored.stem and file != stored)
    if (file == stored or beside) and not stored.exists() and file.with_name(CHECKPOINT).exists():
        raise FileNotFoundError(
            f"{file.parent} holds a checkpoint and no results yet; run the same sweep again with "
            "this folder as --out (out=), and it resumes"
        )
    data = file.read_bytes()
    try:
        results = xr.load_dataset(io.BytesIO(data), engine="h5netcdf")
        found = int(results.attrs["format_version"])
    except Exception as error:  # HDF5 raises many kinds for a broken file
        if beside:
            raise SweepError(
                f"{file} is not the stored result; give its folder, {file.parent}, or the "
                f"{RESULTS} in it"
            ) from None
        raise SweepError(
            f"{file} is damaged or is not a sweep's result; move it away, and running the sweep "
            "again writes it anew"
        ) from error
    check_format(found, file)
    return results


def to_dataset(plan: Plan, identity: Identity, tally: Tally, device: str) -> xr.Dataset:
    scenario, grid = plan.scenario, plan.grid
    axes, shape = tuple(grid.sizes), tuple(grid.sizes.values())
    unfinished = remaining(plan, tally) > 0
    precise = tally.converged | precise_enough(plan, tally)
    reason = np.select([unfinished, precise], ["interrupt", "precision"], "trials")
    variables = [
        ("trials", (axes, tally.done.reshape(shape))),
        *_metrics(plan, tally),
        ("stopped_by", (axes, reason.reshape(shape))),
    ]
    coordinates: dict[str, Any] = {
        name: (grid.axis_of.get(name, ()), np.array(value), _words(plan.study, name))
        for name, value in scenario.parameters.items()
    }
    names = [*coordinates, "scheduler", *(name for name, _ in variables)]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"the results would use the name {name} twice; rename that metric")
    if plan.schedulers:
        coordinates["scheduler"] = list(plan.schedulers)
    attributes = {
        "format_version": FORMAT_VERSION,
        "revision": identity.revision,
        "status": "partial" if unfinished.any() else "complete",
        "study": name_of(scenario),
        "headline": " ".join(plan.headline),
        "scenario": identity.scenario,
        "code": json.dumps(identity.code),
        "digests": json.dumps(identity.digests),
        **({} if scenario.baseline is None else {"baseline": scenario.baseline}),
        "seed": scenario.seed,
        "dtype": scenario.precision,
        "device": device,
        "hstc_jax_version": __version__,
        **{f"{x.__name__}_version": x.__version__ for x in (jax, jaxlib, np)},
    }
    return xr.Dataset(dict(variables), coordinates, attributes)


def _words(study: Study, name: str) -> dict[str, Any]:
    words = {"long_name": study.labels.get(name, name)}
    return words | ({"units": study.units[name]} if name in study.units else {})


def _metrics(plan: Plan, tally: Tally) -> list[tuple[str, Any]]:
    sizes = plan.grid.sizes | ({"scheduler": len(plan.schedulers)} if plan.schedulers else {})
    found, variables = estimate(plan, tally)._asdict(), list[tuple[str, Any]]()

    def table(by_scheduler: dict[str, np.ndarray]) -> np.ndarray:
        """NaN for a scheduler that lacks the metric."""
        absent = np.full(next(iter(by_scheduler.values())).shape, np.nan)
        stacked = np.stack([by_scheduler.get(name, absent) for name in plan.schedulers or [""]], 1)
        return stacked.reshape((*sizes.values(), *absent.shape[1:]))

    for metric in dict.fromkeys(column.metric for column in plan.columns):
        own = {i: column for i, column in enumerate(plan.columns) if column.metric == metric}
        kinds, words = [x[i] for x in plan.kinds for i in own], _words(plan.study, metric)
        if kinds[0].difference:
            plain = _words(plan.study, metric.removesuffix(DIFFERENCE))
            words = reworded(plain, f"{{}} minus that of {plan.scenario.baseline}")
        estimated = any(plan.estimated[:, sources_of(plan, x)].any() for x in own.values())
        has_limits = estimated or kinds[0].difference or any(kind.tries for kind in kinds)
        limits = ["low", "high"] * has_limits + ["undersampled"] * estimated
        for statistic in ("mean", "stderr", *limits):
            values = {
                x.scheduler: found[statistic][:, i] for i, x in own.items() if not x.histogram
            }
            name = metric if statistic == "mean" else f"{metric}_{statistic}"
            cells = table(values) == 1 if statistic == "undersampled" else table(values)
            variables.append((name, (tuple(sizes), cells, words if name == metric else {})))
        if counts := {x.scheduler: tally.counts[i] for i, x in own.items() if x.histogram}:
            histogram = (plan.scenario.histograms or {})[metric]
            whole = all(kind.whole and kind.tries in (None, 1) for kind in kinds)
            counted = xr.DataArray(table(counts), dims=(*sizes, "bin"))
            variables += distribution(metric, words, whole, histogram, counted).variables.items()  # type: ignore[arg-type]
    return variables
