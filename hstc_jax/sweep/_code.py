"""Users' own studies and schedulers by name, and the file that they may come from."""

import hashlib
import os
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple

from hstc_jax.sweep._blame import blaming_users_code
from hstc_jax.sweep._study import Study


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
        with blaming_users_code(f"loading {path}"):
            exec(program, vars(module))
    finally:
        sys.path.remove(folder)
    return Code(
        (name, Own(thing, digest))
        for name, thing in vars(module).items()
        if not name.startswith("_") and (callable(thing) or isinstance(thing, Study))
    )
