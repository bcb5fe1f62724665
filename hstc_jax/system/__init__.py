"""One model whose assumptions can be combined: `Users`, a `Relay` and a link make a `System`.

A system is a pytree, so it passes through `jit`, `vmap` and `grad`. Its arrays broadcast against
each other, with the users on the last axis of those that have them. A bad value raises
`ValueError`, or if it is traced gives NaN in its batch element.
"""

from hstc_jax._model.amplifying import AmplifyForward
from hstc_jax._model.interference import Interference
from hstc_jax._model.links import DecodeForward
from hstc_jax._model.parts import Relay, Users
from hstc_jax._model.sampling import Fades
from hstc_jax._model.slots import Decoded
from hstc_jax.system._system import BestPath, System

__all__ = [
    "AmplifyForward",
    "BestPath",
    "DecodeForward",
    "Decoded",
    "Fades",
    "Interference",
    "Relay",
    "System",
    "Users",
]
