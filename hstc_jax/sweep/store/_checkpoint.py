"""A sweep's state as bytes, and back into the grid and columns of the run that goes on with it."""

import io
import json
from typing import Any

import numpy as np

from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep.engine import Column, Plan, Tally
from hstc_jax.sweep.store._identity import WAY_OUT, Identity, check_version, rows_in

FORMAT_VERSION = 2
_ARRAYS = ("trials", "converged", "origin", "deviations", "squares")


def to_bytes(plan: Plan, identity: Identity, tally: Tally) -> bytes:
    """An .npz archive: its checksums are what reveal a damaged file."""
    header = {"format_version": FORMAT_VERSION, **identity._asdict(), "columns": plan.columns}
    arrays: dict[str, Any] = {name: getattr(tally, name) for name in _ARRAYS}
    arrays |= {f"counts_{column}": counts for column, counts in tally.counts.items()}
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _read(data: bytes, name: str) -> tuple[dict[str, Any], list[Column], Tally]:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                raise ValueError("bad checksum")
            header = json.loads(archive["header"].tobytes())
            check_version(header["format_version"], FORMAT_VERSION, name)
            columns = [Column(*column) for column in header["columns"]]
            counts = {i: archive[f"counts_{i}"] for i, x in enumerate(columns) if x.histogram}
            tally = Tally(**{array: archive[array] for array in _ARRAYS}, counts=counts)
    except SweepError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds for a broken archive
        raise SweepError(
            f"{name} is damaged; restore it, or delete it to compute the sweep again"
        ) from error
    if header["format_version"] == 1:  # it had one count of trials for all columns
        tally.trials = np.repeat(tally.trials[:, None], len(columns), axis=1)
    return header, columns, tally


def resume(plan: Plan, identity: Identity, data: bytes, name: str, any_code: bool) -> Tally:
    header, columns, stored = _read(data, name)
    was = Identity(header["scenario"], header["schedulers"], header.get("code", {}))
    rows = rows_in(identity, was, int(stored.trials.max()), name, any_code)
    if not set(columns) <= set(plan.columns):
        raise SweepError(f"{name} holds other metrics than this sweep gives; {WAY_OUT}")
    tally = plan.empty_tally()
    tally.take_over(stored, rows, [plan.columns.index(column) for column in columns])
    for index, column in enumerate(plan.columns):
        # Release 103da19 scored a scheduler unchecked, so no recheck speaks for its stored sums.
        unchecked = header["format_version"] == 1 and column.scheduler in was.schedulers
        if (
            unchecked
            and column.metric in plan.study.rechecks
            and column not in columns
            and not column.histogram
        ):
            tally.trials[rows, index] = stored.done
            tally.origin[rows, index] = np.where(stored.done > 0, np.nan, 0)
    tally.converged &= tally.done == tally.trials.max(axis=1)
    return tally
