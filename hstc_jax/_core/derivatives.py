"""Where plain autodiff would give 0 without a word: supply the derivative, or refuse it.

The rules hang on a primitive, not on `jax.custom_jvp`. JAX 0.10 drops those from a `scan` that it
has differentiated once, and a second derivative then comes out wrong.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# Its operands are `count` values, which pass through, and the arguments that they depend on.
_found = Primitive("hstc_found")
_found.multiple_results = True
_found.def_impl(lambda *operands, count, model: list(operands[:count]))
_found.def_abstract_eval(lambda *operands, count, model: list(operands[:count]))
mlir.register_lowering(_found, lambda _, *operands, count, model: list(operands[:count]))


def _found_jvp(primals: Any, tangents: Any, *, count: int, model: Any) -> tuple[Any, Any]:
    # The model is taken at values that move too, which makes every higher order right.
    values, arguments = _found.bind(*primals, count=count, model=model), list(primals[count:])
    moving = {i: x for i, x in enumerate(tangents[count:]) if not isinstance(x, ad.Zero)}

    def near(moved: dict[int, Array]) -> list[Array]:
        return model(values, arguments, [moved.get(i, x) for i, x in enumerate(arguments)])

    return values, jax.jvp(near, ({i: arguments[i] for i in moving},), (moving,))[1]


def _found_vmap(operands: Any, axes: Any, *, count: int, model: Any) -> tuple[Any, Any]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    values = map(functools.partial(batching.bdim_at_front, size=size), operands[:count], axes)
    mapped = jax.vmap(model, (0, list(axes[count:]), list(axes[count:])))
    return _found.bind(*values, *operands[count:], count=count, model=mapped), [0] * count


ad.primitive_jvps[_found] = _found_jvp
batching.primitive_batchers[_found] = _found_vmap


def with_derivative_of(model: Callable[[Any, Any, Any], Any], value: Any, arguments: Any) -> Any:
    """`value`, whose slope in `arguments` is that of `model(value, arguments, moved)` in `moved`.

    Only derivatives call `model`. It must not close over traced values.
    """
    (values, layout), (leaves, structure) = map(jax.tree.flatten, (value, arguments))

    def on_leaves(values: list[Array], *given: list[Array]) -> list[Array]:
        held, moved = (jax.tree.unflatten(structure, x) for x in given)
        return jax.tree.leaves(model(jax.tree.unflatten(layout, values), held, moved))

    operands = map(jnp.asarray, (*lax.stop_gradient(values), *leaves))
    return jax.tree.unflatten(layout, _found.bind(*operands, count=len(values), model=on_leaves))


def known_value(function: Callable[..., Any], value: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, which a search has found to be `value`."""
    return with_derivative_of(lambda _, __, moved: function(*moved), value, arguments)


def known_root(residual: Any, solve: Any, root: Array, *arguments: Any) -> Array:
    """The `root` of `residual(x, *arguments)`, differentiable by the implicit function theorem.

    `solve(f, x, y)` divides y by the slope of f at x.
    """

    def newton_step(x: Array, held: Any, moved: Any) -> Array:
        return -solve(lambda x: residual(x, *held), x, residual(x, *moved))

    return with_derivative_of(newton_step, root, arguments)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def refuse_derivative(reason: str, results: Any, arguments: Any) -> Any:
    """`results`, with an error for whoever differentiates them in the `arguments`.

    Results that are only carried along, as `has_aux` does, raise nothing.
    """

    @jax.custom_vjp
    def guard(values: Any, _: Any) -> Any:
        return values

    def forward(values: Any, _: Any) -> tuple[Any, None]:
        return [leaf.value for leaf in values], None

    def backward(_: None, cotangents: Any) -> tuple[None, None]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in cotangents):
            raise TypeError(reason)
        return None, None

    guard.defvjp(forward, backward, symbolic_zeros=True)
    leaves, structure = jax.tree.flatten(results)
    guarded = iter(guard(list(filter(_is_float, leaves)), arguments))
    return jax.tree.unflatten(structure, [next(guarded) if _is_float(x) else x for x in leaves])


def first_order_only(name: str, surrogate: Array, held: Any) -> Array:
    """For a model of `with_derivative_of` whose slope is right, but not the slope of that."""
    reason = f"{name} has an estimate of its first derivative, and no second"
    return surrogate * refuse_derivative(reason, jnp.ones_like(surrogate), held)


def nan_where_nan(results: Any, arguments: Sequence[Array], ranks: Sequence[int]) -> Any:
    """`results`, of which each NaN has NaN derivatives in all the arguments of its batch element.

    `jnp.where(valid, x, nan)` has a derivative of 0, and an optimiser would take that for an
    optimum. The first `ranks[i]` axes of argument i are its batch.
    """
    floats = {i: argument for i, argument in enumerate(arguments) if _is_float(argument)}

    def nan_if_invalid(value: Array, _: Any, moved: tuple[Array, dict[int, Array]]) -> Array:
        result, floats = moved
        total, bad = jnp.zeros_like(value), jnp.isnan(value)
        for i, argument in floats.items():
            own = argument.sum(range(ranks[i], argument.ndim)).astype(value.dtype)
            axes = range(max(ranks) - ranks[i], max(ranks))
            total += lax.broadcast_in_dim(own, value.shape, axes)
        return result + jnp.where(bad, jnp.where(bad, value, 0) * total, 0)

    def marked(leaf: Array) -> Array:
        return with_derivative_of(nan_if_invalid, leaf, (leaf, floats)) if _is_float(leaf) else leaf

    return jax.tree.map(marked, results)
