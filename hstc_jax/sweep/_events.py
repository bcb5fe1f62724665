"""A metric that counts events within a trial."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """A metric that counts events within one trial, such as bit errors.

    The results report it as a share, with a binomial interval.

    Args:
        count: how many of the tries were events.
        out_of: the number of tries in a trial, a plain int.
        independent: whether those tries are independent. If not, the interval counts only as many
            of them as the spread between trials shows.

    Example:
        >>> import jax
        >>> from hstc_jax import sweep
        >>> def trial(key, p):
        ...     return {"errors": sweep.Events(jax.random.bernoulli(key, p, (100,)).sum(), 100)}
        >>> results = sweep.run(sweep.Scenario(study=sweep.Study(trial), parameters={"p": 0.25}))
        >>> print(f"{results.errors:.2f}")
        0.25
    """

    count: Any
    out_of: int = field(metadata={"static": True})
    independent: bool = field(default=False, metadata={"static": True})
