"""Tables written for a test, and what the readers make of them."""

import io
from pathlib import Path

import numpy as np
import openpyxl

from hstc_jax import files

CASES = Path(__file__).parent / "cases"


def written(data):
    """In the current folder, so that no message holds the test's own name."""
    Path("in.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return "in.csv"


def workbook(*sheets, edit=lambda sheet: None):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    edit(sheet)
    book.save(data)
    return data.getvalue()


def decibels(data, **options):
    """Each row's SNR."""
    return (10 * np.log10(files.read_slots(written(data), **options).snr)).round(9).tolist()
