"""Encodings, separators, numbers, workbooks and limits."""

import datetime
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxcal.base.errors import InputError
from jaxcal.io.read import read
from jaxcal.io.tables import grid, source

PLAIN = "x,y\n1.5,-2\n3,1200.25\n"
ROWS = [["x", "y"], [1.5, -2], [3, 1200.25]]


def table(content, **options):
    return read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def assert_plain(found):
    assert_array_equal([found.x.mean, found.y.mean], [[1.5, 3], [-2, 1200.25]])


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def archive(parts):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in parts.items():
            file.writestr(name, content)
    return buffer.getvalue()


def ods(extra=""):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    body = f'<office:spreadsheet><table:table table:name="Data">{rows}{extra}</table:table></office:spreadsheet>'
    return archive(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:document-content><office:body>{body}</office:body></office:document-content>",
        }
    )


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(PLAIN.replace(",", separator) for separator in ("\t", ";", "|", ", ", "   ")),
        *(PLAIN.replace("\n", end) for end in ("\r", "\r\n", ",\n", "\n \n,\n")),
        "x;y\n1,5;-2\n3;1200,25",
        "x (V)  y [m s]\n1,5  -2\n3  1200,25",
        'x,y\n"1,5",-2\n3,"1.200,25"',
        'x,y\n1.5,-2\n3,"1,200.25"',
        "x;y\n1,5;−2\n３;1\xa0200,25",
        "x;y\n15e-1;-2\n+3.;1'200.25",
        "sep=;\nx;y\n1.5;-2\n3;1200.25",
        "# Run 7\n# x y\n1.5 -2\n3 1200.25\n",
        f"```csv\n{PLAIN}```\n",
        f"Calibration; run 7\nTemperature,23.5\nInstrument,Probe\n\n{PLAIN}",
        "x,y\nmV,kg/m³\n1.5,-2\n3,1200.25",
        "x,y\n-,-\n1.5,-2\n3,1200.25",
        ',x,y,note\n0,1.5,-2,"two\nlines, quoted"\n1,3,1200.25,5" pipe',
    ],
)
def test_text_as_people_save_it(content):
    assert_plain(table(content))


@pytest.mark.parametrize(
    ("label", "encoding"), [("Zürich µ", "cp1252"), ("Образец номер один", "cp1251"), ("標準試料の一番目です", "cp932")]
)
def test_a_legacy_encoding_is_detected_and_declared(label, encoding):
    content = f"sample,x,y\n{label},1.5,-2\nb,3,1200.25\n".encode(encoding)
    found = table(content)
    assert_plain(found)
    assert found.labels == (label, "b")
    assert f"encoding {encoding} assumed" in found.description
    assert "assumed" not in table(content, encoding=encoding).description


def test_a_stray_byte_leaves_the_rest_utf8():
    assert table("x (µV),y (°C),sample\n1,2,".encode() + b"caf\xe9").labels == ("café",)


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("x;y\n1,234;2", ",", 1.234),
        ("x;y\n1,234;2", ".", 1234),
        ("x;y\n1.234;2", ",", 1234),
        ("x;y\n1,234;0,5", None, 1.234),
        ("x;y\n1.234;2.000,5", None, 1234),
        ("x,y\n1.234,2", None, 1.234),
    ],
)
def test_the_decimal_mark_needs_evidence(text, decimal, expected):
    assert table(text, decimal=decimal).x.mean[0] == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x;y\n2;1,234", {}, r"row 2, column 2 \('y'\) is '1,234'.*--decimal"),
        ("x;y\n2;1.234", {}, "decimals or thousands"),
        ("x;y\n0,5;1.234", {}, "decimals or thousands"),
        ("x;y\n0,5;1\n2;0.5", {}, "row 2, column 1 .* but row 3, column 2 .* one decimal mark"),
        ("x;y\n0.5;1", {"decimal": ","}, "not a number with the decimal mark ','"),
        *(
            (f"x;y\n\n1;{cell}\n2;3", {}, "row 3, column 2 .* not a finite")
            for cell in ("n.d.", "1e999", "1_0", "10²", '"1"2')
        ),
        ("x,y\nn/a,n/a\n2,3", {}, "row 2, column 1 .* 'n/a'"),
        ("sample,x,y\nA1,,1\nA2,2,3", {}, "row 2, column 2 .* empty"),
        ("oops .1 2 .1\n1 .1 3 .1\n2 .1 4 .1", {}, "row 1, column 1 is 'oops'"),
        ("x,y\n1,#N/A", {}, "spreadsheet error"),
        ("x,y\n1,5%\n2,6", {}, "percentage"),
        ("x;y\n1;01.02.2024", {}, "a date"),
        ("x,y\n1,(2.5)", {}, "minus sign"),
        ("x,y\n1,2\n1,5,2\n", {}, "row 3 has 3 cells, but row 1 has 2"),
        ("x1 x2 y1 y2\n1 2 3 4\n1 3 4\n", {}, "row 3 has 3 cells"),
        ('x,y,note\n1,2,"\n3,4,"\n5,6,', {}, "row 2 opens a quotation mark"),
        (",x,y\na,1,2\nb,3,4\nTotal,4,6", {}, "row 4, column 1 is 'Total'"),
        ("x,y\n", {}, "no rows of data"),
        ("", {}, "is empty"),
        (" \n,,\n", {}, "is empty"),
        (bytes(range(256)), {}, "binary file"),
        ('{"x": [1, 2]}', {}, "JSON"),
        (b"x,y\n1,2\n\xe9,3", {"encoding": "utf-8"}, "row 3 is not utf-8"),
        (PLAIN, {"encoding": "utf-9"}, "give a name such as"),
        (PLAIN, {"decimal": ";"}, "must be '.' or ','"),
        (PLAIN, {"sheet": "Data"}, "does not apply"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(InputError, match=message):
        table(content, **options)


def test_sources(tmp_path, monkeypatch):
    path = tmp_path / "table.xlsx"  # The content decides, not the extension.
    path.write_text(PLAIN)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(workbook(Data=ROWS))))
    with path.open() as file:
        for each in (path, str(path), file, "-"):
            assert_plain(read(each))
    for each, message in [
        (tmp_path, "folder"),
        (tmp_path / "no", "not exist"),
        (PLAIN, "StringIO"),
        ([1], "type list"),
    ]:
        with pytest.raises(InputError, match=message):
            read(each)


