"""Write a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import os
import secrets
from collections.abc import Iterable
from pathlib import Path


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


def remove_drafts(folder: Path, names: Iterable[str]) -> None:
    """Delete what a killed writer left of these files."""
    for name in names:
        for draft in folder.glob(f".{name}*.draft"):
            draft.unlink(missing_ok=True)
