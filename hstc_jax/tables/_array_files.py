"""NumPy, MATLAB, HDF5, netCDF and JSON files, as dicts and lists. No pickle is ever loaded."""

import io
import json
import math
import re
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any
from zipfile import ZipFile

import numpy as np

from hstc_jax.tables._rows import MAX_DEPTH, check_counts, check_size, or_refused
from hstc_jax.tables._variables import Labelled, Unreadable, text_of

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
_PANDAS = Unreadable("is in pandas's own layout; load it with read_hdf, and save it with to_csv")
_CONVENTIONS = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "units"}
_NO_UNIT = ("1", "-", "none", "dimensionless", "unitless")  # which is said of decibels too
_DAMAGED = "this {} file is damaged or cut short"


def reader_of(data: bytes, suffix: str, members: Sequence[str]) -> Callable[[bytes], Any] | None:
    """None unless it is a binary file of arrays. `members` are those of a zip archive."""
    if data.startswith(b"\x93NUMPY") or any(member.endswith(".npy") for member in members):
        return _from_numpy
    if data.startswith((b"CDF\x01", b"CDF\x02")):
        return _from_netcdf
    if _HDF5 in (data[:8], data[512:520]):  # MATLAB's version 7.3 puts 512 bytes of its own first
        return _from_hdf5
    is_version_4 = suffix.lower() == ".mat" and b"\0\0" in data[:4]  # begins with a small integer
    return _from_mat if is_version_4 or _is_version_5(data) else None


@or_refused(_DAMAGED.format("NumPy"))
def _from_numpy(data: bytes) -> Any:
    if not data.startswith(b"PK"):
        return _npy(io.BytesIO(data))
    archive = ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    check_counts(columns=len(names))
    return {name.removesuffix(".npy"): _npy(archive.open(name)) for name in names}


def _npy(file: Any) -> Any:
    read_header = np.lib.format.read_array_header_2_0
    if np.lib.format.read_magic(file)[0] == 1:
        read_header = np.lib.format.read_array_header_1_0
    shape, _, dtype = read_header(file)
    check_counts(values=math.prod(shape))
    check_size(math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return _PICKLED if dtype.hasobject else np.lib.format.read_array(file, allow_pickle=False)


def _is_version_5(data: bytes) -> bool:
    return data[_MAT_HEADER - 4 : _MAT_HEADER] in (b"\x00\x01IM", b"\x01\x00MI")


@or_refused(_DAMAGED.format("MATLAB"))
def _from_mat(data: bytes) -> dict[str, Any]:
    from scipy.io import matlab

    def plain(value: Any, depth: int) -> Any:
        check_counts(depth=depth)
        if isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction | matlab.MatlabObject):
            return _MATLAB_OBJECT
        if isinstance(value, matlab.mat_struct):
            fields = vars(value).items()
            return {name: plain(x, depth + 1) for name, x in fields if not name.startswith("_")}
        if isinstance(value, np.ndarray) and value.dtype == object:  # cells, or structs
            value = value.squeeze()
            return [plain(x, depth + 1) for x in value] if value.ndim else plain(value[()], depth)
        return _SPARSE if hasattr(value, "toarray") else value

    _check_unpacked_size(data)
    found = matlab.loadmat(io.BytesIO(data), struct_as_record=False)
    return {name: plain(x, 1) for name, x in found.items() if not name.startswith("__")}


