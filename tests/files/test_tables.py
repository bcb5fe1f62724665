import codecs
import io
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hstc_jax import files
from hstc_jax.tables import _cells, _formats, _rows
from tests.files.tables import CASES, decibels, workbook, written

SHEET = "xl/worksheets/sheet2.xml"
NAMES, DECIBELS = ["007", "NA", "Zoë", "=1+1"], [14.5, -3.25, 7.0, 0.5]
CLEAN = "user,snr_db\n007,14.5\nNA,-3.25\nZoë,7\n=1+1,0.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def as_text(sheet):
    for row in sheet.iter_rows():
        for cell in row:
            cell.data_type = "s" if cell.data_type == "f" else cell.data_type


def padded(sheet):
    as_text(sheet)
    sheet["A2"], sheet["A2"].number_format = 7, "000"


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
    "comments": "# user,snr_db\n" + CLEAN.replace("\nNA", "\n#\n# moved the mast,\nNA"),
    "a note of two lines": CLEAN.replace("snr_db", "snr_db,note").replace(",7", ',7,"a\nb"'),
    "xlsx": workbook(ROWS, edit=as_text),
    "xlsx with a title": workbook(
        [["Notes"]], [["Survey"], [], *[[None, *row, 1] for row in ROWS]], edit=as_text
    ),
    "xlsx with padded numbers": workbook(ROWS, edit=padded),
}


def read(data):
    slots = files.read_slots(written(data))
    return slots.user_names[slots.user].tolist(), slots.snr


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form):
    names, snr = read(FORMS[form])
    assert names == NAMES
    np.testing.assert_array_equal(snr, 10 ** (np.array(DECIBELS) / 10))


WESTERN = ["É", "€5", "Zoë", "“Île”", "a\xa0b", "CAFÉ\xa0–"]
OTHER = ["−3", "Łódź", "Ωμέγα", "北京", "a\x1b[2J", "é coding: cp1252"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_no_name_is_garbled_however_short_the_file(encoding):
    for name in WESTERN + OTHER * (encoding != "cp1252"):
        for ending in ("", "\n"):
            assert read(f"user\tsnr_db\n{name}\t5{ending}".encode(encoding))[0] == [name]


@pytest.mark.parametrize("spelt", ["-inf", "-Inf", "-Infinity", "−∞"])
def test_minus_infinity_in_decibels_is_an_absent_user(spelt):
    long, wide = f"user,snr_db\na,10\nb,{spelt}\n", f"a,b\n10,{spelt}\n"
    assert read(long)[1].tolist() == [10, 0]
    with pytest.raises(ValueError, match=r"row 3.*--skip-blank"):
        files.read_samples(written(long))
    assert files.read_samples(written(long), skip_blank=True).values.tolist() == [10]
    assert files.read_slots(written(wide), columns={"snr_db": "?"}).snr.tolist() == [10, 0]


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
def test_the_whole_column_decides_the_decimal_mark(cells, delimiter, values):
    lines = [
        f"{name}{delimiter}{cell}"
        for name, cell in zip(["user", "a", "b"], ["snr", *cells], strict=True)
    ]
    assert read("\n".join(lines))[1].tolist() == values


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("title\n\nuser,SNR (dB)\na,1\nb,\n", r"row 5, column 'SNR \(dB\)': the cell is empty"),
        ("user,snr_db\na,1\n ,2\n", "row 3, column 'user': the cell is empty"),
        ("user,snr_db\na\n", "row 2, column 'snr_db': the cell is empty"),
        ("user,snr_db\na,high\n", "row 2, column 'snr_db': 'high' is not a number"),
        ("user,snr_db\na,nan\n", "'nan' is not a number"),
        ("user,snr_db\na,inf\n", "'inf' is not a number"),
        ("user,snr\na,-inf\n", "'-inf' is not a number"),
        ("user,snr\n東京です,1\n".encode("shift_jis") + b"\x81\x40", "not text"),
        ("user,snr_db\na,1_0\n", "'1_0' is not a number"),
        ("user,snr_db\na,4000\n", "past ±300 dB"),
        ("user,snr\na,1\nb,-3\n", "row 3, column 'snr': -3 .*name the column snr_db"),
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
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x81", "a picture"),
        (b"\x89ABC\r\n\x1a\n\0\0\0\rIHDR\x81", "not text"),
        (b"\xd0\xcf\x11\xe0 old", r"old \.xls"),
        (workbook(ROWS)[:900], "not a readable .xlsx"),
        (workbook([ROWS[0], ["a", "=B9"]]), "row 2, .*'=B9' was never calculated"),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "bytes",
)
def test_a_bad_table_gets_an_error_that_says_where(data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize("cell", ['""', "#DIV/0!"])
def test_a_lone_bad_cell_is_not_taken_for_a_blank_row_or_a_comment(cell):
    with pytest.raises(ValueError, match="row 5, column 'gain'"):
        files.read_samples(written(f"gain\n1,5\n\n# note\n{cell}\n"))


def test_large_files_are_refused_before_they_are_read(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(_rows.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="200 MB at most"):
        files.read_slots(tmp_path / "huge")
    packed = io.BytesIO(workbook(ROWS))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(_rows.MAX_BYTES))
    with pytest.raises(ValueError, match="200 MB at most"):
        read(packed.getvalue())


def collected(way, rows, places, keep_empty):
    try:
        cells = way(rows, places, _cells.Sieve(len(rows.header), ",", keep_empty, []))
    except ValueError as error:
        return str(error)
    if cells is None:
        return None
    return [x.tolist() for x in (*cells.columns.values(), cells.numbers)], cells.comments


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from([*',,,\n\n"# a1é\xa0\t', "# ", '"a,"', '""', "\ufeff"]), max_size=14),
    st.integers(1, 3),
    st.booleans(),
    st.booleans(),
)
def test_pandas_finds_the_rows_that_the_csv_module_does(tmp_path, pieces, width, last, keep_empty):
    text = "title\n" + ",".join("abc"[:width]) + "\n" + "".join(pieces)
    rows = _formats.open_table(tmp_path / written(text))[-1]
    rows.index = 1
    places = sorted({0, (width - 1) * last})
    fast = collected(_cells.by_lines, rows, places, keep_empty)
    assert fast in (None, collected(_cells.row_by_row, rows, places, keep_empty))
    assert fast is not None or '"' in text or not rows.first or text.count(",") >= 2 * width - 1


