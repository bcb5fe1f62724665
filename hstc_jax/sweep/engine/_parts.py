"""A scenario's grid points, sorted into those that share a compilation."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from hstc_jax._core.platform import NO_FLOAT64, on_cpu, on_tpu
from hstc_jax._core.trials import WITHIN_A_SWEEP
from hstc_jax.sweep._errors import user_errors
from hstc_jax.sweep._names import check_own, is_ours
from hstc_jax.sweep._scenario import Scenario, arrays_of, grid_of, own_schedulers, study_of
from hstc_jax.sweep._study import (
    Study,
    asked_by,
    functions_of,
    kinds_asked_by,
    kinds_of,
    takes_any,
    takes_any_parameter,
    takes_schedulers,
)
from hstc_jax.sweep.engine._experiment import Experiment

MAX_SHAPES = 256
_DRAW_SETTINGS = {
    "jax_random_seed_offset": 0,
    "jax_random_normal_mode": "low",
    "jax_legacy_random_uniform": True,
    "jax_high_dynamic_range_gumbel": False,
}


class Points(NamedTuple):
    """The traced parameters at some `rows` of the grid. Those that vary have an entry for each."""

    rows: np.ndarray
    varying: dict[str, np.ndarray]
    fixed: dict[str, np.ndarray]

    def at(self, place: int) -> dict[str, np.ndarray]:
        return self.fixed | {name: values[place] for name, values in self.varying.items()}

    def only(self, kept: np.ndarray) -> "Points":
        return Points(self.rows[kept], {k: x[kept] for k, x in self.varying.items()}, self.fixed)


@contextlib.contextmanager
def settings_for(scenario: Scenario) -> Iterator[None]:
    """JAX's settings in this thread, so that the user's own change no draw."""
    if scenario.precision == "float64" and on_tpu():
        raise ValueError(NO_FLOAT64)
    with (
        jax.set_mesh(None),  # the sweep has a mesh of its own
        jax.enable_x64(scenario.precision == "float64"),
        jax.threefry_partitionable(True),
        jax.default_prng_impl("threefry2x32"),
        _usual_draws(),
        WITHIN_A_SWEEP(not on_cpu()),  # a CPU's traces are the same without, and can be shared
    ):
        yield


@contextlib.contextmanager
def _usual_draws() -> Iterator[None]:
    """JAX has no public way to set these for one thread, and an older one lacks some."""
    now = jax.config.values
    unusual = {name: now[name] for name, x in _DRAW_SETTINGS.items() if now.get(name, x) != x}
    for name in unusual:
        jax.config.update(name, _DRAW_SETTINGS[name])
    try:
        yield
    finally:
        for name, value in unusual.items():
            jax.config.update(name, value)


def lay_out(
    scenario: Scenario, more: Mapping[str, Callable[..., Any]]
) -> list[tuple[Experiment, Points]]:
    """`more` schedulers run after the scenario's."""
    study, size = study_of(scenario), grid_of(scenario).size
    names, own = _schedulers(scenario, more)
    asked_by_own = kinds_asked_by(list(own.values()))
    own_parameters = frozenset(asked_by_own.keys() & (scenario.parameters - kinds_of(study).keys()))
    values = _prepared(scenario, names, size)
    for name in own_parameters & values.keys():
        raise ValueError(f"the study has its own use for {name}, so rename that parameter")
    asked = {*asked_by_own, *kinds_asked_by(functions_of(study))}
    for name, given in arrays_of(scenario).items():
        if name in asked or takes_any_parameter(study):
            values.setdefault(name, given)

    named = {*study.static, *(name for name in own_parameters if asked_by_own[name] is int)}
    static = {name: x for name, x in values.items() if name in named or x.dtype.kind in "bUO"}
    fixed, varying = {}, {}
    for name in (name for name in values if name not in static):
        array = _narrowed(name, values[name], study, scenario.precision)
        if len(array) == 1:
            fixed[name] = array[0]
        else:
            varying[name] = array

    draw = study.draw
    draws_once = draw is None or not any(takes_any(draw) or x in asked_by(draw) for x in varying)
    revision = None if is_ours(study) and not own else object()  # new, until it is inspected
    parts = []
    for shape, rows in _rows_by_shape(list(static.values()), size).items():
        plain = dict(zip(static, shape, strict=True))
        experiment = Experiment(
            study, names, own_parameters, draws_once, repr(plain), revision, plain, own
        )
        parts.append((experiment, Points(np.arange(size), varying, fixed).only(np.array(rows))))
    return parts


def _schedulers(
    scenario: Scenario, more: Mapping[str, Callable[..., Any]]
) -> tuple[tuple[str, ...], dict[str, Callable[..., Any]]]:
    """All their names, and the user's own functions."""
    for name, function in more.items():
        check_own(name, function, study_of(scenario))
        if name in scenario.schedulers:
            raise ValueError(f"the scenario already has a scheduler {name!r}")
    names = (*scenario.schedulers, *more)
    if not names and takes_schedulers(study_of(scenario)):
        raise ValueError("schedulers is empty, so there is nothing to sweep")
    return names, {name: x.thing for name, x in own_schedulers(scenario).items()} | dict(more)


def _rows_by_shape(static: list[np.ndarray], size: int) -> dict[tuple[Any, ...], list[int]]:
    shapes: dict[tuple[Any, ...], list[int]] = {}
    columns = [_plain(x) * (size // len(x)) for x in static]
    for row in range(size):
        shapes.setdefault(tuple(column[row] for column in columns), []).append(row)
    if len(shapes) > MAX_SHAPES:
        raise ValueError(
            f"the grid's sizes need {len(shapes)} compilations; the limit is {MAX_SHAPES}"
        )
    return shapes


def _prepared(scenario: Scenario, schedulers: tuple[str, ...], size: int) -> dict[str, np.ndarray]:
    prepare = study_of(scenario).prepare
    with user_errors("prepare"):
        prepared = prepare(arrays_of(scenario), schedulers, scenario.trials) if prepare else {}
    arrays = {name: np.atleast_1d(x) for name, x in prepared.items()}
    for name, array in arrays.items():
        if len(array) not in (1, size):
            raise ValueError(f"prepare gives {name} {len(array)} entries for {size} grid points")
    return arrays


def _plain(values: np.ndarray) -> list[Any]:
    return [tuple(x) if isinstance(x, list) else x for x in values.tolist()]


def _narrowed(name: str, values: np.ndarray, study: Study, dtype: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        narrow = values.astype("int32" if values.dtype.kind in "iu" else dtype)
    if narrow.dtype.kind == "i":
        lost = narrow != values
    else:  # a study that prepares its own values knows what an infinite one means
        tiny = (np.abs(narrow) < np.finfo(dtype).tiny) & (values != 0)
        lost = (tiny | (np.isinf(narrow) & np.isfinite(values))) & (study.prepare is None)
    if lost.any():
        raise ValueError(
            f"{name} is {values[lost][0]:g}, which {narrow.dtype} cannot hold; rescale it"
        )
    return narrow
