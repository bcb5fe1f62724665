"""What the clock decides: the turns of the next call, and whether to compile for another size."""

from typing import NamedTuple

from hstc_jax._core.platform import on_cpu
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._sizing import Part, round_down, round_up

CALL_SECONDS = 1.0
_FIRST_CALL_SECONDS = 0.1  # by the trace
_TURN_SECONDS = 0.25  # for a turn on average, since some points cost several times as much
_LONG_CALL_SECONDS = 1.5
_START_UP_SECONDS = 2.0  # that a first call may take besides, to load its program
_TRUSTED_SECONDS = 0.1
_MOST_GROWTH_OF_A_CALL = 4
_FEW_TURNS = 4  # so that one of them is to blame for a long call
_LEAST_GROWTH, _BOLD_GROWTH = 4, 8  # of the lanes; the second where they seem to cost nothing
_LEAST_GAIN = 1.5
_MOST_ERROR = 100  # of a trace's seconds, unless a loop ran long


class Round(NamedTuple):
    """A call in each thread. The longest had so many `turns`, and `trials` is for all points."""

    turns: int
    trials: int
    seconds: float


class Ahead(NamedTuple):
    """So many `points` have so many `trials` to come in all. A `block` should not be longer."""

    points: int
    trials: int
    block: int


class Pace:
    """That of one compiled step, which may have had another size `before`.

    Every process is told the same times, and so decides alike.
    """

    def __init__(self, part: Part, device_group: DeviceGroup, before: "Pace | None" = None) -> None:
        self._part, self._device_group, self._before = part, device_group, before
        self._effort = effort = part.effort(device_group)
        is_unknown = effort.is_open_ended or effort.has_fixed_loop
        first_seconds = 0 if is_unknown else min(_FIRST_CALL_SECONDS, CALL_SECONDS)
        self.turns = max(int(first_seconds / effort.seconds), 1)
        self._rounds, self._timed, self._turn_seconds = 0, Round(0, 0, 0), 0.0
        self._seconds_by_block: dict[int, float] = {}  # tracing is slow, so each is traced once
        self._has_shrunk: bool = before is not None and (
            before._has_shrunk or part.lanes < before._part.lanes
        )

    @property
    def is_young(self) -> bool:
        """Whether its work so far cost less than compiling does."""
        return self._timed.seconds < self._effort.compile_seconds

    def after(self, last: Round, ahead: Ahead) -> Part | None:
        """Sets the next call's `turns`. Gives a part of another size, if that repays compiling."""
        one_pass = ahead.points * self._part.layout.block_size
        turns = int(last.turns * CALL_SECONDS / last.seconds)
        if self._effort.is_open_ended or last.trials < one_pass:  # the rest may cost far more
            turns = min(turns, max(self.turns, _MOST_GROWTH_OF_A_CALL * last.turns))
        self.turns = max(turns, 1)

        self._rounds += 1
        timed = last
        if self._rounds > 1:
            timed = self._timed = Round._make(map(sum, zip(self._timed, last, strict=True)))
        self._turn_seconds = timed.seconds / timed.turns
        seconds_left = timed.seconds * ahead.trials / timed.trials
        if self._part.most_lanes is None or seconds_left < self._effort.compile_seconds:
            return None
        is_long = last.seconds > _LONG_CALL_SECONDS + _START_UP_SECONDS * (self._rounds == 1)
        if is_long and last.turns <= _FEW_TURNS and self._part.lanes > 1 and not self._is_fixed():
            return self._part.reduced(last.seconds / CALL_SECONDS)
        if self._timed.trials >= one_pass and self._timed.seconds > _TRUSTED_SECONDS:
            return self._grown(seconds_left, ahead)
        return None

    def _is_fixed(self) -> bool:
        """Whether a turn's time hardly depends on its lanes. Two sizes tell better than a trace."""
        if self._before is None or not self._before._turn_seconds:
            seconds, fixed, *_ = self._effort
            is_unexplained = self._turn_seconds > _MOST_ERROR * seconds
            return fixed > seconds / 2 or (self._effort.has_fixed_loop and is_unexplained)
        small, large = sorted((self, self._before), key=lambda pace: pace._part.lanes)
        slower = large._turn_seconds / small._turn_seconds
        return slower < (large._part.lanes / small._part.lanes) ** 0.25

    def _grown(self, seconds_left: float, ahead: Ahead) -> Part | None:
        part, now, layout = self._part, self._effort, self._part.layout
        assert part.most_lanes is not None
        factor = 1 if self._has_shrunk else max(_TURN_SECONDS / self._turn_seconds, 1)
        factor = max(factor, _BOLD_GROWTH) if self._is_fixed() else factor
        lanes = part.most_lanes
        lanes = lanes if part.lanes * factor >= lanes else round_down(part.lanes * factor)
        lanes = min(lanes, round_up(ahead.block)) if on_cpu() else lanes
        grown = part.with_lanes(lanes, ahead.block, ahead.points)

        block = grown.layout.block_size
        if max(grown.lanes / part.lanes, block / layout.block_size) < _LEAST_GROWTH:
            return None
        gain = grown.lanes / (layout.block_size * min(layout.points_at_once, ahead.points))
        if not (self._before and self._is_fixed()):
            if block not in self._seconds_by_block:
                self._seconds_by_block[block] = grown.effort(self._device_group).seconds
            gain *= now.seconds / self._seconds_by_block[block]
        repays = gain >= _LEAST_GAIN and seconds_left * (1 - 1 / gain) > now.compile_seconds
        return grown if repays else None
