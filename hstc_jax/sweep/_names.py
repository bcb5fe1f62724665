"""The study and the schedulers that a scenario names: ours, or those in the user's own code."""

import hashlib
import os
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hstc_jax._core.text import unknown
from hstc_jax.sweep._errors import user_errors
from hstc_jax.sweep._study import BuiltIn, Study, takes_schedulers
from hstc_jax.sweep.studies import STUDIES


class Own(NamedTuple):
    """`digest` is that of the file that it came from, if any."""

    thing: Any
    digest: str | None = None


class Code(dict[str, Own]):
    """No TOML or JSON can make one of these, so no stored text can bring code with it."""


def load_code(file: str | os.PathLike[str]) -> Code:
    """Run a Python file, and take its studies and functions. It can import its neighbours."""
    path = Path(file)
    source = path.read_bytes()
    digest = hashlib.sha256(source).hexdigest()
    module = types.ModuleType(f"_hstc_code_{digest[:16]}")
    module.__file__ = str(path)
    try:
        program = compile(source, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        raise ValueError(f"{path} is not valid Python: {error}") from None
    sys.modules[module.__name__] = module  # dataclasses look their module up
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        with user_errors(f"loading {path}"):
            exec(program, vars(module))
    finally:
        sys.path.remove(folder)
    return Code(
        (name, Own(thing, digest))
        for name, thing in vars(module).items()
        if not name.startswith("_") and (callable(thing) or isinstance(thing, Study))
    )


def _unknown(kind: str, name: Any, known: list[str], code: Code) -> ValueError:
    error = unknown(kind, str(name), known)
    if code or "did you mean" in str(error):
        return error
    return ValueError(f"{error}, or give the file that holds your own with --code (code=)")


def find_study(given: Any, code: Code) -> Study:
    if isinstance(given, Study):
        return given
    studies = STUDIES | {name: x.thing for name, x in code.items() if isinstance(x.thing, Study)}
    if isinstance(given, str) and given in studies:
        return studies[given]
    if callable(given) or (isinstance(given, str) and given in code):
        name = getattr(given, "__name__", given)
        raise ValueError(f"study must be a Study, not a function; use sweep.Study({name})")
    raise _unknown("study", given, list(studies), code)


def is_ours(study: Study) -> bool:
    return isinstance(study, BuiltIn)


def check_own(name: Any, function: Any, study: Study) -> None:
    if not isinstance(name, str) or not name or not callable(function):
        raise ValueError(f"schedulers must map names to functions, but has {name!r}: {function!r}")
    if name in study.schedulers:
        raise ValueError(f"{name!r} is a built-in scheduler; give yours another name")
    if not takes_schedulers(study):
        raise ValueError(f"the study cannot run {name!r}: its trial has no argument schedulers")


def find_schedulers(given: Any, study: Study, code: Code) -> tuple[tuple[str, ...], Code]:
    """The names in order, and `code` with the functions that were listed in place of names."""
    if given is None:
        default = study.default_schedulers
        return tuple(study.schedulers if default is None else default), code
    if not isinstance(given, list | tuple | Mapping):
        raise ValueError(
            f'schedulers must be a list, such as ["{next(iter(study.schedulers), "a")}"]'
        )
    names: list[str] = []
    for entry in [given] if isinstance(given, Mapping) else given:
        if callable(entry):
            name = getattr(entry, "__name__", "")
            if not name.isidentifier():
                raise ValueError('a scheduler without a name is listed as {"name": function}')
            entry = {name: entry}
        if isinstance(entry, Mapping):
            for name, function in entry.items():
                check_own(name, function, study)
                code = Code(code | {name: Own(function)})
            names += entry
        else:
            names.append(_known(entry, study, code))
    if len(set(names)) < len(names):
        raise ValueError("schedulers lists a name twice")
    return tuple(names), code


def _known(name: Any, study: Study, code: Code) -> str:
    if isinstance(name, str) and not takes_schedulers(study):
        return name  # one that the trial returns, which shows when it is traced
    functions = {key: own.thing for key, own in code.items() if callable(own.thing)}
    if not isinstance(name, str) or name not in {*study.schedulers, *functions}:
        raise _unknown("scheduler", name, [*study.schedulers, *functions], code)
    function = functions.get(name)
    imported = str(getattr(function, "__module__", "")).startswith("hstc_jax.")
    if function is not None and function is not study.schedulers.get(name) and not imported:
        check_own(name, function, study)
    return name
