"""How much a step works on at once, and the size that it starts with.

The unit is a *lane*: one trial at one grid point. A *turn* is one block of trials at the points
that work on it together, and is the least that a call can do.
"""

import functools
from typing import Any, NamedTuple, Self

import numpy as np
from jax.stages import Traced

from hstc_jax._core.blocks import block_size
from hstc_jax._core.platform import on_cpu
from hstc_jax.sweep._scenario import Scenario
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._effort import Effort, effort_of
from hstc_jax.sweep.engine._inspection import Inspection
from hstc_jax.sweep.engine._parts import Points
from hstc_jax.sweep.engine._step import MAX_POINTS_PER_CALL, Layout, step

_FIRST_SECONDS = 0.15  # of a turn by its trace, which may say ten times too little
_FULL_LANES = 2**20  # on an accelerator: enough for a loop's turn to outweigh its wait for the host
_COPIES = 16  # a step's working arrays, in arrays of its width


class Part(NamedTuple):
    """The grid points that share one compiled step.

    It may grow to `most_lanes`, which is None if the user gave the size of its blocks.
    """

    layout: Layout
    points: Points
    most_lanes: int | None

    @property
    def lanes(self) -> int:
        return self.layout.block_size * self.layout.points_at_once

    @property
    def points_per_call(self) -> int:
        at_once = self.layout.points_at_once
        return -(-min(len(self.points.rows), MAX_POINTS_PER_CALL) // at_once) * at_once

    def arguments(self, places: np.ndarray) -> tuple[Any, ...]:
        """Those that give the step some of the points. Spare lanes repeat them."""
        padded, at_once = np.resize(places, self.points_per_call), self.layout.points_at_once
        varying = {name: values[padded] for name, values in self.points.varying.items()}
        return varying, self.points.fixed, np.arange(0, len(padded), at_once) < len(places)

    def traced(self, device_group: DeviceGroup) -> Traced:
        given = *self.arguments(np.zeros(1, int)), *[np.uint32(0)] * 3
        return step.trace(self.layout, device_group.mesh, *given)

    def effort(self, device_group: DeviceGroup) -> Effort:
        return effort_of(self.traced(device_group).jaxpr.jaxpr, trials_at=-2)

    def with_lanes(self, lanes: int, trials: int, points: int) -> Self:
        """At most so many, for a device that has `trials` ahead of it at each of so many `points`.

        A CPU keeps a block in cache while the points take turns. On an accelerator, points work
        together only where the trials cannot fill it, since each then waits for the others' loops.
        """
        block, at_once = lanes, 1
        if not on_cpu() and self.most_lanes is not None:
            block, points = min(lanes, round_up(trials)), min(points, MAX_POINTS_PER_CALL)
            turns = -(-points // (lanes // block))
            at_once = -(-points // turns)
        return self._replace(layout=self.layout._replace(block_size=block, points_at_once=at_once))

    def reduced(self, factor: float) -> Self:
        """With fewer lanes by this factor or more, and by 2 at least."""
        lanes = round_down(self.lanes / max(factor, 2))
        return self.with_lanes(lanes, self.layout.block_size, len(self.points.rows))


def round_down(count: float) -> int:
    """To a power of two, so that like runs compile alike."""
    return 2 ** (max(int(count), 1).bit_length() - 1)


def round_up(count: int) -> int:
    return round_down(2 * count - 1)


def trials_ahead(scenario: Scenario, done: int, device_group: DeviceGroup) -> int:
    """The most that a device should take as one block. With `[stop]`, those up to the next look."""
    ahead = scenario.trials
    if scenario.stop is not None:
        ahead = min(ahead, max(done, scenario.stop.min_trials, 4) // 4)
    return -(-ahead // device_group.mesh.size)


def first_part(
    layout: Layout, points: Points, inspection: Inspection, trials: int, device_group: DeviceGroup
) -> Part:
    """As large as suits the device, if its trace shows that a turn would be short."""
    most = _most_lanes(inspection.width, layout.dtype, device_group)
    sized = functools.partial(
        Part(layout, points, most).with_lanes, trials=trials, points=len(points.rows)
    )
    cautious = min(_cautious_lanes(inspection), most)
    effort = (part := sized(cautious if inspection.is_open_ended else most)).effort(device_group)
    if part.lanes > cautious and effort.is_open_ended:
        effort = (part := sized(cautious)).effort(device_group)
    seconds, fixed, *_ = effort
    allowed = max(_FIRST_SECONDS, fixed)
    if seconds - fixed < 2 * allowed:
        return part
    return sized(min(round_down(part.lanes * allowed / (seconds - fixed)), round_up(trials)))


def _most_lanes(width: int, dtype: str, device_group: DeviceGroup) -> int:
    """A guess, which usually spares compiling again for one that fits."""
    if on_cpu():
        return block_size(width)
    fits = device_group.free_memory() / (_COPIES * width * np.dtype(dtype).itemsize)
    return min(round_down(fits), _FULL_LANES)


def _cautious_lanes(inspection: Inspection) -> int:
    """For loops of any length. Our own searches have budgets, which a user's code may lack."""
    ours, theirs = (24, 1) if on_cpu() else (2**14, 1 if inspection.calls_back else 2**10)
    return theirs if inspection.fingerprint.digests else ours