def test_plain_text_loads_no_optional_reader():
    code = (
        "import sys; from jaxcal.io.read import read; print(read('-').x.mean[0]);"
        "print({'charset_normalizer', 'python_calamine'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], input=f"µ\n{PLAIN}".encode(), capture_output=True, check=True)
    assert result.stdout.split() == [b"1.5", b"set()"]


def test_the_sheet_with_the_table_is_found(tmp_path):
    content = workbook(Notes=[["Run", 7]], Data=[["Title"], [], *([None, *row] for row in ROWS)], V=[[4, 1], [1, 9]])
    (tmp_path / "book.xlsx").write_bytes(content)
    for cov in ("v", f"{tmp_path / 'book.xlsx'}:V"):
        found = table(content, cov_y=cov)
        assert_plain(found)
        assert_array_equal(found.y.cov, [[4, 1], [1, 9]])
    assert found.rows.tolist() == [4, 5]
    with pytest.raises(InputError, match="neither a file nor a sheet"):
        table(content, cov_y="W")


def test_two_sheets_with_tables_need_a_choice():
    content = workbook(Old=[["x", "y"], [0, 0]], New=[["x", "y"], ["1,5", -2], [3, 1200.25]])
    assert_plain(table(content, sheet="new"))
    with pytest.raises(InputError, match="'Old', 'New' could each be meant"):
        table(content)
    with pytest.raises(InputError, match="no sheet 'Other'"):
        table(content, sheet="Other")


@pytest.mark.parametrize(
    ("value", "style", "message"),
    [
        ("#DIV/0!", "General", "'#DIV/0!', which is a spreadsheet error"),
        ("=A2+1", "General", "a formula with no saved value"),
        (datetime.date(2024, 5, 1), "d-mmm", "a date"),
        (True, "General", "'True'"),
        (0.05, "0%", "'5%', which is a percentage"),
        (0.05, "0.000%", "'5%', which is a percentage"),
    ],
)
def test_a_bad_cell_is_not_a_missing_replicate_or_a_blank_row(value, style, message):
    def edit(book):
        book["Data"]["B4"] = value
        book["Data"]["B4"].number_format = style

    with pytest.raises(InputError, match=rf"sheet 'Data': row 4, column B \('x2'\) is .*{message}"):
        table(workbook(edit, Data=[["x1", "x2", "y"], [1, 2, 3]]))


def test_a_formula_with_a_saved_value_is_read():
    with zipfile.ZipFile(io.BytesIO(workbook(Data=ROWS))) as file:
        parts = {name: file.read(name) for name in file.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"]
    parts["xl/worksheets/sheet1.xml"] = sheet.replace(b"<v>3</v>", b"<f>A2*2</f><v>3</v>")
    assert parts["xl/worksheets/sheet1.xml"] != sheet
    assert_plain(table(archive(parts)))


def test_ods():
    row = '<table:table-row table:number-rows-repeated="{}"><table:table-cell {}/></table:table-row>'
    assert_plain(table(ods(row.format(1_000_000, 'table:number-columns-repeated="1024"'))))
    with pytest.raises(InputError, match="row 4, column A .* spreadsheet error"):
        table(ods(row.format(1, 'office:value-type="string" office:string-value="" calcext:value-type="error"')))
    with pytest.raises(InputError, match="too large"):
        table(ods(row.format(1_000_000, 'table:number-columns-repeated="1024" office:value-type="float"')))


def test_only_filled_cells_count_towards_the_span():
    assert_plain(table(workbook(lambda book: setattr(book["Data"]["XFD99999"], "style", "Good"), Data=ROWS)))
    with pytest.raises(InputError, match="spans 17,179,869,184 cells"):
        table(workbook(lambda book: book["Data"].cell(1_048_576, 16_384, 1), Data=ROWS))


def test_bad_archives():
    for content, message in [
        (archive({"xl/workbook.xml": bytes(2**25 + 1)}), "unpacks to 32 MiB"),
        (archive({"table.csv": PLAIN}), "not an xlsx or ods workbook"),
        (workbook(Data=ROWS)[:500], "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged"),
        (workbook(Data=[]), "is empty"),
    ]:
        with pytest.raises(InputError, match=message):
            table(content)


@pytest.mark.parametrize(
    ("module", "limit"), [(source, "MAX_BYTES"), (grid, "MAX_ROWS"), (grid, "MAX_COLUMNS"), (grid, "MAX_CELLS")]
)
def test_limits(module, limit, monkeypatch):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match="too large"):
        table(PLAIN)


def test_every_digit_of_a_long_table_survives():
    values = np.random.default_rng(0).normal(size=(20_000, 2)) * [1e-40, 1e40]
    found = table("x;y\n" + "".join(f"{x!r};{y!r}\n" for x, y in values.tolist()).replace(".", ","))
    assert_array_equal(np.stack([found.x.mean, found.y.mean], axis=1), values)
