"""The named arrays in a file of structs, records or cells, whatever its format."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import NoneType
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hstc_jax.tables._headers import canonical, kind_of
from hstc_jax.tables._numbers import ABSENT
from hstc_jax.tables._rows import check_counts

_NUMERAL = re.compile(r"[-+]?(\d[\d.eE+-]*|NaN|Infinity)")
_TUPLE = r"\(.*, .*\)"  # how pandas writes an index of several levels as a key
_NO_NAME = re.compile(rf"-?[\d.]+|\d{{4}}-\d\d-\d\d.*|{_TUPLE}")  # a number, a time or a tuple
_LEVEL = re.compile(r"""'([^']*)'|"([^"]*)"|(?<!\w)(-?[\d.]+)""")

Path = tuple[str, ...]


@dataclass(frozen=True)
class Unreadable:
    """It is an error only if it is needed. The `reason` follows its name."""

    reason: str
    shape: ClassVar[tuple[int, ...]] = ()
    ndim: ClassVar[int] = 0
    size: ClassVar[int] = 0


class Labelled(np.ndarray):
    """An array with what its file says about it, which no copy or view keeps.

    Attributes:
        dims: the names of its axes.
        unit: the unit of its values.
        table: where it is a column of records, the path of those.
        rows: where those are listed within other records, its rows' places in each outer table.
    """

    dims: Sequence[str] = ()
    unit: str = ""
    table: Path | None = None
    rows: Mapping[Path | None, np.ndarray] = {}

    @classmethod
    def of(cls, values: Any, **labels: Any) -> "Labelled":
        array = np.asarray(values).view(cls)
        vars(array).update(getattr(values, "__dict__", {}), **labels)
        return array


Variables = dict[str, np.ndarray | Unreadable]


def variables_in(document: Any, stem: str) -> Variables:
    """Each has no axis of length 1, and its own name, or its whole path if others share that.

    A lone array is called by the file's `stem`.
    """
    found, cells = [], 0
    for path, value in _flattened(document, ()):
        found.append((tuple(filter(None, path)) or (stem,), value))
        cells += value.size * (getattr(value, "table", None) is not None)
        check_counts(columns=len(found), values=cells)
    uses = Counter(path[-1] for path, _ in found)
    names = [path[-1] if uses[path[-1]] == 1 else ".".join(path) for path, _ in found]
    if len({*names}) < len(names):
        raise ValueError("two of its fields have the same name")
    return {name: value for name, (_, value) in zip(names, found, strict=True)}


def beside(variables: Variables, name: str, slot: str | None = None) -> Variables:
    """If this is a column of records within records, outer fields repeat for each of its rows.

    A `slot` whose list is empty counts in the means, so it gets a row with an absent user.
    """
    main, slots = variables[name], variables.get(slot or "")
    rows = getattr(main, "rows", {})
    tables = {key: x for key, x in variables.items() if isinstance(x, Labelled)}
    found = {key: x[rows[x.table]] for key, x in tables.items() if x.table in rows}
    if isinstance(slots, Labelled) and slots.table in rows and main.ndim:
        labels, owner = pd.Series(texts(slots)), rows[slots.table]
        idle = np.flatnonzero(~(labels.isin(labels[owner]) | labels.duplicated()))
        found |= {key: x for key, x in tables.items() if x.rows is rows}
        at, fill = np.searchsorted(owner, idle), dict[Any, Any]({name: ABSENT, slot: slots[idle]})
        found = {key: np.insert(x, at, fill.get(key, x[:1]), 0) for key, x in found.items()}
    return variables | found


def texts(values: np.ndarray) -> np.ndarray:
    """As a CSV would have them, with no ".0" on a whole number and nothing for NaN."""
    if (values := np.asarray(values)).dtype == object:
        return np.array([*map(text_of, values.ravel())], object).reshape(values.shape)
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace").astype(object)
    cells = values.astype(str).astype(object)
    if values.dtype.kind == "f":
        whole = (np.abs(values) < np.float64(2**62)) & (values == np.rint(values))
        cells[whole], cells[np.isnan(values)] = values[whole].astype(np.int64).astype(str), ""
    return cells


