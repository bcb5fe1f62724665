"""What tracing one trial shows: its size, what it computes, and faults that would pass unseen."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from hstc_jax._core.streams import SAFE_FOLD
from hstc_jax.sweep._names import is_ours
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.engine._effort import effort_of
from hstc_jax.sweep.engine._experiment import Experiment, Point
from hstc_jax.sweep.engine._parts import Points

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_LABELS = ("name", "debug_info")


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


class Digester:
    """Digests of what a traced program computes, and not of how it was written.

    A value's digest is made from its operation and the digests of its operands. So names, the order
    of independent steps and unused steps do not count, and every constant does. It `is_blind` once
    a value came from something that a trace does not show, as a callback is.
    """

    def __init__(self) -> None:
        self.is_blind = False
        self._programs: dict[int, tuple[Any, str]] = {}

    def of_results(self, program: Any, arguments: Sequence[str]) -> list[str]:
        """A digest for each result of a closed jaxpr whose arguments have these names."""
        constants = [self.of_array(x) for x in program.consts]
        return self._of_values(program.jaxpr, [*constants, *arguments], program.jaxpr.outvars)

    def of_array(self, value: Any) -> str:
        value = value[...] if isinstance(value, jax.Ref) else value
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if not getattr(value, "is_fully_addressable", True):
            self.is_blind = True
            return "held by several processes"
        array = np.asarray(value)
        return digest(f"{array.dtype}{array.shape}", hashlib.sha256(array.tobytes()).hexdigest())

    def _of_values(self, jaxpr: Any, inputs: Iterable[str], wanted: Iterable[Any]) -> list[str]:
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def of(value: Any) -> str:
            return self.of_array(value.val) if isinstance(value, core.Literal) else known[value]

        for step in jaxpr.eqns:
            self.is_blind |= "callback" in step.primitive.name and bool(step.outvars)
            made = digest(step.primitive.name, self._of_setting(step.params), *map(of, step.invars))
            written = [x for x in step.invars if isinstance(x.aval, jax.ref.AbstractRef)]
            for place, value in enumerate([*step.outvars, *written]):
                known[value] = digest(made, str(place), value.aval.str_short())
        return [of(value) for value in wanted]

    def _of_setting(self, setting: Any) -> str:
        if isinstance(setting, core.Jaxpr | core.ClosedJaxpr):
            if id(setting) not in self._programs:
                self._programs[id(setting)] = setting, self._of_inner_program(setting)
            return self._programs[id(setting)][1]
        if isinstance(setting, Mapping):
            names = sorted(setting.keys() - _LABELS, key=str)
            return digest(*(f"{name}={self._of_setting(setting[name])}" for name in names))
        if isinstance(setting, tuple | list):
            return digest(*map(self._of_setting, setting))
        if isinstance(setting, set | frozenset):
            return digest(*sorted(map(self._of_setting, setting)))
        if isinstance(setting, np.ndarray | jax.Array):
            return self.of_array(setting)
        # A function here is a rule for a derivative or for vmap, and tracing has applied it.
        is_rule = callable(setting) or hasattr(setting, "call_wrapped")
        return "" if is_rule else _ADDRESS.sub("", repr(setting))

    def _of_inner_program(self, program: Any) -> str:
        jaxpr = getattr(program, "jaxpr", program)
        constants = [self.of_array(x) for x in getattr(program, "consts", ())]
        places = range(len(constants), len(jaxpr.constvars) + len(jaxpr.invars))
        inputs = [*constants, *map(str, places)]
        # An argument's digest changes if the program writes to it.
        return digest(*self._of_values(jaxpr, inputs, [*jaxpr.outvars, *jaxpr.invars]))


_SPLITS_ITS_KEY = ("random_split", "random_fold_in", "random_gamma")


class Fingerprint(NamedTuple):
    """By scheduler and metric, a digest of all that the user's own code computes.

    It `is_blind` if some of that is outside the trace, as in a Python callback.
    """

    digests: dict[str, dict[str, str]]
    is_blind: bool = False


class Inspection(NamedTuple):
    """The `experiment` now has its revision. A trial holds about `width` numbers at once.

    The last two fields are those of an `Effort`.
    """

    experiment: Experiment
    width: int
    fingerprint: Fingerprint
    is_open_ended: bool
    calls_back: bool = False


def inspect(experiment: Experiment, points: Points) -> Inspection:
    stated = experiment.static.get(str(experiment.study.width))
    if experiment.revision is None and stated is not None:
        searches = bool(experiment.static.get("is_open_ended"))  # which spares a trace at full size
        return Inspection(experiment, max(int(stated), 1), Fingerprint({}), searches)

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
    _refuse_split_fast_keys(program)
    effort = effort_of(program.jaxpr, trials_at=Streams._fields.index("trials"))
    width, fingerprint = max(int(stated or effort.width), 1), Fingerprint(own, is_blind)
    return Inspection(experiment, width, fingerprint, effort.is_open_ended, effort.calls_back)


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


def _refuse_split_fast_keys(program: Any) -> None:
    for equation in _equations(program.jaxpr):
        fast = any("fry4" in str(getattr(x.aval, "dtype", "")) for x in equation.invars)
        fast &= SAFE_FOLD not in str(equation.source_info.name_stack)
        if fast and equation.primitive.name in _SPLITS_ITS_KEY:
            raise ValueError("a key from streams.fast_key cannot be split; use streams.key")


def _equations(program: Any) -> Iterator[Any]:
    yield from program.eqns
    for inner in core.subjaxprs(program):
        yield from _equations(inner)
