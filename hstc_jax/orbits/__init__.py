"""Reading and following satellites. Programs use these through `files`."""

from typing import TYPE_CHECKING

from hstc_jax._core.lazy import on_first_use
from hstc_jax.orbits._coverage import Coverage
from hstc_jax.orbits._reading import Orbits, read_orbits

if TYPE_CHECKING:
    from hstc_jax.orbits._following import follow

__all__ = ["Coverage", "Orbits", "follow", "read_orbits"]

__getattr__, __dir__ = on_first_use(__name__, {"_following": ["follow"]})