def with_xml(data, *changes):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w") as new:
        for name in old.namelist():
            text = old.read(name)
            for was, now in changes:
                text = text.replace(was, now)
            new.writestr(name, text)
    return packed.getvalue()


def test_a_formula_is_read_only_once_it_has_been_calculated():
    awaiting = (CASES / "uncalculated.xlsx").read_bytes()
    with pytest.raises(ValueError, match=r"row 2, .*'=10\*LOG10\(B2\)' was never calculated"):
        read(awaiting)
    assert decibels(with_xml(awaiting, (b' fullCalcOnLoad="1"', b""))) == [0, 0, 0]
    assert decibels(with_xml(awaiting, (b"<v>0</v></c></row>", b"<v>6</v></c></row>"))) == [6] * 3
    with pytest.raises(ValueError, match=r"row 2, column 'User'.* never calculated"):
        read(workbook([ROWS[0], ['="u"&ROW()', 1]]))
    assert decibels(workbook([[*ROWS[0], "other"], ["a", 1, "=B2"]])) == [1]


def test_a_formula_may_give_a_blank_or_sum_up_its_column(caplog):
    rows = [["a", "b"], [1, '=IF(1,"",2)'], [2, 3], ["=AVERAGE(A$2:A3)", 4]]
    data = workbook(rows, edit=lambda sheet: setattr(sheet.parent, "calculation", None))
    empty = b"<v />" if b"<v />" in zipfile.ZipFile(io.BytesIO(data)).read(SHEET) else b"<v></v>"
    data = with_xml(
        data, (b'r="B2"', b'r="B2" t="str"'), (b"A3)</f>" + empty, b"A3)</f><v>1.5</v>")
    )
    with pytest.raises(ValueError, match="row 4 has a formula that sums up other rows"):
        files.read_slots(written(data), columns={"snr": "?"})
    slots = files.read_slots(written(data), columns={"snr": "?"}, as_is=True)
    assert slots.to_array().tolist() == [[1, 0], [2, 3], [1.5, 4]]
    assert "row 4 has a formula that sums up other rows" in caplog.text


def test_a_second_sheet_of_data_is_not_passed_over_in_silence(caplog):
    with pytest.raises(ValueError, match=r"and not 'Sheet2'.*--as-is"):
        decibels(workbook(ROWS[:2], ROWS[:3]))
    assert decibels(workbook(ROWS[:2], ROWS[:3]), as_is=True) == [14.5]
    assert "the sheet 'Sheet1' is read, and not 'Sheet2'" in caplog.text
