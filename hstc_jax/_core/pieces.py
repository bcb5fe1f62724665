"""The steps of a long computation, compiled apart so that an edit keeps those it leaves alone."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from hstc_jax._core.arguments import is_traced
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import materialised

Result = TypeVar("Result")
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # XLA would use half of AVX-512's


def piece(function: Callable[..., Result]) -> Callable[..., Result]:
    """A program of its own on plain arrays, and `materialised` in a trace. Keywords are static."""

    @functools.cache
    def program(names: tuple[str, ...], is_for_cpu: bool) -> Any:
        options = _WIDE_VECTORS if is_for_cpu else None
        return jax.jit(function, static_argnames=names, compiler_options=options)

    def called(*given: Any, **static: Any) -> Result:
        if is_traced(given):
            return materialised(functools.partial(function, **static), *given)
        return program(tuple(static), on_cpu())(*given, **static)

    return called
