"""What tracing one trial shows: its size, what it computes, and faults that would pass unseen."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from hstc_jax.sweep._names import is_ours
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.engine._digests import Digester, digest
from hstc_jax.sweep.engine._experiment import Experiment, Point
from hstc_jax.sweep.engine._parts import Points

_SPLITS_ITS_KEY = ("random_split", "random_fold_in", "random_gamma")


class Fingerprint(NamedTuple):
    """By scheduler and metric, a digest of all that the user's own code computes.

    It `is_blind` if some of that is outside the trace, as in a Python callback.
    """

    digests: dict[str, dict[str, str]]
    is_blind: bool = False


class Inspection(NamedTuple):
    """The `experiment` now has its revision. A trial holds about `width` numbers at once."""

    experiment: Experiment
    width: int
    fingerprint: Fingerprint


def inspect(experiment: Experiment, points: Points) -> Inspection:
    stated = experiment.static.get(str(experiment.study.width))
    if experiment.revision is None and stated is not None:
        return Inspection(experiment, max(int(stated), 1), Fingerprint({}))

    program, digests, is_blind = _trace(experiment, points)
    if digests != _trace(experiment, points)[1]:
        raise ValueError(
            "the trial changes from one call to the next, as with NumPy's random numbers; JAX "
            "would repeat one such draw in every trial, so draw from the key with jax.random"
        )
    if not (is_blind or program.effects):  # or an earlier compilation would call older Python
        experiment = dataclasses.replace(experiment, revision=tuple(digests.items()))
    given = sorted((points.varying | points.fixed).items())
    values = digest(*map(Digester().of_array, [points.rows, *(x for _, x in given)]))
    own: dict[str, dict[str, str]] = {}
    for (scheduler, metric), found in digests.items():
        if scheduler in experiment.own or not is_ours(experiment.study):
            own.setdefault(scheduler, {})[metric] = digest(found, values)
    widest = _widest(program)
    return Inspection(experiment, max(int(stated or widest), 1), Fingerprint(own, is_blind))


def joined(fingerprints: list[Fingerprint]) -> Fingerprint:
    """That of a whole grid, from those of its shapes."""
    digests: dict[str, dict[str, str]] = {}
    for fingerprint in fingerprints:
        for scheduler, metrics in fingerprint.digests.items():
            earlier = digests.setdefault(scheduler, {})
            earlier |= {name: digest(earlier.get(name, ""), x) for name, x in metrics.items()}
    return Fingerprint(digests, any(fingerprint.is_blind for fingerprint in fingerprints))


def _trace(experiment: Experiment, points: Points) -> tuple[Any, dict[tuple[str, str], str], bool]:
    """A block of one trial as the step will trace it, with a digest for each metric."""

    def trial(streams: Streams, point: Point) -> Any:
        shared = {name: point[name] for name in points.fixed} if experiment.draws_once else point
        return experiment.measure(streams, experiment.draw(streams, shared), point).metrics

    point, digester = points.at(0), Digester()
    streams = Streams(np.uint32(0), np.zeros(1, np.uint32))  # type: ignore[arg-type]
    program, metrics = jax.make_jaxpr(trial, return_shape=True)(streams, point)
    results = iter(digester.of_results(program, [*Streams._fields, *sorted(point)]))
    digests = {
        name: digest(
            str(jax.tree.structure(value)), *(next(results) for _ in jax.tree.leaves(value))
        )
        for name, value in metrics.items()
    }
    return program, digests, digester.is_blind


def _widest(program: Any) -> int:
    widest = 1
    for equation in _equations(program.jaxpr):
        fast = any("fry4" in str(getattr(x.aval, "dtype", "")) for x in equation.invars)
        if fast and equation.primitive.name in _SPLITS_ITS_KEY:
            raise ValueError("a key from streams.fast_key cannot be split; use streams.key")
        widest = max([widest, *(getattr(x.aval, "size", 1) for x in equation.outvars)])
    return widest


def _equations(program: Any) -> Iterator[Any]:
    yield from program.eqns
    for inner in core.subjaxprs(program):
        yield from _equations(inner)
