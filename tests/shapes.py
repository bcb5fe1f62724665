"""Enforce the package's shape annotations while it is under test."""

import jaxtyping
from beartype import BeartypeConf, beartype

_jaxtyped = jaxtyping.jaxtyped(typechecker=beartype(conf=BeartypeConf(is_pep484_tower=True)))


def _if_it_has_shapes(function):
    # JAX builds result classes from placeholders, so their constructors cannot be checked.
    if isinstance(function, type) or "jaxtyping" not in str(function.__annotations__):
        return function
    return _jaxtyped(function)


def enforce_in(packages):
    # The hook wraps every inner function each time it is defined, which would slow tracing.
    jaxtyping.jaxtyped = lambda typechecker: _if_it_has_shapes
    jaxtyping.install_import_hook(packages, None)
