"""What kind of file this is, by its content, and the reader that it needs."""

import functools
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from hstc_jax._core.text import decode
from hstc_jax.tables import _array_files, _workbook
from hstc_jax.tables._rows import MAX_BYTES, MAX_COLUMNS, Sheet, check_size, split
from hstc_jax.tables._variables import Variables, variables_in

# A file of one column splits the same way under each, and its commas are decimal marks.
_DELIMITERS = ";\t|,"
_SAVE = "save it as CSV, xlsx, .mat, .npy, .npz, netCDF or JSON"
_OTHERS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook; save it as .xlsx or CSV",
    rb"PAR1\x15": f"a Parquet file; {_SAVE}",
    rb"ARROW1\0|FEA1\0": f"an Arrow or Feather file; {_SAVE}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which could run code as it is read; {_SAVE}",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed; unpack it",
    rb"SQLite format 3\0": f"an SQLite database; {_SAVE}",
    rb"CDF\x05": "a netCDF file of the kind CDF-5; convert it with nccopy -k nc4",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": f"a PDF or a picture; {_SAVE}",
    rb"Octave-1-[LB]|# Created by Octave": "in Octave's own format; save it with save -v7",
}
_OTHER_ARCHIVES = {
    "content.xml": "an OpenDocument file; save it as .xlsx or CSV",
    "data.pkl": f"a PyTorch pickle, which could run code as it is read; {_SAVE}",
}


def read_bytes(path: Path, most: int = MAX_BYTES, what: str = "a table") -> bytes:
    with path.open("rb") as file:
        check_size(path.stat().st_size, most, what)
        data = file.read(None if path.is_file() else most + 1)  # a pipe has no size
    check_size(len(data), most, what)
    return data


def open_table(path: Path) -> list[Sheet] | Variables:
    """Each way to take the file as rows, or else its named arrays."""
    data = read_bytes(path)
    if read := _array_files.reader_of(data, path.suffix, _members(data)):
        with warnings.catch_warnings(action="ignore"):  # of odd variables, which may not be needed
            document = read(data)
        return variables_in(document, path.stem)
    sheets, document = content_of(data, path.suffix)
    return sheets if document is None else variables_in(document, path.stem)


def content_of(data: bytes, suffix: str) -> tuple[list[Sheet], Any]:
    """Each way to take text or a workbook as rows; and if it is JSON, its document."""
    for start, kind in _OTHERS.items():
        if re.match(start, data):
            raise ValueError(f"this is {kind}")
    if data.startswith(b"PK\x03\x04"):
        members = {member.rpartition("/")[2] for member in _members(data)}
        for member in members & _OTHER_ARCHIVES.keys():
            raise ValueError(f"this is {_OTHER_ARCHIVES[member]}")
        if members and "[Content_Types].xml" not in members:
            raise ValueError("this is a zip archive, and no .xlsx workbook; unpack it")
        return [Sheet(rows, name) for name, rows in _workbook.visible_sheets(data)], None
    text, encoding = decode(data)
    if (document := _array_files.document_in(text, suffix)) is None:
        _check_width(text)
    sheet = functools.partial(Sheet, text=text, encoding=encoding)
    return [sheet(functools.partial(split, text, x), delimiter=x) for x in _DELIMITERS], document


def _members(data: bytes) -> list[str]:
    """Those of a zip archive, which must not be too large once it is unpacked."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(b"PK") else []
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return []
    check_size(sum(member.file_size for member in members))
    return [member.filename for member in members]


def _check_width(text: str) -> None:
    """It looks only at lines that could be long enough, so a tall table costs nothing."""
    end = 0
    while (inside := end + MAX_COLUMNS - 1) < len(text):
        start, end = text.rfind("\n", 0, inside) + 1, text.find("\n", inside) + 1 or len(text)
        if (columns := 1 + max(text.count(mark, start, end) for mark in _DELIMITERS)) > MAX_COLUMNS:
            line = text.count("\n", 0, start) + 1
            raise ValueError(
                f"line {line} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}; give each "
                "sample a row"
            )
