"""Count the kernels, the loops and the bytes written in the text of a compiled program."""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.S | re.M)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)$", re.M)
_ARRAY = re.compile(r"\b[a-z]+(\d*)\[([\d,]*)\]")
_NO_WORK = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "partition-id")


class Counts(NamedTuple):
    """`kernels` and `loops` are those in the text, and the loops are the data-dependent ones.

    Each of those takes one turn in `written`, and `in_loops` is that turn's part of it.
    """

    kernels: int = 0
    loops: int = 0
    written: int = 0
    in_loops: int = 0


def _total(parts: list[Counts]) -> Counts:
    return Counts(*map(sum, zip(*parts, strict=True))) if parts else Counts()


def _bytes(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in _ARRAY.findall(shapes)
    )


def counts_of(text: str) -> Counts:
    found = _COMPUTATION.findall(text)
    lines = {name: _INSTRUCTION.findall(body) for _, name, body in found}

    def spared(computation: str) -> int:
        """An update in place writes its slice, and not the whole array."""
        sizes = {name: _bytes(shape) for name, shape, _, _ in lines[computation]}
        return sum(
            sizes[name] - sizes[re.findall(r"%([\w.-]+)", rest)[1]]
            for name, _, operation, rest in lines[computation]
            if operation == "dynamic-update-slice"
        )

    def of_instruction(shape: str, operation: str, rest: str) -> Counts:
        called = [x for x in re.findall(r"%([\w.-]+)", rest) if x in lines]
        if operation == "while":
            turn, known = _total([*map(of, called)]), re.search(r'trip_count":\{"n":"(\d+)', rest)
            if known is None:
                return turn._replace(loops=turn.loops + 1, in_loops=turn.written)
            turns = int(known[1])
            return turn._replace(written=turns * turn.written, in_loops=turns * turn.in_loops)
        if operation in ("conditional", "call"):
            return max(map(of, called), key=lambda branch: branch.written)
        if operation in _NO_WORK or "AllocateBuffer" in rest:
            return Counts()
        return Counts(kernels=1, written=_bytes(shape) - sum(map(spared, called)))

    def of(computation: str) -> Counts:
        return _total([of_instruction(*line[1:]) for line in lines[computation]])

    return of(next(name for entry, name, _ in found if entry))