def _check_unpacked_size(data: bytes) -> None:
    """SciPy unpacks a variable whole, so its size is found first, a piece at a time."""
    order, at, size = "<" if data.startswith(b"I", _MAT_HEADER - 2) else ">", _MAT_HEADER, 0
    while at + 8 <= len(data) and _is_version_5(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        at, stream = at + 8 + length, zlib.decompressobj()
        for start in range(at - length, min(at, len(data)), 2**14):
            piece = data[start : min(start + 2**14, at)]
            size += len(stream.decompress(piece) if kind == _MAT_COMPRESSED else piece)
            check_size(size)


@or_refused(_DAMAGED.format("MATLAB, netCDF or HDF5"))
def _from_hdf5(data: bytes) -> Any:
    import h5py

    file, nodes, size, is_own, is_netcdf = h5py.File(io.BytesIO(data)), 0, 0, True, False

    def plain(node: Any, depth: int) -> Any:
        nonlocal nodes, size, is_own, is_netcdf
        check_counts(columns=(nodes := nodes + 1), depth=depth)
        is_netcdf |= "_NCProperties" in node.attrs or "_Netcdf4Dimid" in node.attrs
        if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return _SPARSE if "MATLAB_sparse" in node.attrs else _MATLAB_OBJECT
        if "pandas_type" in node.attrs and not _has_named_columns(node):
            return _PANDAS
        if isinstance(node, h5py.Group):
            # Other links, and outside storage, could lead to any file on the machine.
            own = [x for x in node if isinstance(node.get(x, getlink=True), h5py.HardLink)]
            found = {name: plain(node[name], depth + 1) for name in own if not name.startswith("#")}
            is_own &= len(found) == len(node)
            return found
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            is_own &= isinstance(node, h5py.Datatype)
            return Unreadable("is not stored in this file")
        if node.attrs.get("MATLAB_empty") or not node.size:
            return np.zeros(0)
        check_size(size := size + node.nbytes)
        array, kind = np.asarray(node[()]), node.attrs.get("MATLAB_class", b"")
        array = array.T if data.startswith(b"MATLAB") else array  # it stores columns first
        if h5py.check_ref_dtype(node.dtype):
            return followed(array.squeeze(), depth + 1)
        if kind in (b"char", "char"):
            rows = np.atleast_2d(array).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le") for row in rows])
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        attrs = {name: node.attrs[name] for name in _CONVENTIONS & {*node.attrs}}
        dims = [f"{nodes}.{axis}" for axis in range(array.ndim)]  # like those of no other array
        return _decoded(dims, array, attrs) if attrs else array

    def followed(references: Any, depth: int) -> Any:
        if np.ndim(references):
            return [followed(x, depth) for x in references]
        return plain(file[np.asarray(references)[()]], depth)

    with file:
        document = plain(file, 0)  # xarray would follow links, and knows none of our limits
        return _from_netcdf(data) if is_netcdf and is_own else document


def _has_named_columns(store: Any) -> bool:
    """What `to_hdf` writes has them only with format="table" and data_columns=True."""
    return "table" in store and "values_block_0" not in store["table"].dtype.names


@or_refused(_DAMAGED.format("netCDF"))
def _from_netcdf(data: bytes) -> dict[str, Any]:
    import xarray as xr

    as_stored: Any = {"mask_and_scale": False, "decode_times": False}
    if data.startswith(_HDF5):
        groups = xr.open_groups(io.BytesIO(data), engine="h5netcdf", **as_stored)
    else:
        groups = {"/": xr.open_dataset(io.BytesIO(data), engine="scipy", **as_stored)}
    return {
        path[1:]: {name: _decoded(x.dims, x.values, x.attrs) for name, x in group.variables.items()}
        for path, group in groups.items()
    }


def _decoded(dims: Sequence[Any], stored: np.ndarray, attrs: dict[str, Any]) -> Labelled:
    """Packed values and fill values, by the CF conventions. Times stay as they are stored."""
    import xarray as xr
    from h5netcdf.legacyapi import default_fillvals

    # What was never written has netCDF's default, which xarray does not mask. Bytes have none.
    if stored.itemsize > 1 and ("scale_factor" in attrs or stored.dtype.kind == "f"):
        attrs = {"_FillValue": default_fillvals.get(stored.dtype.str[1:], np.nan)} | attrs
    found = xr.decode_cf(xr.Dataset({"": (dims, stored, attrs)}), decode_times=False)[""]
    unit = text_of(attrs.get("units")).strip()
    return Labelled.of(found.values, dims=found.dims, unit="" if unit.lower() in _NO_UNIT else unit)


_REMARK = r"(?:#|//|```).*"  # a line that begins so cannot be within a string
_JSON_START = re.compile(rf"(?:\s*+{_REMARK}+)*+" + r'\s*(\{\s*["}]|\[\s*([]{["\d-]|null|NaN))')
_GAP = re.compile(r"[\s,]*")
_SUFFIXES = (".json", ".jsonl", ".ndjson")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"a record has the field {name[:100]!r} twice")
    return fields


def document_in(text: str, suffix: str) -> Any:
    """One value, or a list of those that follow one another. None unless it is JSON."""
    if not _JSON_START.match(text):
        return None
    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_object
    )
    text, values, at = re.sub(rf"(?m)^ *{_REMARK}", "", text), [], 0
    try:
        while (at := _GAP.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except RecursionError:
        check_counts(depth=MAX_DEPTH + 1)
    except json.JSONDecodeError as error:
        is_title = len(values) <= 1 and not re.compile(r'\{\s*"|\[\s*[{[]').match(text, at)
        if is_title and suffix.lower() not in _SUFFIXES:
            return None
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: this JSON is damaged or cut short "
            f"({error.msg})"
        ) from None
    return values[0] if len(values) == 1 else values
