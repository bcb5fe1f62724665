"""A digest of a function that changes when its results could, so that no stale work is reused.

It takes in the bytecode, the data that the function reads, and the functions and objects of the
same module that it uses. What it writes to is left out, because that is how it keeps a log.
"""

import contextlib
import dis
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hstc_jax.sweep._blame import is_of_a_library

_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_SUBSCR", "STORE_ATTR")
_MUTATORS = ("append", "extend", "setdefault", "update")

Home = dict[str, Any] | None
Seen = dict[int, Any]


def fingerprint(*functions: Any) -> str:
    digest = hashlib.sha256()
    for function in functions:
        for part in _parts(function, None, {}):
            digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


def _parts(thing: Any, home: Home, seen: Seen) -> Iterator[str | bytes]:
    """`home` is the globals of the module whose code counts: that of the first function met."""
    if thing is None or isinstance(thing, int | float | complex | str | bytes | np.generic):
        yield repr(thing)
    elif isinstance(thing, np.ndarray | jax.Array):
        with contextlib.suppress(TypeError, RuntimeError):  # a tracer, or held by another process
            is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(thing) if is_key else thing)
            yield from () if array.dtype.hasobject else (repr(array.shape), array.tobytes())
    elif id(thing) not in seen:
        seen[id(thing)] = thing
        if isinstance(thing, types.FunctionType) and "__wrapped__" not in vars(thing):
            yield from _function(thing, home, seen)
        else:
            for inner in _contents(thing, home):
                yield from _parts(inner, home, seen)


def _is_users(thing: Any, home: Home) -> bool:
    """Whether a function or class is of the module whose code counts."""
    if home is None:
        name = thing.__module__ if isinstance(thing, type) else thing.__globals__.get("__name__")
        return not is_of_a_library(name)
    if isinstance(thing, type):
        return thing.__module__ == home.get("__name__")
    return thing.__globals__ is home


def _contents(thing: Any, home: Home) -> list[Any]:
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, Mapping | list | tuple):
        return list(thing.items() if isinstance(thing, Mapping) else thing)
    if isinstance(thing, type):
        members = vars(thing).items() if _is_users(thing, home) else ()
        return [x for name, x in members if name == "__call__" or not name.startswith("_")]
    fields = getattr(thing, "__dict__", {})
    if callable(thing) and "__wrapped__" in fields:
        return [fields["__wrapped__"]]
    if isinstance(thing, types.SimpleNamespace) or _is_users(type(thing), home):
        return [fields, type(thing)]
    return jax.tree.leaves(thing) if jax.tree_util.is_tree_node(type(thing)) else []


def _steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _steps(constant)


def _written_to(steps: list[dis.Instruction]) -> set[Any]:
    """In `log.append(x)` or `log[k] = x`, the write begins where the variable's name does."""

    def place(step: dis.Instruction) -> Any:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    writes = {place(x) for x in steps if x.opname in _STORES or x.argval in _MUTATORS}
    return {
        x.argval for x in steps if x.opname.endswith(("GLOBAL", "DEREF")) and place(x) in writes
    }


def _function(function: Any, home: Home, seen: Seen) -> Iterator[str | bytes]:
    if not _is_users(function, home):
        yield function.__name__
        return
    steps = list(_steps(function.__code__))
    for name, value in ((step.opname, step.argval) for step in steps):
        value = sorted(map(repr, value)) if isinstance(value, frozenset) else value
        yield name if isinstance(value, types.CodeType) else f"{name} {value!r}"
    names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    used = {name: function.__globals__.get(name) for name in names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            used[name] = cell.cell_contents
    written = _written_to(steps)
    read = [value for name, value in used.items() if name not in written]
    yield from _parts(
        [function.__defaults__, function.__kwdefaults__, read], function.__globals__, seen
    )
