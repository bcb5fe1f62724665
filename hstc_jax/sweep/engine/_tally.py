"""Running sums in float64 on the host: all the state that a sweep has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

SAMPLE = 32  # the first trials of a block, whose mean is its centre
CELLS = (
    *("trials", "origin", "deviations", "squares"),
    *("cubes", "undersampled_trials", "probe_trials", "probe_mean"),
)


@dataclass
class Tally:
    """For each grid point and column, sums of deviations from an `origin` near the mean.

    A column that was added to a stored run has fewer `trials` than the others until it catches up.
    `counts` holds (points, bins) for the columns that keep a histogram. `cubes` and
    `undersampled_trials` are kept for estimates alone. `probe_mean` is that of the first
    `probe_trials`, for code to be checked on.
    """

    trials: np.ndarray
    converged: np.ndarray
    origin: np.ndarray
    deviations: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray
    undersampled_trials: np.ndarray
    probe_trials: np.ndarray
    probe_mean: np.ndarray
    counts: dict[int, np.ndarray]

    @classmethod
    def empty(cls, points: int, columns: int, bins: Mapping[int, int]) -> Self:
        cells = {
            name: np.zeros((points, columns), int if "trials" in name else float) for name in CELLS
        }
        counts = {column: np.zeros((points, size), np.int64) for column, size in bins.items()}
        return cls(converged=np.zeros(points, bool), counts=counts, **cells)

    def add(
        self,
        rows: np.ndarray,
        columns: Sequence[int],
        sizes: np.ndarray,
        blocks: np.ndarray,
        counts: Sequence[np.ndarray],
    ) -> None:
        """Add blocks of `sizes` trials, given as (blocks, rows, columns, 6) by `in_float64`."""
        cells = np.ix_(rows, np.array(columns))
        sample, centre, deviations, squares, cubes, undersampled = np.moveaxis(blocks, -1, 0)
        self._add_probes(cells, sizes, sample)
        self.origin[cells] = np.where(self.trials[cells] == 0, centre[0], self.origin[cells])
        shift, size = centre - self.origin[cells], sizes[:, None, None]
        parts = (
            deviations + size * shift,
            squares + shift * (2 * deviations + size * shift),
            cubes + shift * (3 * squares + shift * (3 * deviations + size * shift)),
        )
        for total, part in zip((self.deviations, self.squares, self.cubes), parts, strict=True):
            # One block after another, so that how blocks fall into calls cannot change a digit.
            part[0] += total[cells]
            total[cells] = np.cumsum(part, axis=0)[-1]
        self.trials[cells] += sizes.sum()
        self.undersampled_trials[cells] += undersampled.sum(0).astype(int)
        for column, new in zip((x for x in columns if x in self.counts), counts, strict=True):
            self.counts[column][rows] += new

    def _add_probes(self, cells: Any, sizes: np.ndarray, means: np.ndarray) -> None:
        """The first block's sample, or those of as many short blocks as make up one."""
        done = self.trials[cells]
        if done.min() >= SAMPLE:
            return
        for size, mean in zip(sizes[:SAMPLE].tolist(), means, strict=False):
            probed = self.probe_trials[cells]
            more = np.where((probed == done) & (probed < SAMPLE), min(size, SAMPLE), 0)
            self.probe_mean[cells] += (
                (mean - self.probe_mean[cells]) * more / np.maximum(probed + more, 1)
            )
            self.probe_trials[cells], done = probed + more, done + size

    def of_rows(self, rows: np.ndarray) -> "Tally":
        """A copy of some grid points."""
        arrays = {name: getattr(self, name)[rows] for name in ("converged", *CELLS)}
        return Tally(counts={column: x[rows] for column, x in self.counts.items()}, **arrays)

    def take_over(self, stored: "Tally", rows: Any, columns: Sequence[int]) -> None:
        """Put a stored tally's rows and columns in these places."""
        for name in CELLS:
            getattr(self, name)[np.ix_(rows, columns)] = getattr(stored, name)
        for column, counts in stored.counts.items():
            self.counts[columns[column]][rows] = counts
        self.converged[rows] = stored.converged

    @property
    def done(self) -> np.ndarray:
        """The trials that every column of a grid point has had."""
        return self.trials.min(axis=1)

    def _trials_or_nan(self, least: int) -> np.ndarray:
        return np.where(self.trials >= least, self.trials, np.nan)

    def mean(self) -> np.ndarray:
        trials = self._trials_or_nan(1)
        return (self.origin * trials + self.deviations) / trials

    def stderr(self) -> np.ndarray:
        trials = self._trials_or_nan(2)
        spread = np.maximum(self.squares - self.deviations**2 / trials, 0)
        return np.sqrt(spread / (trials - 1) / trials)

    def skewness(self) -> np.ndarray:
        """That of an estimate's mean, which is that of its trials over the root of their number."""
        shift = self.deviations / self._trials_or_nan(2)
        squares = self.squares - shift * self.deviations
        cubes = self.cubes - shift * (3 * self.squares - 2 * shift * self.deviations)
        return cubes / np.maximum(squares, 1e-200) ** 1.5
