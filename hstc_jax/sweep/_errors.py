"""How a sweep reports, and ends early. A bad scenario is a plain `ValueError`.

An error in a user's code becomes one line, which shows their own line and says what JAX needs.
"""

from __future__ import annotations

import contextlib
import linecache
import logging
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# Notices are logged as warnings, which Python shows on standard error unless told otherwise.
LOG = logging.getLogger("hstc_jax.sweep")


class SweepError(RuntimeError):
    """Raised when a sweep cannot go on. What it had stored is whole."""


class Interrupted(KeyboardInterrupt):
    """Raised when Ctrl-C or SIGTERM stops a sweep. Its arguments are its attributes.

    Args:
        results: the Dataset of what was done, marked as partial.
        signal_number: the signal that arrived.
    """

    def __init__(self, results: "xr.Dataset", signal_number: int) -> None:
        super().__init__("the sweep was interrupted")
        self.results = results
        self.signal_number = signal_number


def is_out_of_memory(error: BaseException | None) -> bool:
    """XLA has no class of error for it."""
    return "RESOURCE_EXHAUSTED" in str(error)


_LIBRARIES = {"hstc_jax", "jax", "jaxlib", "jaxtyping", "numpy", "scipy", *sys.stdlib_module_names}
_STATIC = "list a parameter that sets a shape or a count of steps in static"
# By a word in the error's class or text; the first that fits.
_NEEDS = {
    "Closing over inputs to shard_map": (
        "it holds arrays that live on a mesh, but a sweep has its own; give it jax.device_get "
        "of them"
    ),
    "TracerBoolConversion": (
        "JAX cannot branch on a traced value in Python; use jnp.where, & and |, or list the "
        "parameter in static"
    ),
    "TracerArrayConversion": "JAX needs jax.numpy, not NumPy, and jnp.asarray round arrays",
    "NonConcreteBooleanIndex": "JAX needs shapes that no draw changes; mask with jnp.where",
    "TracerIntegerConversion": f"JAX needs a plain int here; {_STATIC}",
    "sets an array shape": f"JAX needs a plain int here; {_STATIC}",
    "Shapes must be": f"JAX needs plain ints for a shape; {_STATIC}",
    "slice indices must have static": f"JAX needs plain ints for a slice; {_STATIC}",
    "Slice entries must be static": f"JAX needs plain ints for a slice; {_STATIC}",
    "ConcretizationType": (
        "JAX needs a plain number here, but this one is traced; use jax.numpy in place of math, "
        f"float and int, or {_STATIC}"
    ),
}
_FLOAT_FOR_INT = ("must be a whole number", "must have integer", "integer type")


class CodeError(ValueError):
    """It names the innermost of the user's functions, so those around it pass it on."""


def _users_line(error: BaseException) -> str | None:
    frames = [
        (frame.f_code.co_filename, number)
        for frame, number in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).split(".")[0] not in _LIBRARIES
    ]
    if not frames:
        return None
    file, number = frames[-1]
    linecache.checkcache(file)
    text = linecache.getline(file, number).strip()
    return f"{Path(file).name}, line {number}" + f", `{text}`" * bool(text)


@contextlib.contextmanager
def user_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except (CodeError, SweepError):
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        if is_out_of_memory(error):
            raise SweepError(
                f"{doing} does not fit in the device's memory ({first_line}); "
                "make the system smaller, or use a device with more memory"
            ) from None
        line = _users_line(error)
        said = f"{type(error).__name__}: {first_line}"
        need = next((need for sign, need in _NEEDS.items() if sign in said), None)
        if line is None and need is None:
            raise
        if any(sign in said for sign in _FLOAT_FOR_INT):
            said += "; a parameter arrives as a float unless it is annotated int"
        raise CodeError(f"{doing} failed{f' at {line}' * bool(line)}: {need or said}") from error
