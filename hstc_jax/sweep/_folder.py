"""A sweep's output folder: one writer at a time, and every file replaced in one step."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock
import xarray as xr

from hstc_jax._files import remove_drafts, write_atomically
from hstc_jax._text import printable
from hstc_jax.sweep import _checkpoint
from hstc_jax.sweep._errors import LOG, SweepError
from hstc_jax.sweep._plan import Plan
from hstc_jax.sweep._plot import FIGURE_FORMATS, save_figures
from hstc_jax.sweep._results import CHECKPOINT, RESULTS, load, to_csv, to_netcdf
from hstc_jax.sweep._tally import Tally

_TABLE = "results.csv"
_FILES = (*(f"results.{suffix}" for suffix in FIGURE_FORMATS), _TABLE, RESULTS, CHECKPOINT)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Folder:
    def __init__(self, path: Path, plan: Plan) -> None:
        self.path, self._plan = path, plan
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

    def open(self, overwrite: bool) -> bytes | None:
        """Take the folder, and return the checkpoint to resume from if there is one."""
        with self._explained():
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            if overwrite:
                for name in _FILES:
                    (self.path / name).unlink(missing_ok=True)
            self._check_results()
            checkpoint = self.path / CHECKPOINT
            if not checkpoint.exists():
                return None
            data = checkpoint.read_bytes()
            _checkpoint.from_bytes(self._plan, data, str(checkpoint))
            return data

    def _take_lock(self) -> None:
        try:
            self._lock.acquire()
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            LOG.warning(
                "%s cannot be locked, so start only one sweep in it at a time",
                printable(str(self.path)),
            )
        else:
            remove_drafts(self.path, _FILES)

    def _check_results(self) -> None:
        results = self.path / RESULTS
        if results.exists():
            stored = load(results)
            _checkpoint.check_same_sweep(
                self._plan,
                stored.attrs["scenario"],
                stored["scheduler"].values.tolist(),
                int(stored["trials"].max()),
                str(results),
            )
        elif (self.path / _TABLE).exists() and not (self.path / CHECKPOINT).exists():
            raise SweepError(
                f"{self.path / _TABLE} is from an unknown sweep; {_checkpoint.WAY_OUT}"
            )

    def close(self) -> None:
        self._lock.release()

    def save_checkpoint(self, tally: Tally) -> None:
        with self._explained():
            write_atomically(self.path / CHECKPOINT, _checkpoint.to_bytes(self._plan, tally))

    def save_results(self, results: xr.Dataset) -> None:
        with self._explained():
            write_atomically(self.path / RESULTS, to_netcdf(results))
            write_atomically(self.path / _TABLE, to_csv(results))
            save_figures(results, self.path)
