"""Running sums in float64 on the host: all the state that a sweep has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass
class Tally:
    """For each grid point and column, sums of deviations from an `origin` near the mean.

    A column that was added to a stored run has fewer `trials` than the others until it catches up.
    `counts` holds (points, bins) for the columns that keep a histogram.
    """

    trials: np.ndarray
    converged: np.ndarray
    origin: np.ndarray
    deviations: np.ndarray
    squares: np.ndarray
    counts: dict[int, np.ndarray]

    @classmethod
    def empty(cls, points: int, columns: int, bins: Mapping[int, int]) -> Self:
        origin, deviations, squares = np.zeros((3, points, columns))
        counts = {column: np.zeros((points, size), np.int64) for column, size in bins.items()}
        trials = np.zeros((points, columns), np.int64)
        return cls(trials, np.zeros(points, bool), origin, deviations, squares, counts)

    def add(
        self,
        rows: np.ndarray,
        columns: Sequence[int],
        sizes: np.ndarray,
        blocks: np.ndarray,
        counts: Sequence[np.ndarray],
    ) -> None:
        """Add blocks of `sizes` trials, given as (blocks, rows, columns, 3) sums about centres."""
        cells = np.ix_(rows, np.array(columns))
        centre, deviations, squares = np.moveaxis(blocks, -1, 0)
        self.origin[cells] = np.where(self.trials[cells] == 0, centre[0], self.origin[cells])
        shift, size = centre - self.origin[cells], sizes[:, None, None]
        parts = (deviations + size * shift, squares + shift * (2 * deviations + size * shift))
        for total, part in zip((self.deviations, self.squares), parts, strict=True):
            # One block after another, so that how blocks fall into calls cannot change a digit.
            part[0] += total[cells]
            total[cells] = np.cumsum(part, axis=0)[-1]
        self.trials[cells] += sizes.sum()
        for column, new in zip((x for x in columns if x in self.counts), counts, strict=True):
            self.counts[column][rows] += new

    def take_over(self, stored: "Tally", rows: Sequence[int], columns: Sequence[int]) -> None:
        """Put a stored tally's rows and columns in these places."""
        for name in ("trials", "origin", "deviations", "squares"):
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
