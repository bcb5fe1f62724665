"""Enforce the package's shape annotations while it is under test."""

import functools
import re
import sys

import jaxtyping
from beartype import BeartypeConf, beartype

_jaxtyped = jaxtyping.jaxtyped(typechecker=beartype(conf=BeartypeConf(is_pep484_tower=True)))


@functools.cache
def _has_shapes(module, annotations):
    """A postponed annotation is text, so its names are looked up."""
    names = vars(sys.modules[module])
    meanings = (str(names.get(word)) for word in re.findall(r"\b[A-Z]\w+", annotations))
    return "jaxtyping" in annotations or any("jaxtyping" in meaning for meaning in meanings)


def _if_it_has_shapes(function):
    # JAX builds result classes from placeholders, so their constructors cannot be checked.
    if isinstance(function, type):
        return function
    shaped = _has_shapes(function.__module__, str(function.__annotations__))
    return _jaxtyped(function) if shaped else function


def enforce_in(packages):
    # The hook wraps every inner function each time it is defined, which would slow tracing.
    jaxtyping.jaxtyped = lambda typechecker: _if_it_has_shapes
    jaxtyping.install_import_hook(packages, None)
