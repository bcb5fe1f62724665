"""Results as a tidy table, and as files."""

from __future__ import annotations

import io
import os
from pathlib import Path

import pandas as pd
import xarray as xr

from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep.store._identity import check_version

FORMAT_VERSION = 3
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


def to_netcdf(results: xr.Dataset) -> bytes:
    # Built in memory, because HDF5 does not survive a full disk gracefully.
    return bytes(results.to_netcdf(engine="h5netcdf"))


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
    check_version(found, FORMAT_VERSION, str(file))
    return results
