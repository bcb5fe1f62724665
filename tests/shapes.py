"""The checker that enforces the package's shape annotations while it is under test."""

import inspect

from beartype import BeartypeConf, beartype


def check(function):
    # JAX builds result classes from placeholders, so their constructors cannot be checked.
    if function.__name__ == "__init__" or "jaxtyping" not in str(inspect.signature(function)):
        return function
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))
