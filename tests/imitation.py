"""Accelerators imitated on the CPU: the branches that we take there, and their arithmetic."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax._src.interpreters import mlir

from hstc_jax._core import platform

# The largest float32 errors in units in the last place, from JAX's "Numerical accuracy" page.
# Each later TPU is better than v5e in every column, and so are NVIDIA's GPUs.
V5E = {
    lax.log_p: 4031,
    lax.log1p_p: 4034,
    lax.expm1_p: 1772,
    lax.exp_p: 116,
    lax.exp2_p: 142,
    lax.logistic_p: 243,
    lax.erf_inv_p: 427,
    lax.div_p: 198,  # the page lists the reciprocal
    lax.integer_pow_p: 198,
    lax.pow_p: 4031,  # not listed; taken to go through log
    lax.sqrt_p: 3,
    lax.rsqrt_p: 3,
    lax.sin_p: 4,
    lax.cos_p: 4,
    lax.atan2_p: 4,
}

# These keep what is traced and compiled in an imitation apart in JAX's caches.
_PLATFORM, _ARITHMETIC = jax.make_user_context(None), jax.make_user_context(None)


@contextlib.contextmanager
def pretending_to_be(backend):
    with _PLATFORM(backend), mock.patch.object(jax, "default_backend", return_value=backend):
        yield


@contextlib.contextmanager
def as_on_a_gpu():
    """Even where a sweep is given CPU `devices`."""
    with pretending_to_be("gpu"), mock.patch.object(platform, "platform", return_value="gpu"):
        yield


def _shifted(exact, ulps, sign):
    """Off by the whole of `ulps`: always one way, or with `sign` 0 either way as the bits fall."""
    if exact.dtype == jnp.complex64:
        return lax.complex(*(_shifted(part, ulps, sign) for part in (exact.real, exact.imag)))
    bits = lax.bitcast_convert_type(exact, jnp.int32)
    way = sign or 1 - 2 * (lax.population_count(bits) & 1)
    moved = lax.bitcast_convert_type(bits + way * ulps, jnp.float32)
    return jnp.where((jnp.abs(exact) > 1e-37) & (jnp.abs(exact) < 1e38), moved, exact)


def _lower_inexactly(exact_rule, ulps, sign, context, *operands, **options):
    results = exact_rule(context, *operands, **options)
    if context.avals_out[0].dtype not in (jnp.float32, jnp.complex64) or options.get("y", -1) >= 0:
        return results
    shift = mlir.lower_fun(lambda x: _shifted(x, ulps, sign), multiple_results=False)
    return shift(
        context.replace(primitive=None, avals_in=context.avals_out, tokens_out=None), *results
    )


@contextlib.contextmanager
def inexact_arithmetic(errors, sign=0):
    lowerings = mlir._platform_specific_lowerings["cpu"]
    with _ARITHMETIC((sign, *errors.items())), mock.patch.dict(lowerings) as rules:
        for primitive, ulps in errors.items():
            exact = (rules.get(primitive) or mlir._lowerings[primitive]).rule
            rule = functools.partial(_lower_inexactly, exact, ulps, sign)
            mlir.register_lowering(primitive, rule, platform="cpu")
        yield


@contextlib.contextmanager
def as_on_a_tpu(sign=0):
    with pretending_to_be("tpu"), inexact_arithmetic(V5E, sign):
        yield
