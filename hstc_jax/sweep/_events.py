"""A metric that counts events within a trial."""

from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """A `count` of events in `out_of` tries, reported as a share with a binomial interval.

    Unless the tries of a trial are `independent`, the interval counts only as many of them as the
    spread between trials shows.
    """

    count: Any
    out_of: int = field(metadata={"static": True})
    independent: bool = field(default=False, metadata={"static": True})
