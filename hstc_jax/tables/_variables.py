"""The named arrays in a file of structs, records or cells, whatever its format."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hstc_jax.tables._rows import check_columns, check_depth, check_values

_NUMERAL = re.compile(r"[-+]?(\d[\d.eE+-]*|NaN|Infinity)")


@dataclass(frozen=True)
class Unreadable:
    """It is an error only if it is needed. The `reason` follows its name."""

    reason: str
    shape: ClassVar[tuple[int, ...]] = ()
    ndim: ClassVar[int] = 0
    size: ClassVar[int] = 0


Variables = dict[str, np.ndarray | Unreadable]
Path = tuple[str, ...]


def variables_in(document: Any, stem: str) -> Variables:
    """Each has no axis of length 1, and its own name, or its whole path if others share that.

    A lone array is called by the file's `stem`.
    """
    found = []
    for path, value in _flattened(document, ()):
        found.append((path or (stem,), value))
        check_columns(len(found))
    uses = Counter(path[-1] for path, _ in found)
    variables = {path[-1] if uses[path[-1]] == 1 else ".".join(path): x for path, x in found}
    if len(variables) < len(found):
        raise ValueError("two of its fields have the same name")
    return variables


def texts(values: np.ndarray) -> np.ndarray:
    """As a CSV would have them, with no ".0" on a whole number and nothing for NaN."""
    if values.dtype == object:
        return np.array([_text(x) for x in values.ravel()], object).reshape(values.shape)
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace").astype(object)
    cells = values.astype(str).astype(object)
    if values.dtype.kind == "f":
        whole = (np.abs(values) < 2.0**62) & (values == np.rint(values))
        cells[whole], cells[np.isnan(values)] = values[whole].astype(np.int64).astype(str), ""
    return cells


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float | np.floating | bytes):
        return texts(np.array([value]))[0]
    return str(value)


def _flattened(value: Any, path: Path) -> Iterator[tuple[Path, np.ndarray | Unreadable]]:
    check_depth(len(path))
    value = _plain(value)
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flattened(inner, (*path, name))
    elif isinstance(value, list) and any(isinstance(x, dict) for x in value):
        for name, column in _columns_of(value, len(path)).items():
            yield (*path, name), _array(column)
    elif isinstance(value, list) and _has_header(value):
        yield from _flattened(_under_header(value[0], value[1:]), path)
    else:
        yield path, _array(value)


def _plain(value: Any) -> Any:
    """NumPy's records, and the ways in which pandas writes a table as JSON, as dicts and lists."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if not isinstance(value, dict):
        return value
    if {"columns", "data"} <= value.keys() <= {"columns", "data", "index"}:
        header, rows = value["columns"], value["data"]
        if all(isinstance(x, list) for x in (header, rows)):
            return _under_header(header, rows)
    if value.keys() == {"schema", "data"}:
        return value["data"]
    return list(value.values()) if list(value) == [*map(str, range(len(value)))] else value


def _has_header(rows: list[Any]) -> bool:
    if len(rows) < 2 or not all(isinstance(row, list) for row in rows) or not rows[0]:
        return False
    names = [_single(cell) for cell in rows[0]]
    return all(isinstance(name, str) and not _NUMERAL.fullmatch(name) for name in names)


def _under_header(header: list[Any], rows: list[Any]) -> list[dict[str, Any]]:
    names = [_text(_single(name)) for name in header]
    if len(set(names)) < len(names):
        raise ValueError("two of its columns have the same name")
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise ValueError(f"row {number} does not have a cell for each of {len(names)} columns")
    return [dict(zip(names, row, strict=True)) for row in rows]


def _columns_of(records: list[Any], depth: int) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict | None):
            raise ValueError(f"record {row + 1} is not an object, as the others are")
        for name, value in _fields(record or {}, "", depth + 1):
            if name not in columns:
                check_columns(len(columns) + 1)
                check_values((len(columns) + 1) * len(records))
                columns[name] = [None] * len(records)
            columns[name][row] = value
    return columns


def _fields(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """A nested field is called `outer.inner`, and records in a list are counted from 1."""
    check_depth(depth)
    for name, value in record.items():
        if isinstance(value, list) and any(isinstance(x, dict) for x in value):
            value = {str(place): x for place, x in enumerate(value, 1)}
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.", depth + 1)
        else:
            yield prefix + name, value


def _single(value: Any) -> Any:
    """MATLAB has no scalars, but only arrays of one value or of none."""
    if isinstance(value, np.ndarray) and value.size <= 1:
        return value.ravel()[0] if value.size else None
    return value


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | np.ndarray)


def _array(value: Any) -> np.ndarray | Unreadable:
    """Lists of unequal lengths are padded with blanks."""
    if not isinstance(value, list):
        single = "" if value is None else value
        return value if isinstance(value, Unreadable) else np.asarray(single).squeeze()
    items = [_single(x) for x in value]
    if not any(map(_is_sequence, items)):
        unreadable = (x for x in items if isinstance(x, Unreadable))
        return next(unreadable, None) or np.array(items, object).squeeze()
    rows = [x.squeeze() if isinstance(x, np.ndarray) else x for x in items]
    rows = [x if _is_sequence(x) else [x] for x in rows]
    check_values(len(rows) * (width := max(map(len, rows))))
    matrix = np.full((len(rows), width), None)
    for place, row in enumerate(rows):
        cells = [_single(x) for x in row]
        if any(isinstance(x, list | dict | np.ndarray | Unreadable) for x in cells):
            return Unreadable("has more than two axes; save a matrix of slots by users")
        matrix[place, : len(row)] = cells
    return matrix.squeeze()
