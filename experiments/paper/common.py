"""What the experiments share: their settings, their clock and their verdicts."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax

MEAN_SNR = 20.0
MAX_MEAN_SNR = 200.0
RATE_LABEL = "Target rate $R$ (bit/s/Hz)"
SUM_RATE_LABEL = "Sum rate (bit/s/Hz)"
TIME_LABEL = "Time for one draw (s)"


@dataclass(frozen=True)
class Run:
    folder: Path
    quick: bool

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full


class Claim(NamedTuple):
    """`expected` is the verdict that the manual gives. A `timed` claim rests on a clock."""

    statement: str
    measured: str
    holds: bool
    expected: bool = True
    timed: bool = False


_compiled: dict[Any, Any] = {}


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a JAX function and its run time, with compilation left out."""
    key = (function, *map(jax.typeof, arguments))
    if key not in _compiled:
        _compiled[key] = jax.jit(function).lower(*arguments).compile()
    compiled = _compiled[key]
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 0.2:
        began = time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)
