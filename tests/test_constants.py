"""XLA works on constants as it compiles, one number at a time. None may be as large as a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Literal, jaxprs_in_params

from tests import calls

BATCH = 4099
_SLOW_TO_FOLD = ("reduce_", "cum", "arg", "sort")


def folded(program, constant):
    """Reductions of a batch of constants, and which results are `constant`, given which inputs."""
    known = dict(zip(program.invars, constant, strict=True))
    found = []

    def is_constant(x):
        return isinstance(x, Literal) or known.get(x, True)

    for equation in program.eqns:
        name, given = equation.primitive.name, [*map(is_constant, equation.invars)]
        results = [all(given) and name != "optimization_barrier"] * len(equation.outvars)
        sizes = [size for x in equation.invars for size in x.aval.shape]
        if all(given) and name.startswith(_SLOW_TO_FOLD) and BATCH in sizes:
            found.append(f"{name} of {equation.invars[0].aval}")
        for inner in jaxprs_in_params(equation.params):
            is_call = name in ("jit", "custom_jvp_call", "custom_vjp_call", "remat2")
            more, outputs = folded(inner, given if is_call else [False] * len(inner.invars))
            found, results = found + more, outputs if is_call else results
        known |= zip(equation.outvars, results, strict=True)
    return found, [*map(is_constant, program.outvars)]


def folded_in(function, argument):
    return folded(jax.make_jaxpr(function)(argument).jaxpr, [False])[0]


def test_the_check_sees_a_fault():
    def summed(x, weights):
        return x + jax.jit(jnp.cumsum)(jnp.broadcast_to(weights, x.shape))

    x = np.ones(BATCH, np.float32)
    assert folded_in(lambda x: summed(x, 1.0), x)
    assert not folded_in(lambda x: summed(x, x[0]), x)


@pytest.mark.parametrize("name", calls.cases(["sic.power_split"], calls.NOT_BROADCAST))
def test_no_argument_makes_a_batch_of_the_constant_others(name):
    arguments = calls.arguments_of(name)
    for key, value in arguments.items():
        others = {other: x[0] for other, x in arguments.items()}
        batch = jax.ShapeDtypeStruct((BATCH, *value.shape[1:]), value.dtype)
        assert folded_in(lambda x: calls.leaves_of(name)(others | {key: x}), batch) == []  # noqa: B023
