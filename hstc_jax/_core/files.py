"""Write a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import io
import os
import secrets
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def write_atomically(path: Path, data: bytes) -> None:
    # Where a folder cannot be locked, two writers must still not share a draft.
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.draft")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def figure_bytes(figure: Any, suffix: str, dpi: int = 150) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(image, format=suffix.removeprefix("."), dpi=dpi)
    return image.getvalue()


def remove_drafts(folder: Path, names: Iterable[str]) -> None:
    """Delete what a killed writer left of these files."""
    for name in names:
        for draft in folder.glob(f".{name}*.draft"):
            draft.unlink(missing_ok=True)
