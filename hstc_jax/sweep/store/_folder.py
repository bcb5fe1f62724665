"""A sweep's output folder: one writer at a time, and every file replaced in one step."""

import contextlib
import errno
import functools
import importlib
import json
from collections.abc import Iterator
from pathlib import Path

import filelock
import xarray as xr

from hstc_jax._core.files import figure_bytes, remove_drafts, write_atomically
from hstc_jax._core.text import csv_text, printable
from hstc_jax.sweep._errors import LOG, SweepError
from hstc_jax.sweep._study import REVISION
from hstc_jax.sweep.engine import DeviceGroup, Plan, Tally
from hstc_jax.sweep.figures import plot
from hstc_jax.sweep.store._checkpoint import resume, to_bytes
from hstc_jax.sweep.store._code_check import check_code
from hstc_jax.sweep.store._identity import OTHER_REVISION, WAY_OUT, Identity, identity_of, rows_in
from hstc_jax.sweep.store._results import CHECKPOINT, RESULTS, load, to_dataset, to_table

_FIGURES = ("results.png", "results.pdf")
_TABLE = "results.csv"
_FILES = (*_FIGURES, _TABLE, RESULTS, CHECKPOINT)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Folder:
    """Every process has one, and the lead's alone touches files."""

    def __init__(self, path: Path, plan: Plan, device_group: DeviceGroup) -> None:
        self.path, self._plan, self._group = path, plan, device_group
        self.checkpoint, self._identity = path / CHECKPOINT, identity_of(plan)
        # A marker file in place of a real lock would outlive a killed run, and block the next.
        self._lock = filelock.FileLock(path / ".lock", blocking=False, fallback_to_soft=False)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except filelock.Timeout:
            raise SweepError(
                f"another sweep is running in {self.path}, and holds {self._lock.lock_file}; "
                "wait for it or stop it, or choose another folder"
            ) from None
        except OSError as error:
            raise SweepError(
                f"cannot use {error.filename or self.path}: {error.strerror or error}; "
                "what was stored before is whole"
            ) from None

    def open(self, overwrite: bool, any_code: bool) -> tuple[Tally, Identity | None]:
        """Take the folder. Returns the tally to go on with, and whose it was if it is not new."""
        if stored := self._group.on_lead(lambda: self._take(overwrite, any_code)):
            return resume(self._plan, self._identity, stored, str(self.checkpoint))
        return self._plan.empty_tally(), None

    def _take(self, overwrite: bool, any_code: bool) -> bytes | None:
        with self._explained():
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            if overwrite:
                for name in _FILES:
                    (self.path / name).unlink(missing_ok=True)
            self._check_results(any_code)
            return self.checkpoint.read_bytes() if self.checkpoint.exists() else None

    def _take_lock(self) -> None:
        try:
            self._lock.acquire()
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            place = printable(str(self.path))
            LOG.warning(f"{place} cannot be locked, so start only one sweep in it at a time")
        else:
            remove_drafts(self.path, _FILES)

    def _check_results(self, any_code: bool) -> None:
        results = self.path / RESULTS
        if results.exists():
            stored = load(results)
            was = Identity(
                stored.attrs["scenario"],
                stored["scheduler"].values.tolist() if "scheduler" in stored.coords else [],
                json.loads(stored.attrs.get("code", "{}")),
                json.loads(stored.attrs.get("digests", "{}")),
                REVISION,  # whether an older run may go on is for its checkpoint to say
            )
            rows_in(self._identity, was, int(stored["trials"].max()), str(results))
            if self.checkpoint.exists():  # it is newer, and may hold changed code that was accepted
                return
            if stored.attrs.get("revision") != REVISION:
                raise SweepError(f"{results} {OTHER_REVISION}; {WAY_OUT}")
            if not any_code:
                check_code(self._plan, was, str(results))
        elif (self.path / _TABLE).exists() and not self.checkpoint.exists():
            raise SweepError(f"{self.path / _TABLE} is from an unknown sweep; {WAY_OUT}")

    def close(self) -> None:
        self._lock.release()

    def save_checkpoint(self, tally: Tally) -> None:
        with self._explained():
            write_atomically(self.checkpoint, to_bytes(self._plan, self._identity, tally))

    def save(self, tally: Tally, results: xr.Dataset) -> None:
        self.save_checkpoint(tally)
        self._save_results(results)

    def _save_results(self, results: xr.Dataset) -> None:
        with self._explained():
            # Built in memory, because HDF5 does not survive a full disk gracefully.
            write_atomically(self.path / RESULTS, bytes(results.to_netcdf(engine="h5netcdf")))
            write_atomically(self.path / _TABLE, csv_text(to_table(results)).encode())
            save_figures(results, self.path)

    def older_run(self, tally: Tally, was: Identity) -> xr.Dataset:
        """The results of another revision. They are stored even if it is refused as unfinished."""
        results = to_dataset(self._plan, was, tally, self._group.describe())
        self._group.on_lead(lambda: self._save_if_ahead(results))
        cause = f"{self.checkpoint} {OTHER_REVISION}"
        if results.attrs["status"] == "partial":
            raise SweepError(f"{cause}, and its results stay partial; {WAY_OUT}")
        LOG.warning(printable(f"warning: {cause}; --overwrite (overwrite=True) computes it anew"))
        return load(self.path) if self._group.is_lead else results

    def _save_if_ahead(self, results: xr.Dataset) -> None:
        """Stored results keep their record of versions, unless a killed run left them behind."""
        stored = self.path / RESULTS
        if not stored.exists() or load(stored)["trials"].sum() < results["trials"].sum():
            self._save_results(results)


@functools.cache
def load_writers() -> None:
    """Import what saving needs. That takes a second, so a sweep does it as it compiles."""
    for module in ("h5netcdf", "hstc_jax.sweep.figures._page", "hstc_jax.sweep.figures._panel"):
        importlib.import_module(module)


def save_figures(results: xr.Dataset, folder: Path) -> None:
    figure = plot(results)
    for name in _FIGURES:
        write_atomically(folder / name, figure_bytes(figure, Path(name).suffix))
        figure.set_layout_engine("none")  # the next format keeps this layout
