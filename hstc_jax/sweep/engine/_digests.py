"""Digests of a traced program: of what it computes, and not of how it was written.

A value's digest is made from its operation and the digests of its operands. So names, the order of
independent steps and unused steps do not count, and every constant does.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_LABELS = ("name", "debug_info")


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


class Digester:
    """`is_blind` once a value came from something that a trace does not show, as a callback is."""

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
