"""Which axes of a pytree's arrays belong together, once `vmap`, `scan` or stacking has added some.

Those put new axes before each array's own. If the arrays had unequal ranks, broadcasting would
then line the new axes of one up with the old axes of another. So such a tree keeps its `Layout`.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

Place = tuple[str, ...]


class Entry(NamedTuple):
    """An array, the field names that lead to it, and how many of its last axes are no batch.

    That is None for an array inside a user's own object, which has no batch.
    """

    place: Place
    array: Any
    axes: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.array, "shape", ())

    def batch_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return () if self.axes is None else shape[: -self.axes or None]


class Layout(NamedTuple):
    """The place, rank and own axes of each array that a whole was made with.

    `root` leads from that whole to the part that holds this.
    """

    made: tuple[tuple[Place, int, int | None], ...]
    root: Place = ()

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> Self | None:
        """None if new axes could not be mistaken."""
        made = tuple((x.place, len(x.shape), x.axes) for x in entries)
        batch_ranks = {None if axes is None else rank - axes for _, rank, axes in made}
        return cls(made) if len(batch_ranks) > 1 or None in batch_ranks else None

    def at(self, root: Place) -> Self:
        return self._replace(root=root)

    def gained_by(self, entry: Entry) -> tuple[int, ...]:
        """The axes that it has in front of those that its place was made with."""
        for place, rank, axes in self.made:
            if (place, axes) == (self.root + entry.place, entry.axes):
                return entry.shape[: max(len(entry.shape) - rank, 0)]
        return ()

    def gained_by_all(self, entries: Iterable[Entry]) -> tuple[int, ...]:
        """Python's numbers do not count, as some libraries' `vmap` passes them over."""
        each = {self.gained_by(x) for x in entries if not isinstance(x.array, int | float)}
        return each.pop() if len(each) == 1 else ()

    def had(self, entry: Entry) -> bool:
        """Whether its place was made with its rank."""
        return (self.root + entry.place, len(entry.shape), entry.axes) in self.made

    def lined_up(self, entry: Entry, gained: tuple[int, ...]) -> tuple[int, ...]:
        """Its shape, with axes of 1 after the `gained` ones if it has those."""
        if entry.axes is None or not gained or self.gained_by(entry) != gained:
            return entry.shape
        widest = max(rank - axes for _, rank, axes in self.made if axes is not None)
        own = entry.shape[len(gained) :]
        return gained + (1,) * (widest + entry.axes - len(own)) + own


def refuse_ambiguous(
    entries: Sequence[Entry], gained: tuple[int, ...], known: Layout | None
) -> None:
    """Beside arrays that were lined up, one that may have the `gained` axes or the last ones."""
    widest = max((x.batch_of(x.shape) for x in entries), key=len, default=())
    for entry in entries if math.prod(gained) > 1 else ():
        batch = entry.batch_of(entry.shape)
        is_short = batch[: len(gained)] == gained and len(batch) < len(widest)
        if is_short and not (known and known.had(entry)):
            raise ValueError(
                f"{'.'.join(entry.place)} has a batch of shape {batch}, which may be the axes "
                f"{gained} that vmap or stacking added, or the last of {len(widest)}; give it all "
                f"{len(widest)}, with a 1 where it does not vary, or set it inside the vmap"
            )
