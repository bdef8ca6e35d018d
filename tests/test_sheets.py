"""Aligned text and every kind of workbook give the cells that were typed, and take edits in place."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

import radialis as rd
from radialis.instances import save
from radialis.instances.sheets import read_sheets, workbooks

ROWS = [
    ["From", "To", "R (ohm)", "X (ohm)", "P (kW)", "Q (kvar)", "Status"],
    [1, 2, 0.6, 0.5, 500, 200, 1],
    [2, 3, 1.1, 0.8, 900, 400, 1],
    [3, 4, 0.9, 0.7, 700, 300, 1],
    [1, 4, 1.3, 1.5, 0, 0, 0],
]
THIRD_OPEN = np.array([True, True, False, True])


def joined(gap, rows=ROWS, form="{}"):
    return "".join(gap.join(form.format(cell) for cell in row) + "\n" for row in rows)


def assert_is_feeder(path, closed=(True, True, True, False)):
    net = rd.load(path, base_kv=11)
    assert [str(bus) for bus in net.bus_ids] == list("1234") and list(net.closed) == list(closed)
    np.testing.assert_allclose(net.load_mw + 1j * net.load_mvar, [0, 0.5 + 0.2j, 0.9 + 0.4j, 0.7 + 0.3j])
    np.testing.assert_allclose(net.r_pu * 121 / net.base_mva, [0.6, 1.1, 0.9, 1.3])
    return net


GAPS = [*ROWS[:4], [1, 4, 1.3, 1.5, "", "", 0]]
UNITS = [
    ["from", "to", "R", "X", "P", "Q", "status"],
    ["", "", "(ohm)", "(ohm)", "(kW)", "(kvar)", ""],
    *ROWS[1:],
]
ALIGNED = {
    "one space": joined(" "),
    "no-break spaces": joined("  ").replace(" ", "\xa0"),
    "ragged": joined("   "),
    "decimal commas": joined("  ").replace(".", ","),
    "left, with gaps": joined("", GAPS, "{:<10}"),
    "right, with gaps": joined("", GAPS, "{:>10}").replace("\n", "\r\n"),
    "units below": joined("", UNITS, "{:<10}"),
    "words": "From Bus To Bus R ohm X ohm P kW Q kvar Status\n" + joined(" ", ROWS[1:]),
    "title and rule": "Feeder 4, at 11 kV\n\n# " + joined("  ").replace("\n", "\n-----  -----\n", 1),
    "runs of tabs": joined("\t", ROWS[:1]) + joined("\t\t", ROWS[1:]),
    "tabs above spaces": joined("\t", ROWS[:1]) + joined("  ", ROWS[1:]),
}


@pytest.mark.parametrize("name", ALIGNED)
def test_aligned_text_is_read_and_written_back(tmp_path, name):
    (tmp_path / "in.dat").write_bytes(ALIGNED[name].encode())
    save(assert_is_feeder(tmp_path / "in.dat"), tmp_path / "out.dat", THIRD_OPEN)
    assert_is_feeder(tmp_path / "out.dat", THIRD_OPEN)
    written = (tmp_path / "out.dat").read_bytes().decode()
    assert sum(a != b for a, b in zip(written, ALIGNED[name], strict=True)) == 2


def test_aligned_text_gains_a_state_column(tmp_path):
    rows = [*(row[:6] for row in ROWS[:4]), ["Tie lines"], ROWS[4][:4]]
    (tmp_path / "in.txt").write_text(joined("", rows, "{:<10}"))
    save(assert_is_feeder(tmp_path / "in.txt"), tmp_path / "out.txt", THIRD_OPEN)
    assert_is_feeder(tmp_path / "out.txt", THIRD_OPEN)


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("from      to     r  x\nOld Gate  Mill   5  1\nMill      Bus 7  5  2\n", ["Mill", "Bus 7", "5", "2"]),
        ('from to r x\n"North Gate" Mill 0.5 1\n', ["North Gate", "Mill", "0.5", "1"]),
        ("time scale\n2024-01-01 1:00 PM 0.5\n", ["2024-01-01 1:00 PM", "0.5"]),
        ("load:1 kW\n1 250,5\n1 300,5\n", ["1 300,5"]),
        ("a\tb\tc\nBus 1\t\t2\n", ["Bus 1", "", "2"]),
        ("1 2 0.5;\n2 3 0.7;\n", ["2", "3", "0.7"]),
    ],
)  # fmt: skip
def test_spaces_within_cells(tmp_path, text, last):
    (tmp_path / "in.txt").write_text(text)
    assert read_sheets(tmp_path / "in.txt")[0].rows[-1] == last


def test_a_short_row_that_does_not_line_up_is_refused(tmp_path):
    (tmp_path / "in.txt").write_text(joined("  ", GAPS))
    with pytest.raises(rd.InputError, match=r"line 5 has only 5 cells.*Write -"):
        read_sheets(tmp_path / "in.txt")


def xls(path, rows):
    book = pytest.importorskip("xlwt").Workbook()
    page = book.add_sheet("lines")
    for line, row in enumerate(rows, 2):
        for column, cell in enumerate(row, 1):
            page.row(line).set_cell_error(column, "#REF!") if cell is None else page.write(line, column, cell)
    book.save(path)


def ods(path, rows):
    def cell(value):
        if value is None:
            kind = 'table:formula="of:=1/0" office:value-type="string" office:string-value=""'
            kind += ' calcext:value-type="error"'
        else:
            kind = (
                'office:value-type="string"'
                if isinstance(value, str)
                else f'office:value-type="float" office:value="{value}"'
            )
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    empty = '<table:table-row table:number-rows-repeated="{}">'
    empty += '<table:table-cell table:number-columns-repeated="1024"/></table:table-row>'
    body = "".join(
        f"<table:table-row><table:table-cell/>{''.join(map(cell, r))}</table:table-row>" for r in rows
    )
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="lines">{empty.format(2)}{body}{empty.format(1048000)}</table:table>'
        file.writestr("content.xml", f"<office:document-content>{table}</office:document-content>")


@pytest.mark.parametrize("write", [xls, ods])
def test_other_workbooks(tmp_path, write):
    path = tmp_path / f"in.{write.__name__}"
    write(path, ROWS)
    net = assert_is_feeder(path)
    with pytest.raises(rd.InputError, match=r"only read. Name it out\.xlsx"):
        save(net, path.with_stem("out"))
    with pytest.warns(UserWarning, match="new tables"):
        save(net, tmp_path / "out.xlsx", THIRD_OPEN)
    assert_is_feeder(tmp_path / "out.xlsx", THIRD_OPEN)
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(rd.InputError, match="not a readable workbook"):
        rd.load(path)
    write(path, [*ROWS[:2], [2, 3, 1.1, 0.8, None, 400, 1], *ROWS[3:]])
    with pytest.raises(rd.InputError, match=r"row 5: P \(kW\) is '(#REF!|a formula with an error)'"):
        rd.load(path, base_kv=11)


def test_text_under_the_name_xls(tmp_path):
    (tmp_path / "in.xls").write_text(joined("\t"))
    assert_is_feeder(tmp_path / "in.xls")


def padded_workbook(path, count, columns="ABCDEFG"):
    """The feeder, with formatted empty rows below it, and one such cell in each row's last column."""
    book, plain = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate(ROWS, 1):
        book.active.append(row)
        book.active.cell(line, 16384).number_format = "0.0"
    book.save(plain)
    row = '<row r="{0}">' + "".join(f'<c r="{column}{{0}}" s="1"/>' for column in columns) + "</row>"
    padding = "".join(map(row.format, range(6, 6 + count))).encode()
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", padding + b"</sheetData>"))
    return padding


@pytest.mark.parametrize("piece", [100, 10_000])
def test_formatted_empty_cells_are_skipped_and_kept(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(workbooks, "_PIECE_BYTES", piece)
    monkeypatch.setattr("radialis.instances.sheets.reading.MAX_WORKBOOK_CELLS", 35)
    padding = padded_workbook(tmp_path / "in.xlsx", 500)
    save(assert_is_feeder(tmp_path / "in.xlsx"), tmp_path / "out.xlsx", THIRD_OPEN)
    assert_is_feeder(tmp_path / "out.xlsx", THIRD_OPEN)
    with zipfile.ZipFile(tmp_path / "out.xlsx") as file:
        assert padding in file.read("xl/worksheets/sheet1.xml")
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["XFD4"].number_format == "0.0"
