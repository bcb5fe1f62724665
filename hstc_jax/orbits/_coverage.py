"""The steps at which a site has a satellite, and what they add up to."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Coverage:
    """Which satellite a site uses at each step of a window of time, from `follow`.

    Attributes:
        steps: a DataFrame with a row for each step at which a satellite is in view. Its columns are
            `time` in UTC, `satellite`, `elevation` in degrees, `range_km`, `relay_power_db` if
            there is a budget, and `handover`, which is true where the step before had another
            satellite. `select_along` adds more.
        start: when the window starts, in UTC.
        step_seconds: the time between steps.
        num_steps: the steps in the whole window, gaps included.
        warnings: doubts about the orbits or the results, as text.
        max_outage: the outage target that `select_along` was given, or None.
    """

    steps: pd.DataFrame = field(repr=False)
    start: datetime
    step_seconds: float
    num_steps: int
    warnings: list[str]
    max_outage: float | None = None

    @property
    def passes(self) -> pd.DataFrame:
        """A row for each unbroken stretch on one satellite, from its first step to its last."""
        summaries = {
            "satellite": ("satellite", "first"),
            "start": ("time", "first"),
            "end": ("time", "last"),
            "peak_elevation": ("elevation", "max"),
            "least_range_km": ("range_km", "min"),
            "handover": ("handover", "first"),
        }
        if self.max_outage is not None:
            summaries["share_met"] = ("meets_target", "mean")
        begins = self.steps.handover | after_a_gap(self)
        return self.steps.groupby(begins.cumsum()).agg(**summaries).reset_index(drop=True)

    @property
    def handovers(self) -> int:
        """How often the satellite changes from one step to the next."""
        return int(self.steps.handover.sum())

    @property
    def share_in_view(self) -> float:
        """The share of the window in which some satellite is in view."""
        return len(self.steps) / self.num_steps

    @property
    def share_met(self) -> float | None:
        """The share of the whole window, gaps included, in which `max_outage` is met."""
        if self.max_outage is None:
            return None
        return int(self.steps.meets_target.sum()) / self.num_steps

    def plot(self) -> "Figure":
        """Draw the elevation, SNR, outage and groups served against time, where they are known.

        Returns:
            A Matplotlib figure, with a panel for each.

        Example:
            >>> from hstc_jax import files
            >>> orbits = files.read_orbits("samples/constellation.tle")
            >>> files.follow(orbits, 40, 116, minutes=10).plot().savefig("pass.png")
        """
        from hstc_jax.orbits._figure import of_coverage

        return of_coverage(self, after_a_gap(self).to_numpy())


def after_a_gap(coverage: Coverage) -> pd.Series:
    return coverage.steps.time.diff() > pd.Timedelta(seconds=1.5 * coverage.step_seconds)
