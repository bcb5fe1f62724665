"""What tracing one trial shows: its size, and faults that would otherwise pass unseen or hang."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from hstc_jax.sweep.engine._experiment import Experiment, Point

_SPLITS_ITS_KEY = ("random_split", "random_fold_in", "random_gamma")


def width_of(experiment: Experiment, point: Point) -> int:
    """About how many numbers a trial holds at once."""
    if experiment.study.width in experiment.static:
        return max(int(experiment.static[str(experiment.study.width)]), 1)
    shapes = tuple((name, np.shape(x), x.dtype) for name, x in point.items())
    return _inspect(experiment, shapes, jax.config.values["jax_enable_x64"])


@functools.lru_cache(256)
def _inspect(experiment: Experiment, shapes: tuple[Any, ...], _x64: bool) -> int:
    point = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape, dtype in shapes}

    def traced() -> Any:
        program = jax.make_jaxpr(lambda *given: experiment.run(*given).metrics)
        return program(experiment.one_trial(0, 0), point)

    first, second = traced(), traced()
    if _constants(first) != _constants(second):
        raise ValueError(
            "the trial changes from one call to the next, as with NumPy's random numbers; JAX "
            "would repeat one such draw in every trial, so draw from the key with jax.random"
        )
    widest = 1
    for equation in _equations(first.jaxpr):
        fast = any("fry4" in str(getattr(x.aval, "dtype", "")) for x in equation.invars)
        if fast and equation.primitive.name in _SPLITS_ITS_KEY:
            raise ValueError("a key from streams.fast_key cannot be split; use streams.key")
        widest = max([widest, *(getattr(x.aval, "size", 1) for x in equation.outvars)])
    return widest


def _constants(program: Any) -> list[bytes]:
    operands = (x for equation in program.jaxpr.eqns for x in equation.invars)
    literals = [x.val for x in (*operands, *program.jaxpr.outvars) if isinstance(x, core.Literal)]
    plain = (x for x in (*program.consts, *literals) if not _is_key(x))
    return [np.asarray(x).tobytes() for x in plain]


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _equations(program: Any) -> Iterator[Any]:
    yield from program.eqns
    for inner in core.subjaxprs(program):
        yield from _equations(inner)
