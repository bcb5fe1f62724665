"""A sweep's state as bytes, and back into the grid and columns of the run that goes on with it."""

import io
import json
from typing import Any

import numpy as np

from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._names import is_ours
from hstc_jax.sweep.engine import CELLS, DIFFERENCE, Column, Plan, Tally
from hstc_jax.sweep.store._identity import (
    FORMAT_VERSION,
    WAY_OUT,
    Identity,
    check_format,
    libraries,
    rows_in,
)

_ARRAYS = ("converged", *CELLS)


def to_bytes(plan: Plan, identity: Identity, tally: Tally) -> bytes:
    """An .npz archive: its checksums are what reveal a damaged file."""
    identity = identity._replace(traced_with=libraries() if identity.digests else {})
    header = {"format_version": FORMAT_VERSION, **identity._asdict(), "columns": plan.columns}
    arrays: dict[str, Any] = {name: getattr(tally, name) for name in _ARRAYS}
    arrays |= {f"counts_{column}": counts for column, counts in tally.counts.items()}
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _read(data: bytes, name: str) -> tuple[Identity, list[Column], Tally]:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                raise ValueError("bad checksum")
            header = json.loads(archive["header"].tobytes())
            check_format(header["format_version"], name)
            columns = [Column(*column) for column in header["columns"]]
            counts = {i: archive[f"counts_{i}"] for i, x in enumerate(columns) if x.histogram}
            arrays = _migrated(dict(archive), header["format_version"])
            tally = Tally(**{array: arrays[array] for array in _ARRAYS}, counts=counts)
    except SweepError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds for a broken archive
        raise SweepError(
            f"{name} is damaged; restore it, or delete it to compute the sweep again"
        ) from error
    return Identity(**{x: header[x] for x in Identity._fields if x in header}), columns, tally


def _migrated(arrays: dict[str, Any], version: int) -> dict[str, Any]:
    shape = arrays["origin"].shape
    if version < 2:  # it had one count of trials for all columns
        arrays["trials"] = np.repeat(arrays["trials"][:, None], shape[1], axis=1)
    if version < 3:
        arrays["cubes"] = np.where(arrays["trials"] > 0, np.nan, 0)
        arrays |= {name: np.zeros(shape, int) for name in ("undersampled_trials", "probe_trials")}
        arrays["probe_mean"] = np.zeros(shape)
    return arrays


def resume(plan: Plan, identity: Identity, data: bytes, name: str) -> tuple[Tally, Identity]:
    """The stored tally in the shape of the new run, and whose it was."""
    was, columns, stored = _read(data, name)
    rows = rows_in(identity, was, int(stored.trials.max()), name)
    if not set(columns) <= set(plan.columns):
        raise SweepError(f"{name} holds other metrics than this sweep gives; {WAY_OUT}")
    tally = plan.empty_tally()
    tally.take_over(stored, rows, [plan.columns.index(column) for column in columns])
    if was.revision != identity.revision:  # a metric that its release lacked stays unknown
        lacking = [column not in columns for column in plan.columns]
        tally.trials[np.ix_(rows, lacking)] = stored.done[:, None]
        tally.origin[:, lacking] = np.nan
    if was.revision == 0 and is_ours(plan.study):
        _shares_to_counts(plan, tally)
    tally.converged &= tally.done == tally.trials.max(axis=1)
    return tally, was


def _shares_to_counts(plan: Plan, tally: Tally) -> None:
    """Revision 0 kept an outage that it simulated as a share, and not as a count of events."""
    for part, kinds in zip(plan.parts, plan.kinds, strict=True):
        for index, (column, kind) in enumerate(zip(plan.columns, kinds, strict=True)):
            metric = column.metric.removesuffix(DIFFERENCE)
            if kind.tries and metric in ("outage", "first_hop_outage"):
                for name, power in (("origin", 1), ("deviations", 1), ("squares", 2)):
                    getattr(tally, name)[part.points.rows, index] *= float(kind.tries) ** power
