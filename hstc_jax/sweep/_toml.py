"""Scenario files, and the files that they include."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hstc_jax._core.text import WARNING_COMMENT, decode, errors_in, printable
from hstc_jax.sweep._errors import LOG

_MAX_FILE_BYTES = 10_000_000
# The parser recurses for each bracket, and takes quadratic time for a dotted key.
_MAX_DEPTH = 20
_TEXT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{3,5}|"(?:[^"\\\n]|\\.)*+"?'''
    r"|'''(?:[^']|'(?!''))*+'{3,5}|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)


def read(path: Path, *, repeat_warnings: bool = False) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise ValueError(f"a scenario file can hold {_MAX_FILE_BYTES // 10**6} MB at most")
    text, _ = decode(data)
    _check_depth(text)
    for line in text.split("\n") if repeat_warnings else ():
        if line.startswith(WARNING_COMMENT):
            LOG.warning(printable(f"warning: {path}: {line.removeprefix(WARNING_COMMENT)}"))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}") from None


def _check_depth(text: str) -> None:
    depth = dots = 0
    for mark in re.findall(r"[][{}.,=\n]", _TEXT.sub("", text)):
        depth += (mark in "[{") - (mark in "]}")
        dots = dots + 1 if mark == "." else 0
        if depth + dots > _MAX_DEPTH:
            raise ValueError(f"lists, tables and keys can be nested {_MAX_DEPTH} deep at most")


def read_with_includes(path: Path) -> dict[str, Any]:
    """The file's keys, joined with those of the files that its `include` lists."""
    keys = read(path)
    included = keys.pop("include", [])
    if not isinstance(included, list) or not all(isinstance(name, str) for name in included):
        raise ValueError('include must be a list of files, such as ["fit.toml"]')
    for name in included:
        with errors_in(f"included file {name}"):
            _join(keys, read(path.parent / name, repeat_warnings=True))
    return keys


def _join(keys: dict[str, Any], more: dict[str, Any]) -> None:
    for key, value in more.items():
        if key == "include":
            raise ValueError("it cannot include further files")
        if key == "parameters" and isinstance(value, dict) and isinstance(keys.get(key), dict):
            _join(keys[key], value)
        elif key in keys:
            raise ValueError(f"{key} is set twice")
        else:
            keys[key] = value
