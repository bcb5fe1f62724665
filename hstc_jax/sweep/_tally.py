"""Running sums in float64 on the host: all the state that a sweep has."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass
class Tally:
    """For each grid point and column, sums of deviations from an `origin` near the mean."""

    trials: np.ndarray
    converged: np.ndarray
    origin: np.ndarray
    deviations: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, points: int, columns: int) -> Self:
        sums = np.zeros((3, points, columns))
        return cls(np.zeros(points, np.int64), np.zeros(points, bool), *sums)

    def add(self, rows: np.ndarray, sizes: np.ndarray, blocks: np.ndarray) -> None:
        """Add blocks of `sizes` trials, given as (blocks, rows, columns, 3) sums about centres."""
        centre, deviations, squares = np.moveaxis(blocks.astype(np.float64), -1, 0)
        self.origin[rows] = np.where(self.trials[rows, None] == 0, centre[0], self.origin[rows])
        shift, size = centre - self.origin[rows], sizes[:, None, None]
        parts = (deviations + size * shift, squares + shift * (2 * deviations + size * shift))
        for total, part in zip((self.deviations, self.squares), parts, strict=True):
            # One block after another, so that how blocks fall into calls cannot change a digit.
            part[0] += total[rows]
            total[rows] = np.cumsum(part, axis=0)[-1]
        self.trials[rows] += sizes.sum()

    def widened(self, known: list[bool]) -> Self:
        """With a column of NaN wherever `known` is false, for points that have had trials."""
        sums = np.zeros((3, len(self.trials), len(known)))
        sums[0, self.trials > 0] = np.nan
        sums[:, :, known] = self.origin, self.deviations, self.squares
        return type(self)(self.trials, self.converged, *sums)

    def _trials_or_nan(self, least: int) -> np.ndarray:
        return np.where(self.trials >= least, self.trials, np.nan)[:, None]

    def mean(self) -> np.ndarray:
        trials = self._trials_or_nan(1)
        return (self.origin * trials + self.deviations) / trials

    def stderr(self) -> np.ndarray:
        trials = self._trials_or_nan(2)
        spread = np.maximum(self.squares - self.deviations**2 / trials, 0)
        return np.sqrt(spread / (trials - 1) / trials)
