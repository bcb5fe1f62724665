"""The small tables of a scenario: `[stop]`, and each of its `[histograms]`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hstc_jax._core.domains import Domain, between
from hstc_jax.sweep._grid import check_keys, number, spaced, whole_number

MAX_TRIALS = 2_000_000_000
MAX_BINS = 10_000
PERCENT = Domain("between 0 and 100, both excluded", 0, 100)


def count(name: str, least: int, most: int) -> BeforeValidator:
    return BeforeValidator(lambda value: whole_number(name, value, between(least, most)))


def _number(name: str, domain: Domain) -> BeforeValidator:
    return BeforeValidator(lambda value: number(name, value, domain))


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str | int | float) else given


_Target = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
_End = Annotated[float, _number("a histogram's start or stop", Domain("finite"))]
_Percent = Annotated[float, _number("a percentile", PERCENT)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            check_keys(f"{cls.__name__.lower()} key", given, cls.model_fields)
        return given


class Stop(_Table):
    """Stop a grid point once the 95% half-width of each of the `metrics` meets either target."""

    absolute: _Target | None = None
    relative: _Target | None = None
    min_trials: Annotated[int, count("min_trials", 2, MAX_TRIALS)] = 1000
    metrics: Annotated[tuple[str, ...] | None, BeforeValidator(_listed)] = None

    @model_validator(mode="after")
    def _has_a_target(self) -> Self:
        if self.absolute is None and self.relative is None:
            raise ValueError("[stop] needs absolute or relative")
        return self


class Histogram(_Table):
    """The bins in which a metric's values are counted, and the percentiles to report from them."""

    start: _End
    stop: _End
    bins: Annotated[int, count("bins", 1, MAX_BINS)] = 1000
    spacing: Literal["linear", "log"] = "linear"
    percentiles: Annotated[tuple[_Percent, ...], BeforeValidator(_listed)] = ()

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.stop <= self.start or (self.spacing == "log" and self.start <= 0):
            raise ValueError("a histogram needs start below stop, and above 0 for log spacing")
        return self

    @property
    def edges(self) -> tuple[float, ...]:
        return tuple(spaced(self.start, self.stop, self.bins + 1, self.spacing))