def text_of(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float | np.floating | bytes):
        return texts(np.array([value]))[0]
    return str(value)


def _flattened(value: Any, path: Path) -> Iterator[tuple[Path, Labelled | Unreadable]]:
    check_counts(depth=len(path))
    value = _as_table(value, is_whole_file=not path)
    if isinstance(value, pd.DataFrame):
        yield from _columns_of(value, path, {}, ())
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _flattened(inner, (*path, name))
    else:
        yield path, _array(value)


def _as_table(value: Any, *, is_whole_file: bool = False) -> Any:
    """Records, rows under a header, and the layouts of `to_json`. Anything else is left alone."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if isinstance(value, list) and dict in map(type, value):
        return _of_records(value)
    if not isinstance(value, dict):
        return _of_rows(value[0], value[1:]) if _has_header(value) else value
    match value:
        case {"schema": _, "data": records} if len(value) == 2:
            return _as_table(records)
        case {"columns": list(header), "data": list(rows), **more} if more.keys() <= {"index"}:
            return _indexed(_of_rows(header, rows), more.get("index"))
        case {"name": name, "index": list(index), "data": list(cells)} if len(value) == 3:
            return _indexed(_of_rows([name or ""], [[x] for x in cells]), index)
    outer, parts = list(value), list(value.values())
    if {*map(type, parts)} == {dict} and {*map(type, parts[0].values())} <= {str, bool, NoneType}:
        inner = list(parts[0])
        is_regular = all(list(part) == inner for part in parts)
        if is_regular and _are_rows(inner, outer * is_whole_file):
            columns = {name: list(part.values()) for name, part in value.items()}
            return _indexed(pd.DataFrame(columns, dtype=object), inner)
        if is_regular and _are_rows(outer, inner * is_whole_file):
            return _indexed(_of_records(parts), outer)
    return _as_table(parts) if outer == [*map(str, range(len(outer)))] else value


def _are_rows(keys: list[str], columns: list[str]) -> bool:
    """Whether they are a DataFrame's index. Names are so only beside a column of SNRs."""
    return bool(keys) and (all(map(_NO_NAME.fullmatch, keys[:100])) or _has_snr(columns))


def _has_snr(columns: Sequence[str]) -> bool:
    return any(canonical(x).removesuffix("db") in ("snr", "meansnr") for x in columns[:100])


def _indexed(frame: pd.DataFrame, index: Any) -> pd.DataFrame:
    """JSON keeps no name for an index. A level of names is the user.

    One beside it is the slot, and so is a lone one whose rows repeat it.
    """
    if not isinstance(index, list) or not 0 < len(index) == len(frame):
        return frame
    if isinstance(index[0], str) and re.fullmatch(_TUPLE, index[0]):
        index = [[*map("".join, _LEVEL.findall(str(key)))] for key in index]
    # A lone level may only number the rows, and must not pass for a user's SNRs.
    may_matter = _has_snr(frame.columns) and index != [*map(str, range(len(index)))]
    if not (isinstance(index[0], list) or may_matter):
        return frame
    index = index if isinstance(index[0], list) else [[key] for key in index]
    names = ["slot" if _NO_NAME.fullmatch(str(level)) else "user" for level in index[0]]
    taken = {*map(kind_of, frame), *map(canonical, frame)}
    is_slot = names == ["slot"] and any(a == b for a, b in itertools.pairwise(index))
    if not (is_slot or sorted(names) in (["user"], ["slot", "user"])) or taken & {*names}:
        names = [f"index_{level}" for level in range(1, len(names) + 1)]
    return pd.concat([_of_rows(names, index), frame], axis=1)


