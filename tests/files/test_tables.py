import codecs
import io

import numpy as np
import openpyxl
import pytest

from hstc_jax.files import _rows
from hstc_jax.files._table import read_table

NAMES, DECIBELS = ["007", "NA", "Zoë", "=1+1"], [14.5, -3.25, 7.0, 0.5]
CLEAN = "user,snr_db\n007,14.5\nNA,-3.25\nZoë,7\n=1+1,0.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(*sheets, padded=False):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    if padded:
        sheet["A2"], sheet["A2"].number_format = 7, "000"
    book.save(data)
    return data.getvalue()


ROWS = [["User", "SNR (dB)"], *zip(NAMES, DECIBELS, strict=True)]
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "BOM and CRLF": codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no BOM": CLEAN.encode("utf-16-be"),
    "Windows-1252": EUROPEAN.encode("cp1252"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title and blanks": 'Survey of 3" dishes, by user\n\n,\n'
    + CLEAN.replace("\nNA", "\n,\nNA")
    + "\n\n",
    "headers": CLEAN.replace("user,snr_db", "User ID,SNR [dB]"),
    "spaces": CLEAN.replace(",", " ,\xa0 ").replace("\n", " \n "),
    "Unicode minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("-3.25", "－３．２５"),
    "units": CLEAN.replace("5\n", "5 dB\n"),
    "extra columns": "".join(f'"a, b",{line},x\n' for line in CLEAN.splitlines()),
    "quoted decimal commas": 'user,snr_db\n"007","14,5"\nNA,"-3,25"\nZoe\u0308,7\n\'=1+1,"0,5"',
    "xlsx": workbook(ROWS),
    "xlsx with a title": workbook([["Notes"]], [["Survey"], [], *[[None, *r, 1] for r in ROWS]]),
    "xlsx with padded numbers": workbook(ROWS, padded=True),
}


def read(tmp_path, data):
    path = tmp_path / "table"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    table = read_table(path, ["user", "snr_db", "snr"])
    codes, names = table.names(table.require("user"))
    return names[codes].tolist(), table.linear("snr")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    names, snr = read(tmp_path, FORMS[form])
    assert names == NAMES
    np.testing.assert_array_equal(snr, 10 ** (np.array(DECIBELS) / 10))


@pytest.mark.parametrize(
    ("cells", "delimiter", "values"),
    [
        (["1.234,5", "2.000"], ";", [1234.5, 2000]),
        (["1,234", "2"], ";", [1.234, 2]),
        (["1,234", "2.5"], "\t", [1234, 2.5]),
        (["1 234,5", "0,125"], "\t", [1234.5, 0.125]),
        (["1,5E+3", "0"], ";", [1500, 0]),
    ],
)
def test_the_whole_column_decides_the_decimal_mark(tmp_path, cells, delimiter, values):
    lines = [
        f"{name}{delimiter}{cell}"
        for name, cell in zip(["user", "a", "b"], ["snr", *cells], strict=True)
    ]
    assert read(tmp_path, "\n".join(lines))[1].tolist() == values


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("title\n\nuser,SNR (dB)\na,1\nb,\n", r"row 5, column 'SNR \(dB\)': the cell is empty"),
        ("user,snr_db\na,1\n ,2\n", "row 3, column 'user': the cell is empty"),
        ("user,snr_db\na\n", "row 2, column 'snr_db': the cell is empty"),
        ("user,snr_db\na,high\n", "row 2, column 'snr_db': 'high' is not a number"),
        ("user,snr_db\na,nan\n", "'nan' is not a number"),
        ("user,snr_db\na,1_0\n", "'1_0' is not a number"),
        ("user,snr_db\na,4000\n", "past ±300 dB"),
        ("user,snr\na,1\nb,-3\n", "row 3, column 'snr': -3 .*name the column snr_db"),
        ("user,snr\na,3 dB\n", "name the column snr_db"),
        ('user,snr\na,"1,234"\n', "decimal comma or thousands"),
        ("user,snr_db\na,12,5\n", "row 2 has 3 cells under a header of 2"),
        ('user,snr_db,note\na,1,"x\nb,2,y\n', "row 2: a quotation mark is never closed"),
        ('user,snr_db\n"a,1\nb",2\n', "row 2, column 'user': the name runs over several rows"),
        ("user,snr,snr_db\na,1,1\n", "only one of the columns snr_db and snr"),
        ("user,snr,snr\na,1,2\n", "both mean snr"),
        ("user,power\na,1\n", "needs a column snr_db or snr"),
        ("a,1\nb,2\n", "no header row"),
        ("", "no header row"),
        ("user,snr\nZoë,1\nZoé,2\n".encode() + b"\xe9,3", "line 4 is not UTF-8"),
        ("user,snr\n", "no rows under the header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x81", "not text"),
        (b"\xd0\xcf\x11\xe0 old", r"old \.xls"),
        (workbook(ROWS)[:900], "not a readable .xlsx"),
        (workbook([ROWS[0], ["a", "=B9"]]), "row 2, .*'=B9' is not a number"),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "bytes",
)
def test_a_bad_table_gets_an_error_that_says_where(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize("cell", ['""', "#DIV/0!"])
def test_a_lone_bad_cell_is_not_taken_for_a_blank_row_or_a_comment(tmp_path, cell):
    (tmp_path / "table").write_text(f"gain\n1,5\n\n# note\n{cell}\n")
    with pytest.raises(ValueError, match="row 5, column 'gain'"):
        read_table(tmp_path / "table", ["gain"]).linear("gain")


def test_large_files_are_refused_before_they_are_read(tmp_path, monkeypatch):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(_rows.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="200 MB at most"):
        read_table(tmp_path / "huge", ["user"])
    packed = workbook([ROWS[0], *[["a" * 30_000, 1]] * 3])
    monkeypatch.setattr(_rows, "MAX_BYTES", 2 * len(packed))
    with pytest.raises(ValueError, match="MB at most"):
        read(tmp_path, packed)
