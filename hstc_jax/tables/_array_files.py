"""NumPy, MATLAB, HDF5 and JSON files, as dicts and lists of arrays. No pickle is ever loaded."""

import contextlib
import io
import json
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from hstc_jax.tables._rows import (
    MAX_BYTES,
    MAX_DEPTH,
    PastLimit,
    check_columns,
    check_depth,
    check_size,
    check_values,
)
from hstc_jax.tables._variables import Unreadable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_PICKLED = Unreadable(
    "holds Python objects, which only a pickle could load; save text with .astype(str), and "
    "numbers with .astype(float)"
)
_MATLAB_OBJECT = Unreadable(
    "is a MATLAB object, such as a table or a string; save table2struct(t), cellstr(s) or a plain "
    "array, or use writetable"
)
_SPARSE = Unreadable("is sparse; save full(x)")


@contextlib.contextmanager
def _or_damaged(kind: str) -> Iterator[None]:
    try:
        yield
    except PastLimit:
        raise
    except Exception as error:  # each library raises many kinds
        raise ValueError(f"this {kind} file is damaged or cut short") from error


def from_npy(data: bytes) -> Any:
    with _or_damaged("NumPy"):
        return _npy(io.BytesIO(data))


def _npy(file: Any) -> Any:
    read_header = np.lib.format.read_array_header_2_0
    if np.lib.format.read_magic(file)[0] == 1:
        read_header = np.lib.format.read_array_header_1_0
    shape, _, dtype = read_header(file)
    check_values(math.prod(shape))
    check_size(math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return _PICKLED if dtype.hasobject else np.lib.format.read_array(file, allow_pickle=False)


def from_npz(data: bytes) -> dict[str, Any]:
    with _or_damaged("NumPy"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        check_columns(len(names))
        return {name.removesuffix(".npy"): _npy(archive.open(name)) for name in names}


def is_mat(data: bytes, suffix: str) -> bool:
    """Version 4 has no mark, but begins with a small integer."""
    is_version_5 = data[_MAT_HEADER - 4 : _MAT_HEADER] in (b"\x00\x01IM", b"\x01\x00MI")
    return is_version_5 or (suffix.lower() == ".mat" and b"\0\0" in data[:4])


def from_mat(data: bytes) -> dict[str, Any]:
    from scipy.io import matlab

    with _or_damaged("MATLAB"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of objects, which all come without a name
        check_size(_unpacked_size(data))
        found = matlab.loadmat(io.BytesIO(data), squeeze_me=True, struct_as_record=False)

    def plain(value: Any, depth: int) -> Any:
        check_depth(depth)
        if isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction | matlab.MatlabObject):
            return _MATLAB_OBJECT
        if isinstance(value, matlab.mat_struct):
            fields = vars(value).items()
            return {name: plain(x, depth + 1) for name, x in fields if not name.startswith("_")}
        if isinstance(value, np.ndarray) and value.dtype == object:  # cells, or several structs
            return [plain(x, depth + 1) for x in value] if value.ndim else plain(value[()], depth)
        return _SPARSE if hasattr(value, "toarray") else value

    return {name: plain(x, 1) for name, x in found.items() if not name.startswith("__")}


def _unpacked_size(data: bytes) -> int:
    """SciPy unpacks a variable whole, so its size is found first, a piece at a time."""
    if not is_mat(data, ""):
        return len(data)
    order, at, size = "<" if data[_MAT_HEADER - 2] == ord("I") else ">", _MAT_HEADER, 0
    while at + 8 <= len(data) and size <= MAX_BYTES:
        kind, length = struct.unpack_from(f"{order}II", data, at)
        at, stream = at + 8 + length, zlib.decompressobj()
        for start in range(at - length, min(at, len(data)), 2**14):
            piece = data[start : min(start + 2**14, at)]
            size += len(stream.decompress(piece) if kind == _MAT_COMPRESSED else piece)
            if size > MAX_BYTES:
                break
    return size


def is_hdf5(data: bytes) -> bool:
    """MATLAB's version 7.3 puts 512 bytes of its own first."""
    return _HDF5 in (data[:8], data[512:520])


def from_hdf5(data: bytes) -> dict[str, Any]:
    import h5py

    nodes = size = 0

    def plain(node: Any, depth: int) -> Any:
        nonlocal nodes, size
        check_depth(depth)
        check_columns(nodes := nodes + 1)
        if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return _SPARSE if "MATLAB_sparse" in node.attrs else _MATLAB_OBJECT
        if isinstance(node, h5py.Group):
            # Other links, and outside storage, could lead to any file on the machine.
            own = (x for x in node if isinstance(node.get(x, getlink=True), h5py.HardLink))
            return {name: plain(node[name], depth + 1) for name in own if not name.startswith("#")}
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return Unreadable("is not stored in this file")
        if node.attrs.get("MATLAB_empty") or not node.size:
            return np.zeros(0)
        check_size(size := size + node.nbytes)
        array, kind = np.asarray(node[()]), node.attrs.get("MATLAB_class", b"")
        array = array.T if data.startswith(b"MATLAB") else array  # it stores columns first
        if h5py.check_ref_dtype(node.dtype):
            return followed(array.squeeze(), node.file, depth + 1)
        if kind in (b"char", "char"):
            texts = (
                row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)
            )
            return np.array(list(texts))
        is_complex = array.dtype.names == ("real", "imag")
        return array["real"] + 1j * array["imag"] if is_complex else array

    def followed(references: Any, file: Any, depth: int) -> Any:
        if np.ndim(references):
            return [followed(x, file, depth) for x in references]
        return plain(file[np.asarray(references)[()]], depth)

    with _or_damaged("MATLAB or HDF5"), h5py.File(io.BytesIO(data)) as file:
        return plain(file, 0)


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
