"""A sweep's description, from a TOML file or from Python."""

import inspect
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf, ValidationError, model_validator

from hstc_jax._core.text import errors_in, unknown
from hstc_jax.sweep import _toml
from hstc_jax.sweep._grid import Grid, parse, parse_list
from hstc_jax.sweep._names import Code, Own, find_schedulers, find_study, load_code
from hstc_jax.sweep._study import (
    BuiltIn,
    Study,
    kinds_asked_by,
    kinds_of,
    takes_any_parameter,
    takes_schedulers,
)
from hstc_jax.sweep._tables import MAX_TRIALS, Histogram, Stop, count
from hstc_jax.sweep.studies import with_system

_LISTS = ("user_gains_db", "group_mean_snr", "group_mean_snr_db")


class Scenario(BaseModel):
    """A checked description of a sweep. The keywords are the keys of a scenario file.

    Args:
        **keys: the keys below. Only `parameters` is needed.
        study: "sum_rate", which is the default, "outage", or your own `Study`.
        parameters: the study's parameters by name. A list, or a range such as
            `{"start": 1, "stop": 3, "count": 5}`, makes an axis of the grid.
        schedulers: the names of those to compare. Your own functions, or dicts of them by name, may
            stand among the names.
        trials: the draws for each grid point; 5000 by default.
        seed: from 0, which is the default, to 2³² − 1.
        precision: "float32", which is the default, or "float64".
        baseline: the scheduler that the others are compared with, trial by trial.
        together: axes of equal length that move as one, or a list of such lists.
        stop: a dict with an `absolute` or `relative` precision at which a point ends early.
        histograms: for each metric that is to have one, a dict with its `start` and `stop`.
        user_gains_db: each user's offset from the mean SNR, in the sum-rate study.
        group_mean_snr: a list of the groups' linear mean SNRs, in the outage study.
        group_mean_snr_db: the same in dB.
        rate_weights: a factor of the rate for each user or group.
        relay_gains_db: the gain of each relay's first hop, for relays that differ.
        link_gains_db: the same for their satellite links.
        code: the loaded Python file, which `from_file` sets. Leave it out.

    Example:
        >>> from hstc_jax import sweep
        >>> sweep.Scenario(parameters={"num_users": 5, "rate": [1, 2], "mean_snr_db": 13}).trials
        5000
    """

    model_config = ConfigDict(frozen=True, extra="allow", ser_json_inf_nan="constants")

    study: str | InstanceOf[Study] = "sum_rate"
    seed: Annotated[int, count("seed", 0, 2**32 - 1)] = 0
    trials: Annotated[int, count("trials", 1, MAX_TRIALS)] = 5000
    precision: Literal["float32", "float64"] = "float32"
    schedulers: tuple[str, ...] = ()
    baseline: str | None = None
    together: tuple[tuple[str, ...], ...] | None = None
    parameters: dict[str, Any]
    user_gains_db: tuple[float, ...] | None = None
    group_mean_snr: tuple[float, ...] | None = None
    group_mean_snr_db: tuple[float, ...] | None = None
    stop: Stop | None = None
    histograms: dict[str, Histogram] | None = None
    code: InstanceOf[Code] | None = Field(default=None, exclude=True, repr=False)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as invalid:
            raise ValueError(_first_problem(invalid)) from None

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], *, code: str | os.PathLike[str] | None = None
    ) -> Self:
        """Read a scenario file.

        Args:
            path: the TOML file.
            code: a Python file to run, whose studies and schedulers the scenario may name.

        Returns:
            A `Scenario`.

        Example:
            >>> from hstc_jax import sweep
            >>> with open("my.toml", "w") as file:
            ...     print("parameters = { num_users = 5, rate = [1, 2], mean_snr = 20 }", file=file)
            >>> sweep.Scenario.from_file("my.toml").parameters["rate"]
            (1.0, 2.0)
        """
        loaded = None if code is None else load_code(code)
        with errors_in(path):
            return cls(**{"code": loaded} | _toml.read_with_includes(Path(path)))

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some keys changed.

        Args:
            **changes: new values, by the names of the keys. `parameters` is replaced whole.

        Returns:
            A `Scenario`.

        Example:
            >>> from hstc_jax import sweep
            >>> scenario = sweep.Scenario(parameters={"num_users": 5, "rate": 1, "mean_snr": 20})
            >>> scenario.replace(trials=100).trials
            100
        """
        return type(self)(**{name: x for name, x in self if x is not None} | changes)

    @model_validator(mode="before")
    @classmethod
    def _check_against_the_study(cls, given: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(given.get("code"), Code | None):
            raise ValueError("a scenario cannot load code; name the file with --code (code=)")
        code = given.get("code") or Code()
        study = find_study(given.get("study", "sum_rate"), code)
        study = with_system(study, given.get("parameters"))
        schedulers, code = find_schedulers(given.get("schedulers"), study, code)
        own = _own_among(schedulers, study, code)
        kinds = kinds_asked_by([x.thing for x in own.values()]) | kinds_of(study)
        lists = [name for name, kind in kinds.items() if kind is list]

        keys = [key for key in cls.model_fields if key not in (*_LISTS, "code")] + lists
        for key in given.keys() - {*keys, "code"}:
            if key in kinds:
                raise ValueError(f"{key} belongs under [parameters]")
            if given[key] is not None or key not in _LISTS:
                raise unknown("scenario key", key, keys)
        parameters = _parse_parameters(given.get("parameters"), study, kinds, keys)
        parsed = {key: parse_list(key, given[key]) for key in lists if given.get(key) is not None}
        together = _parse_together(given.get("together"))
        grid = Grid(parameters, together or ())
        grid.check()
        if isinstance(study, BuiltIn) and given.get("schedulers") is None:
            study.check(_arrays(grid, parsed), ())  # type: ignore[misc]
            schedulers = tuple(study.suited(_arrays(grid, parsed)))
        if study.check is not None:
            study.check(_arrays(grid, parsed), schedulers)
        parsed_keys = {"parameters": parameters, "schedulers": schedulers, "together": together}
        return given | parsed | parsed_keys | {"code": code or None}


# pydantic's own signature would show `help` its validators.
Scenario.__signature__ = inspect.Signature(
    [x.replace(annotation=x.empty) for x in inspect.signature(Scenario).parameters.values()]
)


def study_of(scenario: Scenario) -> Study:
    return with_system(written_study(scenario), scenario.parameters)


def written_study(scenario: Scenario) -> Study:
    return find_study(scenario.study, scenario.code or Code())


def own_schedulers(scenario: Scenario) -> dict[str, Own]:
    return _own_among(scenario.schedulers, written_study(scenario), scenario.code or Code())


def grid_of(scenario: Scenario) -> Grid:
    return Grid(scenario.parameters, scenario.together or ())


def arrays_of(scenario: Scenario) -> dict[str, np.ndarray]:
    """The `grid` that a study's `check` and `prepare` get."""
    names = (name for name, kind in study_of(scenario).parameters.items() if kind is list)
    lists = {name: getattr(scenario, name, None) for name in names}
    return _arrays(grid_of(scenario), {name: x for name, x in lists.items() if x is not None})


