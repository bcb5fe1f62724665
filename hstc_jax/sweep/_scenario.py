"""A sweep's description, from a TOML file or from Python."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from hstc_jax._domains import MEAN_SNR
from hstc_jax._text import unknown
from hstc_jax.sweep._parameters import DECIBELS, MAX_GRID_POINTS, Parameter, counting
from hstc_jax.sweep._studies import STUDIES
from hstc_jax.sweep._toml import read_with_includes

MAX_TRIALS = 2_000_000_000


def _count(name: str, least: int, most: int) -> BeforeValidator:
    parameter = Parameter("", counting(least, most), whole=True)
    return BeforeValidator(lambda value: parameter.parse_one(name, value))


_Target = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
_LISTS = {"user_gains_db": DECIBELS, "group_mean_snr": MEAN_SNR, "group_mean_snr_db": DECIBELS}


class Stop(BaseModel):
    """Stop a grid point once its 95% interval's half-width meets either target."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    absolute: _Target | None = None
    relative: _Target | None = None
    min_trials: Annotated[int, _count("min_trials", 2, MAX_TRIALS)] = 1000

    @model_validator(mode="before")
    @classmethod
    def _has_a_target(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            for key in given.keys() - cls.model_fields.keys():
                raise unknown("key in [stop]", key, cls.model_fields)
            if given.get("absolute") is None and given.get("relative") is None:
                raise ValueError("[stop] needs absolute or relative")
        return given


class Scenario(BaseModel):
    """What to sweep. The keywords are the keys of a scenario file.

    In `parameters`, a list or a range `{"start": ..., "stop": ..., "count": ...}` is an axis.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")

    study: str = "sum_rate"
    seed: Annotated[int, _count("seed", 0, 2**32 - 1)] = 0
    trials: Annotated[int, _count("trials", 1, MAX_TRIALS)] = 5000
    precision: Literal["float32", "float64"] = "float32"
    schedulers: tuple[str, ...] = ()
    parameters: dict[str, Any]
    user_gains_db: tuple[float, ...] | None = None
    group_mean_snr: tuple[float, ...] | None = None
    group_mean_snr_db: tuple[float, ...] | None = None
    stop: Stop | None = None

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as invalid:
            raise ValueError(_first_problem(invalid)) from None

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML scenario."""
        try:
            return cls(**read_with_includes(Path(path)))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some keys changed."""
        return type(self)(**(self.model_dump(exclude_none=True) | changes))

    @model_validator(mode="before")
    @classmethod
    def _check_against_the_study(cls, given: dict[str, Any]) -> dict[str, Any]:
        name = Parameter("", choices=tuple(STUDIES)).parse_one(
            "study", given.get("study", "sum_rate")
        )
        study = STUDIES[str(name)]
        keys = [key for key in cls.model_fields if key not in _LISTS] + list(study.lists)
        for key in (key for key in given if key not in keys and given[key] is not None):
            if key in study.parameters:
                raise ValueError(f"{key} belongs under [parameters]")
            raise unknown("scenario key", key, keys)

        listed = given.get("parameters")
        if not isinstance(listed, Mapping):
            raise ValueError("the scenario needs a [parameters] table")
        for key in (key for key in listed if key not in study.parameters):
            if key in keys:
                raise ValueError(f"{key} belongs above [parameters]")
            raise unknown(f"parameter of the {name} study", str(key), study.parameters)
        parameters = {key: study.parameters[key].parse(key, value) for key, value in listed.items()}
        _check_size(parameters)

        lists = {
            key: _parse_list(key, given[key]) for key in study.lists if given.get(key) is not None
        }
        schedulers = _parse_schedulers(
            given.get("schedulers", study.default_schedulers), study.schedulers
        )
        study.validate(parameters | lists, schedulers)
        return given | lists | {"parameters": parameters, "schedulers": schedulers}


def axes_of(parameters: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    return {name: values for name, values in parameters.items() if isinstance(values, tuple)}


def to_json(scenario: Scenario) -> str:
    return json.dumps(scenario.model_dump(exclude_none=True))


def _check_size(parameters: Mapping[str, Any]) -> None:
    axes = axes_of(parameters)
    points = math.prod(len(values) for values in axes.values())
    if points > MAX_GRID_POINTS:
        raise ValueError(f"the grid has {points:,} points; the limit is {MAX_GRID_POINTS:,}")


def _parse_list(name: str, given: Any) -> tuple[Any, ...]:
    values = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(values, list | tuple) or not values:
        raise ValueError(f"{name} must be a list of one number or more")
    return tuple(Parameter("", _LISTS[name]).parse_one(name, value) for value in values)


def _parse_schedulers(given: Any, known: tuple[str, ...]) -> tuple[str, ...]:
    if not isinstance(given, list | tuple):
        raise ValueError(f'schedulers must be a list, such as ["{known[0]}"]')
    names = tuple(str(Parameter("", choices=known).parse_one("scheduler", name)) for name in given)
    if len(set(names)) < len(names):
        raise ValueError("schedulers lists a name twice")
    return names


def _first_problem(invalid: ValidationError) -> str:
    problem = invalid.errors()[0]
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    place = ".".join(str(part) for part in problem["loc"])
    return f"{place}: {problem['msg'].lower()}, but it is {problem['input']!r}"
