"""A package face that loads its modules on first use, so that bad input is refused before JAX."""

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def on_first_use(
    package: str, modules: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`, given the names that each of its modules holds."""
    homes = {name: module for module, names in modules.items() for name in names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = homes[name] if homes[name][0] == "." else f".{homes[name]}"
        return getattr(importlib.import_module(home, package), name)

    return find, lambda: sorted({*vars(sys.modules[package]), *homes})
