"""What a trace shows of the work in one turn of a step, before anything has run.

It is right only to a factor of ten or so. So it chooses the first block, and compares two sizes of
one program, and the clock decides the rest.
"""

import math
import weakref
from typing import Any, NamedTuple

from jax.extend import core

from hstc_jax._core.blocks import SHORT_LOOPS
from hstc_jax._core.platform import on_cpu

TURNS = "turns_of_a_step"  # the scope of the step's own loops, of which one turn is counted
_ASSUMED_TURNS = 16
# A number from one of these costs about as much as so many sums.
_COSTLY, _SUMS_EACH = ("random", "exp", "log", "pow", "sin", "cos", "tan", "erf", "sort"), 10
# Seconds for an operation and for each number in it. An accelerator's are guesses.
_ON_A_CORE, _ON_AN_ACCELERATOR = (3e-9, 1e-10), (1e-6, 2e-12)
# These have loops of their own, which a trace does not show.
_ITERATIVE = ("random_gamma", "eig", "eigh", "svd")


class Effort(NamedTuple):
    """It takes so many `seconds`, of which the `fixed_seconds` would stay with fewer trials.

    The program has so many `equations`, whose results hold so many `numbers` together. `widest` are
    those of its largest array, and `width` those of the largest that depends on the trials.

    It `is_open_ended` if a trial has a loop of any length, or `calls_back` to Python. It
    `has_fixed_loop` if one such runs once for all the trials. Each is counted as a short one.
    """

    seconds: float = 0
    fixed_seconds: float = 0
    equations: int = 0
    numbers: int = 0
    widest: int = 1
    width: int = 1
    is_open_ended: bool = False
    calls_back: bool = False
    has_fixed_loop: bool = False

    @property
    def compile_seconds(self) -> float:
        return 0.5 + self.equations / 1000


def effort_of(jaxpr: Any, trials_at: int) -> Effort:
    """The argument at this place says which trials to run."""
    trials = jaxpr.invars[trials_at]
    return _of_program(jaxpr, tuple(x is trials for x in jaxpr.invars))


_KNOWN = weakref.WeakKeyDictionary[Any, dict[Any, Effort]]()


def _of_program(jaxpr: Any, vary: tuple[bool, ...] | None) -> Effort:
    """Those of its arguments that `vary` depend on the trial. With None, everything does."""
    known, key = _KNOWN.setdefault(jaxpr, {}), (vary, on_cpu())
    if key in known:
        return known[key]
    varying = {id(x) for x, varies in zip(jaxpr.invars, vary or (), strict=False) if varies}
    each = [Effort()]
    for equation in jaxpr.eqns:
        own = None if vary is None else tuple(id(x) in varying for x in equation.invars)
        if own is None or any(own):
            varying.update(map(id, equation.outvars))
            each.append(_of_equation(equation, own))
        else:
            once = _of_equation(equation, None)
            sizes = once.seconds, once.seconds, once.equations, once.numbers, once.widest
            each.append(Effort(*sizes, has_fixed_loop=once.is_open_ended))
    known[key] = _together(each)
    return known[key]


def _of_equation(equation: Any, vary: tuple[bool, ...] | None) -> Effort:
    name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
    if not inner or name.startswith(("reduce", "scatter")):
        return _of_operation(equation)
    scope = str(equation.source_info.name_stack)
    if name in ("while", "scan") and TURNS not in scope:
        turns, vary = _turns(equation), None  # its state may come to depend on the trial
    else:
        turns = 1
    each = [_of_program(x, vary and vary[len(vary) - len(x.invars) :]) for x in inner]
    found = _together(each)
    repeated = max(each) if name == "cond" else found
    is_short = SHORT_LOOPS in scope
    stacked = _widest(equation) if name == "scan" and TURNS not in scope else 1
    return found._replace(
        numbers=found.numbers + stacked,
        widest=max(found.widest, stacked),
        width=max(found.width, stacked),
        seconds=repeated.seconds * (turns or _ASSUMED_TURNS),
        fixed_seconds=repeated.fixed_seconds * (turns or _ASSUMED_TURNS),
        is_open_ended=found.calls_back or ((found.is_open_ended or not turns) and not is_short),
        has_fixed_loop=found.has_fixed_loop and not is_short,
    )


def _together(parts: list[Effort]) -> Effort:
    columns = list(zip(*parts, strict=True))
    return Effort._make([*map(sum, columns[:4]), *map(max, columns[4:])])


def _turns(loop: Any) -> int | None:
    """None if only running it can tell."""
    if loop.primitive.name == "scan":
        return max(loop.params["length"], 1)
    test = loop.params["cond_jaxpr"].jaxpr
    if [(x.primitive.name, list(x.invars)) for x in test.eqns] != [("lt", list(test.invars[:2]))]:
        return None
    # It has the form of a `fori_loop`, whose first two values are its limits.
    low, high = (getattr(x, "val", None) for x in loop.invars[-len(test.invars) :][:2])
    if low is None or high is None or test.invars[0].aval.dtype.kind not in "iu":
        return None
    return max(int(high) - int(low), 1)


def _widest(equation: Any) -> int:
    return max((getattr(x.aval, "size", 1) for x in equation.outvars), default=1)


def _of_operation(equation: Any) -> Effort:
    name, read = equation.primitive.name, [getattr(x.aval, "size", 1) for x in equation.invars]
    widest = _widest(equation)
    if name == "dot_general":
        numbers = math.sqrt(math.prod(read) * widest)
    elif name.startswith(("dynamic_update_slice", "scatter")):  # in place
        numbers = max(read[1:])
    elif name.endswith(("slice", "gather")):
        numbers = widest
    else:
        numbers = max([widest, *read]) * (_SUMS_EACH if name.startswith(_COSTLY) else 1)
    start, each = _ON_A_CORE if on_cpu() else _ON_AN_ACCELERATOR
    # A CPU may take trials in turn, but an accelerator launches a kernel once for them all.
    fixed, calls_back = 0 if on_cpu() else start, "callback" in name
    is_open_ended = calls_back or name in _ITERATIVE
    return Effort(
        start + each * numbers, fixed, 1, widest, widest, widest, is_open_ended, calls_back
    )
