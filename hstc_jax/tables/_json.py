"""JSON and JSON Lines, with their numbers kept as text."""

import json
import re
from typing import Any

from hstc_jax.tables._limits import MAX_DEPTH, check_depth

_REMARK = r"(?:#|//|```).*"  # a line that begins so cannot be within a string
_START = re.compile(rf"(?:\s*+{_REMARK}+)*+" + r'\s*(\{\s*["}]|\[\s*([]{["\d-]|null|NaN))')
_GAP = re.compile(r"[\s,]*")
_SUFFIXES = (".json", ".jsonl", ".ndjson")


def begins_as_json(text: str) -> bool:
    return bool(_START.match(text))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        seen: set[str] = set()
        for name, _ in pairs:
            if name in seen:
                raise ValueError(f"a record has the field {name[:100]!r} twice")
            seen.add(name)
    return fields


def document_in(text: str, suffix: str) -> Any:
    """One value, or a list of those that follow one another. None for a table under a title."""
    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_object
    )
    text, values, at = re.sub(rf"(?m)^ *{_REMARK}", "", text), [], 0
    try:
        while (at := _GAP.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except RecursionError:
        check_depth(MAX_DEPTH + 1)
    except json.JSONDecodeError as error:
        is_title = len(values) <= 1 and not re.compile(r'\{\s*"|\[\s*[{[]').match(text, at)
        if is_title and suffix.lower() not in _SUFFIXES:
            return None
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: this JSON is damaged or cut short "
            f"({error.msg})"
        ) from None
    return values[0] if len(values) == 1 else values