def name_of(scenario: Scenario) -> str:
    if isinstance(scenario.study, str):
        return scenario.study
    return getattr(scenario.study.trial, "__name__", "trial") + "()"  # never one of ours


def to_json(scenario: Scenario) -> str:
    keys = scenario.model_dump(exclude={"study"}, exclude_none=True)
    return json.dumps({"study": name_of(scenario)} | keys)


def _arrays(grid: Grid, lists: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return grid.arrays() | {name: np.array([values]) for name, values in lists.items()}


def _own_among(names: tuple[str, ...], study: Study, code: Code) -> dict[str, Own]:
    chosen = (name for name in names if name in code and name not in study.schedulers)
    return {name: code[name] for name in chosen if takes_schedulers(study)}


def _parse_parameters(
    given: Any, study: Study, kinds: Mapping[str, Any], keys: list[str]
) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError("the scenario needs a [parameters] table")
    for name in given:
        if kinds.get(name) is list or (name in keys and name not in kinds):
            raise ValueError(f"{name} belongs above [parameters]")
        if name not in kinds and not (takes_any_parameter(study) and str(name).isidentifier()):
            raise unknown("parameter", str(name), kinds)
    return {
        name: parse(name, x, kinds.get(name), name in study.static) for name, x in given.items()
    }


def _parse_together(given: Any) -> tuple[tuple[str, ...], ...] | None:
    def is_group(names: Any) -> bool:
        return isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)

    if given is None or (is_group(given) and not given):
        return None
    groups = [given] if is_group(given) or not isinstance(given, list | tuple) else given
    if not all(is_group(group) and len(group) > 1 for group in groups):
        raise ValueError("together must list two parameters or more, or be a list of such lists")
    return tuple(map(tuple, groups))


def _first_problem(invalid: ValidationError) -> str:
    problem = invalid.errors()[0]
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    place = ".".join(str(part) for part in problem["loc"])
    return f"{place}: {problem['msg'].lower()}, but it is {problem['input']!r}"
