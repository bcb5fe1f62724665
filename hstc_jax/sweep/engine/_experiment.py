"""A study with its static parameters and schedulers fixed, called on a block of trials."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax.sweep._errors import LOG, user_errors
from hstc_jax.sweep._streams import DRAW_STREAM, TRIAL_STREAM, Streams
from hstc_jax.sweep._study import (
    Study,
    asked_by,
    kinds_of,
    takes_any,
    takes_any_parameter,
    takes_schedulers,
)
from hstc_jax.sweep.engine._columns import Metrics, checked_metrics

Point = Mapping[str, Any]
_EACH_TRIAL = Streams(None, 0)  # type: ignore[arg-type]
# JAX remembers the trace of a jitted function or a loop's body, with the data that it read then.
# Under a new revision it traces them again.
_REVISION = jax.make_user_context(None)


class Measured(NamedTuple):
    metrics: Metrics
    draws: Any


@dataclass(frozen=True)
class Experiment:
    """Equal ones share their compiled code.

    `own_parameters` are those that the study lacks, and the user's schedulers ask for. `revision`
    stands for what the user's code computes, and is None if there is none.
    """

    study: Study
    schedulers: tuple[str, ...]
    own_parameters: frozenset[str]
    draws_once: bool
    static_text: str
    revision: Hashable
    static: Point = field(compare=False)
    own: Mapping[str, Callable[..., Any]] = field(compare=False)

    def draw(self, streams: Streams, point: Point) -> Any:
        """What grid points can share. Trials go on the last axis, where a CPU has its vectors."""
        if self.study.draw is None or self.study.batched or streams.trials.ndim == 0:
            return self._draw(streams, point)
        return jax.vmap(self._draw, (_EACH_TRIAL, None), -1)(streams, point)

    def measure(self, streams: Streams, draws: Any, point: Point) -> Measured:
        if self.study.batched or streams.trials.ndim == 0:
            return self._measure(streams, draws, point)
        return jax.vmap(self._measure, (_EACH_TRIAL, -1, None))(streams, draws, point)

    def run(self, streams: Streams, point: Point) -> Measured:
        return self.measure(streams, self.draw(streams, point), point)

    def one_trial(self, seed: int, trial: int) -> Streams:
        return Streams(jnp.uint32(seed), jnp.full([1] * self.study.batched, trial, jnp.uint32))

    def _draw(self, streams: Streams, point: Point) -> Any:
        if self.study.draw is None:
            return None
        values = {**self.static, **point}
        offered = {"streams": streams, "shared": values}
        given = values | {x: offered[x] for x in offered if x in asked_by(self.study.draw)}
        return self._call("draw", self.study.draw, streams.key(DRAW_STREAM), given)

    def _measure(self, streams: Streams, draws: Any, point: Point) -> Measured:
        study, values = self.study, {**self.static, **point}
        key: Array = streams.key(TRIAL_STREAM)
        given = dict(values)
        if takes_schedulers(study):
            given["schedulers"] = {name: self._scheduler(name, values) for name in self.schedulers}
        offered = {"streams": streams} | ({} if study.draw is None else {"key": key})
        given |= {name: x for name, x in offered.items() if name in asked_by(study.trial)}
        returned = self._call("trial", study.trial, key if study.draw is None else draws, given)
        metrics = checked_metrics(returned, streams.trials.shape, self.schedulers)
        return Measured(metrics, returned.get("draws", draws))

    def _scheduler(self, name: str, values: Point) -> Any:
        """A user's scheduler gets the parameters that it asks for and the trial does not pass."""
        if name not in self.own:
            return self.study.schedulers[name]
        function = self.own[name]

        @functools.wraps(function, updated=())
        def with_parameters(*given: Any, **named: Any) -> Any:
            try:
                passed = inspect.signature(function).bind_partial(*given, **named).arguments
            except TypeError as error:
                raise ValueError(
                    f"scheduler {name!r} cannot take a trial's arguments: {error}"
                ) from None
            ignored = self.own_parameters & passed.keys()
            if ignored and not takes_any_parameter(self.study):
                raise ValueError(f"the study gives {name!r} its {min(ignored)}; a scenario cannot")
            for key, argument in asked_by(function).items():
                required = argument.default is argument.empty
                if key in passed or not (required or key in values):
                    continue
                if key not in values:
                    raise ValueError(
                        f"scheduler {name!r} takes {key}, which the scenario does not set"
                    )
                if required or key in self.own_parameters:
                    named[key] = values[key]
                elif key in kinds_of(self.study):
                    LOG.warning(
                        f"warning: scheduler {name!r} keeps its default for {key}; remove the "
                        "default for it to get the scenario's"
                    )
            with user_errors(f"scheduler {name!r}"):
                return function(*given, **named)

        vars(with_parameters)["own_parameters"] = self.own_parameters
        return with_parameters

    def _call(self, role: str, function: Callable[..., Any], first: Any, given: Point) -> Any:
        asked = asked_by(function)
        for name, argument in asked.items():
            if name not in given and argument.default is argument.empty:
                hint = f"; if the scenario gives {name}_db, take that and convert it"
                raise ValueError(
                    f"the study's {role} takes {name}, which nothing sets"
                    + hint * (f"{name}_db" in kinds_of(self.study))
                )
        names = given.keys() if takes_any(function) else asked.keys()
        with _REVISION(self.revision), user_errors(f"the {role}"):
            return function(first, **{name: x for name, x in given.items() if name in names})
