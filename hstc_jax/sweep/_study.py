"""A study: what one trial computes. Ours are written with this class, as users' are."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from hstc_jax._core.text import unknown

GIVEN_BY_THE_ENGINE = ("key", "streams", "schedulers", "shared")
RESULT_NAMES = ("scheduler", "trials", "stopped_by")
# A change to what trials draw or compute raises it, and runs stored before take no more trials.
REVISION = 3
_ANNOTATED = {"int": int, "float": float}


@dataclass(frozen=True, eq=False)
class Study:
    """One JAX function, to be swept over a grid of its parameters.

    Args:
        trial: `trial(key, **parameters)` returns `{metric: value}`, or `{scheduler: {metric:
            value}}`. A value is one number, a boolean or `Events`. Numbers arrive as traced
            floats, or as integers where the argument is annotated `int`. An entry "draws" is no
            metric; `replay` returns it.
        static: the parameters that set a shape. They arrive as plain Python values, and each
            value compiles anew. Text and booleans are always static.
        draw: `draw(key, **parameters)` returns what `trial` then gets in place of its key. It runs
            once for all grid points that share its parameters. `trial` can still ask for `key`.
        labels: words for the figures, by the name of a parameter or metric.
        units: their units, by the same names.
        headline: the metrics that `[stop]` waits for, and of which the first is drawn. By default,
            all of them.
        schedulers: things to compare, by name. `trial` asks for `schedulers`, and gets those that
            the scenario lists together with any of the user's own.
        default_schedulers: those to run if the scenario lists none; by default all.
        rechecks: for a metric that is 1 where a result passes a test, the words that warn of any
            that do not.
        parameters: kinds by name: `float`, `int`, `bool`, a tuple of texts to choose from, or
            `list` for a list of numbers that is no axis, and stands above `[parameters]`.
        check: `check(grid, schedulers)` raises `ValueError` for a bad scenario. `grid` holds a
            NumPy array for each parameter, with an entry for each grid point or one for all.
        prepare: `prepare(grid, schedulers, trials)` returns more such arrays, for the functions to
            ask for. A point's trials must not come to depend on the other points.
        batched: the functions take a block of trials, with keys and metrics along one axis.
        width: the static parameter that says about how many numbers a trial holds at once, which
            sizes the blocks. By default it is read from the traced function.

    For more random keys, either function can ask for `streams`: `streams.key(n)` is the trial's
    n-th, and `streams.fast_key(n)` a quicker one that must not be split. `draw` can ask for
    `shared`, a dict of the parameters that are the same at all the points that it draws for.
    `trial` can ask for `system`, the `System` that the scenario's parameters describe.

    Example:
        >>> from hstc_jax import channel, sweep
        >>> def trial(key, mean_snr):
        ...     return {"deep_fade": channel.sample_snr(key, mean_snr) < 1}
        >>> scenario = sweep.Scenario(study=sweep.Study(trial), parameters={"mean_snr": [1, 10]})
        >>> print(sweep.run(scenario).deep_fade.values.round(1))
        [0.6 0.1]
    """

    trial: Callable[..., Mapping[str, Any]]
    static: Sequence[str] = ()
    _: KW_ONLY
    draw: Callable[..., Any] | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    headline: Sequence[str] = ()
    schedulers: Mapping[str, Any] = field(default_factory=dict)
    default_schedulers: Sequence[str] | None = None
    rechecks: Mapping[str, str] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    check: Callable[..., None] | None = None
    prepare: Callable[..., Mapping[str, Any]] | None = None
    batched: bool = False
    width: str | None = None

    def __post_init__(self) -> None:
        for role in ("trial", "draw", "check", "prepare"):
            function = getattr(self, role)
            if not callable(function) and (function is not None or role == "trial"):
                raise ValueError(f"{role} must be a function, not {function!r}")
        if not all(inspect.signature(function).parameters for function in functions_of(self)):
            raise ValueError("a study's trial and draw take a key as their first argument")
        for role in ("static", "headline", "default_schedulers"):
            if isinstance(getattr(self, role), str):
                object.__setattr__(self, role, (getattr(self, role),))
        for role in ("labels", "units", "rechecks", "schedulers", "parameters"):
            if not isinstance(getattr(self, role), Mapping):
                raise ValueError(f"{role} must be a dict by name, not {getattr(self, role)!r}")
        for text in (*self.labels.values(), *self.units.values()):
            if not isinstance(text, str):
                raise ValueError(f"labels and units must be text, not {text!r}")
        for name, kind in self.parameters.items():
            if kind not in (float, int, bool, list) and not isinstance(kind, tuple):
                raise ValueError(
                    f"the kind of {name} must be float, int, list, bool or a tuple of texts"
                )
        for name in kinds_of(self).keys() & RESULT_NAMES:
            raise ValueError(f"the results use the name {name}, so a parameter needs another")
        for name in self.static if self.prepare is None and not takes_any(self.trial) else ():
            if name not in kinds_of(self):
                raise unknown("static parameter", str(name), kinds_of(self))
        if self.schedulers and not takes_schedulers(self):
            raise ValueError("a study with schedulers needs a trial with an argument of that name")
        if self.width is not None and self.width not in self.static:
            raise ValueError(f"width must name a static parameter, not {self.width!r}")


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltIn(Study):
    """One of ours. Each of these takes the `grid` that `check` does.

    Args:
        suited: the schedulers to run if the scenario lists none.
        noisy: the metrics that hold an estimator's noise at some point, and so have no histogram.
    """

    suited: Callable[[Any], Sequence[str]]
    noisy: Callable[[Any], Sequence[str]] = lambda _: ()


def functions_of(study: Study) -> list[Callable[..., Any]]:
    return [study.trial] if study.draw is None else [study.draw, study.trial]


def asked_by(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments, after the first, that can be given by name."""
    later = list(inspect.signature(function).parameters.values())[1:]
    return {p.name: p for p in later if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def takes_any(function: Callable[..., Any]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())


def takes_schedulers(study: Study) -> bool:
    return "schedulers" in asked_by(study.trial)


def takes_any_parameter(study: Study) -> bool:
    """With `prepare`, a trial's `**` is for what that returns."""
    return takes_any(study.trial) and study.prepare is None


def kinds_asked_by(functions: Sequence[Callable[..., Any]]) -> dict[str, Any]:
    """`int` or `float` where an annotation says so, and otherwise `None`, for any single value."""
    kinds: dict[str, Any] = {}
    for function in functions:
        for name, argument in asked_by(function).items():
            if name not in GIVEN_BY_THE_ENGINE:
                annotated = str(getattr(argument.annotation, "__name__", argument.annotation))
                kinds[name] = _ANNOTATED.get(annotated.removesuffix(" | None"), kinds.get(name))
    return kinds


def kinds_of(study: Study) -> dict[str, Any]:
    return kinds_asked_by(functions_of(study)) | dict(study.parameters)
