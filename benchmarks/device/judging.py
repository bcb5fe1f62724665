"""Compute on the device and on the CPU, and judge an answer against an oracle's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hstc_jax._core.platform import on_cpu

TOLERANCE = 1e-4  # the accuracy that the manual states for float32
SIGMAS = 4.5


def answer(function: Callable[..., Any], *arguments: Any, tolerance: float = TOLERANCE) -> Any:
    """`function` of NumPy arrays under `jit`, on the device. The CPU must give the same.

    Rounding can turn a choice, so one entry in a hundred may differ.
    """
    found = jax.device_get(jax.jit(function)(*arguments))
    if on_cpu():
        return found
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.device_get(jax.jit(function)(*arguments))
    for (path, own), other in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        differs = np.mean(~np.isclose(own, other, tolerance, 0, equal_nan=True))
        if differs > 0.01:
            name = jax.tree_util.keystr(path)
            raise AssertionError(f"{differs:.0%} of the answer{name} differs from the CPU's")
    return found


def close(found: Any, expected: Any, tolerance: float = TOLERANCE) -> str:
    found, expected = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
    errors = np.abs(found - expected) / np.where(expected == 0, 1, np.abs(expected))
    worst = np.unravel_index(errors.argmax(), errors.shape)  # a NaN, if there is one
    if not errors[worst] <= tolerance:
        raise AssertionError(f"it gives {found[worst]:.7g}, and the oracle {expected[worst]:.7g}")
    return f"within {errors[worst]:.0e} of the oracle" if errors[worst] else "equal to the oracle"


def within_noise(found: Any, expected: Any, stderr: Any) -> str:
    sigmas = np.max(np.abs(np.asarray(found, float) - expected) / stderr)
    if not sigmas <= SIGMAS:
        raise AssertionError(
            f"it gives {found}, and the oracle {expected}: {sigmas:.1f} standard errors apart"
        )
    return f"within {sigmas:.1f} standard errors of the oracle"


def near_the_best(found: Any, best: Any, share: float) -> str:
    """A heuristic never beats enumeration, and is within this `share` of it on average.

    Larger is better, so costs are given with a minus sign.
    """
    shortfall = (np.asarray(best, float) - found) / np.abs(best).mean()
    if not (shortfall.min() >= -TOLERANCE and shortfall.mean() <= share):
        raise AssertionError(
            f"it falls short of enumeration by {shortfall.mean():.2%} on average, and by "
            f"{shortfall.min():.2%} at least"
        )
    return f"{max(shortfall.mean(), 0):.2%} short of enumeration"


def require(holds: Any, fault: str) -> None:
    if not np.all(holds):
        raise AssertionError(fault)