def _has_header(rows: Any) -> bool:
    if not isinstance(rows, list) or len(rows) < 2 or {*map(type, rows)} != {list} or not rows[0]:
        return False
    return all(isinstance(x, str) and not _NUMERAL.fullmatch(x) for x in map(_single, rows[0]))


def _of_rows(header: list[Any], rows: list[Any]) -> pd.DataFrame:
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header):
            raise ValueError(f"row {number} does not have a cell for each of {len(header)} columns")
    return pd.DataFrame(rows, columns=[text_of(_single(x)) for x in header], dtype=object)


def _of_records(records: list[Any]) -> pd.DataFrame:
    for number, record in enumerate(records, 1):
        if record is not None and not isinstance(record, dict):
            raise ValueError(f"record {number} is not an object, as the others are")
    names = list(dict.fromkeys(itertools.chain.from_iterable(filter(None, records))))
    check_counts(columns=len(names), values=len(names) * len(records))
    return pd.DataFrame([record or {} for record in records], columns=names, dtype=object)


def _columns_of(
    frame: pd.DataFrame, table: Path, rows: dict[Path, np.ndarray], within: Path
) -> Iterator[tuple[Path, Labelled | Unreadable]]:
    """A nested field is called `outer.inner`, and records in a list are a table of their own."""
    check_counts(depth=len(table) + len(within))
    for name, column in frame.items():
        cells, field = column.to_numpy(na_value=None).tolist(), (*within, name)
        kinds, path = {*map(type, cells)}, (*table, ".".join(filter(None, field)))
        if list in kinds and any(dict in map(type, x) for x in cells if isinstance(x, list)):
            lists = [x if isinstance(x, list) else [x] * (x is not None) for x in cells]
            owner = np.repeat(np.arange(len(lists)), [*map(len, lists)])
            outer = {key: x[owner] for key, x in rows.items()} | {table: owner}
            records = [_record(x) for items in lists for x in items]
            prefix = field * _has_snr(frame.columns)  # an inner rate is then not the target
            yield from _columns_of(_of_records(records), path, outer, prefix)
        elif dict in kinds:
            yield from _columns_of(_of_records([*map(_record, cells)]), table, rows, field)
        else:
            yield path, _array(cells, table=table if len(cells) > 1 else None, rows=rows)


def _record(cell: Any) -> dict[str, Any] | None:
    """A plain value among records is their field of no name."""
    return cell if cell is None or isinstance(cell, dict) else {"": cell}


def _single(value: Any) -> Any:
    """MATLAB has no scalars, but only arrays of one value or of none."""
    if isinstance(value, np.ndarray):
        return value.squeeze() if value.size > 1 else next(value.flat, None)
    return value


def _array(value: Any, **labels: Any) -> Labelled | Unreadable:
    """Lists of unequal lengths are padded with blanks."""
    if isinstance(value, list):
        items = [*map(_single, value)]
        kinds = {*map(type, items)}
        if Unreadable in kinds:
            return next(x for x in items if isinstance(x, Unreadable))
        value = _padded(items) if kinds & {list, np.ndarray} else np.array(items, object)
    if isinstance(value, Unreadable):
        return value
    array = Labelled.of("" if value is None else value, **labels)
    if array.dtype.kind == "c" and array.ndim > 1:  # a lone slot or user must not shift the axes
        return array
    dims = [name for name, size in zip(array.dims, array.shape, strict=False) if size != 1]
    return Labelled.of(array.squeeze(), **vars(array) | {"dims": dims})


def _padded(items: list[Any]) -> np.ndarray | Unreadable:
    rows = [x if isinstance(x, list | np.ndarray) else [x] for x in items]
    check_counts(values=len(rows) * (width := max(map(len, rows))))
    matrix = np.full((len(rows), width), None)
    for place, row in enumerate(rows):
        cells = [*map(_single, row)]
        if {*map(type, cells)} & {list, dict, np.ndarray, Unreadable}:
            return Unreadable("has more than two axes; save a matrix of slots by users")
        matrix[place, : len(row)] = cells
    return matrix
