"""Results as a labelled dataset, a tidy table, and files."""

import io
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hstc_jax import __version__
from hstc_jax._text import spreadsheet_text
from hstc_jax.sweep._checkpoint import check_version
from hstc_jax.sweep._engine import remaining
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._estimates import estimate, precise_enough
from hstc_jax.sweep._plan import Plan
from hstc_jax.sweep._scenario import axes_of, to_json
from hstc_jax.sweep._tally import Tally

FORMAT_VERSION = 1
RESULTS, CHECKPOINT = "results.nc", "checkpoint.npz"


def to_dataset(plan: Plan, tally: Tally, device: str) -> xr.Dataset:
    scenario, study = plan.scenario, plan.study
    axes = axes_of(scenario.parameters)
    shape = tuple(len(values) for values in axes.values())
    found = estimate(plan, tally)._asdict()

    variables: dict[str, Any] = {"trials": (tuple(axes), tally.trials.reshape(shape))}
    for name, metric in study.metrics.items():
        columns = {c.scheduler: i for i, c in enumerate(plan.columns) if c.metric == name}
        statistics = ["mean", "stderr", *(["low", "high"] if metric.out_of else [])]
        for statistic in statistics if columns else []:
            table = np.full((plan.size, len(plan.schedulers)), np.nan)
            for scheduler, column in columns.items():
                table[:, plan.schedulers.index(scheduler)] = found[statistic][:, column]
            variables[name if statistic == "mean" else f"{name}_{statistic}"] = (
                (*axes, "scheduler"),
                table.reshape(*shape, -1),
                {"long_name": metric.label} if statistic == "mean" else {},
            )
    unfinished = remaining(plan, tally) > 0
    reason = np.select(
        [unfinished, tally.converged | precise_enough(plan, tally)],
        ["interrupt", "precision"],
        "trials",
    )
    variables["stopped_by"] = (tuple(axes), reason.reshape(shape))

    coordinates: dict[str, Any] = {
        name: (
            (name,) if name in axes else (),
            np.array(value),
            {"long_name": study.parameters[name].label},
        )
        for name, value in scenario.parameters.items()
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "status": "partial" if unfinished.any() else "complete",
        "study": scenario.study,
        "scenario": to_json(scenario),
        "seed": scenario.seed,
        "dtype": scenario.precision,
        "device": device,
        "hstc_jax_version": __version__,
        **{f"{package}_version": version(package) for package in ("jax", "jaxlib", "numpy")},
    }
    return xr.Dataset(variables, coordinates | {"scheduler": list(plan.schedulers)}, attributes)


def to_table(results: xr.Dataset) -> pd.DataFrame:
    """A row for each grid point and scheduler: the parameters, `scheduler`, `trials`, metrics."""
    parameters = [name for name in results.coords if name != "scheduler"]
    order = sorted(results.dims, key=lambda name: name == "scheduler")
    if order:
        table = results.to_dataframe(dim_order=order).reset_index()
    else:
        table = results.expand_dims("scheduler").to_dataframe().reset_index()
    return table[[*parameters, "scheduler", *results.data_vars]]


def to_csv(results: xr.Dataset) -> bytes:
    table = to_table(results)
    table = table.assign(scheduler=table["scheduler"].map(spreadsheet_text))
    return table.to_csv(index=False, lineterminator="\n").encode()


def to_netcdf(results: xr.Dataset) -> bytes:
    # Built in memory, because HDF5 does not survive a full disk gracefully.
    return bytes(results.to_netcdf(engine="h5netcdf"))


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read stored results, given their folder or the `results.nc` in it."""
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
    check_version(found, FORMAT_VERSION, str(file))
    return results
