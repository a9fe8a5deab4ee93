import datetime as dt
import sys
import zipfile

import polars as pl
import pytest
import xlsxwriter

import polars_nonprob as pn

ROWS = [["sex", "age"], ["f", 31], ["m", 47]]


def test_cells_keep_their_values(book):
    day, moment = dt.date(2024, 1, 31), dt.datetime(2024, 1, 31, 10, 30)
    rows = [
        ["tiny", "exact", "code", "digits", "mixed", "flag", "day", "moment", "level"],
        [1.25e-12, 1.234, "007", "12", "2,5", True, day, moment, 1.5],
        [123456789.123456, 5.678, "010", "13", 1.234, False, None, day, "4+"],
    ]
    found = pn.read(book(rows))
    assert found.row(0) == (1.25e-12, 1.234, "007", 12, 2.5, True, day, moment, "1.5")
    assert found.row(1)[:6] == (123456789.123456, 5.678, "010", 13, 1.234, False)
    assert pn.read(book(rows), text="digits")["digits"].to_list() == ["12", "13"]


def test_a_table_anywhere_on_the_sheet(book):
    rows = [[], ["Poll"], ["Date:", dt.date(2024, 5, 1)], [], *([None, *row] for row in ROWS)]
    rows += [[None, "Total", 78], [], ["Source: panel"]]
    assert pn.read(book(rows)).rows() == [("f", 31), ("m", 47)]
    for options in ({"cells": "B5:C6"}, {"header_row": 5, "last_row": 6}):
        assert pn.read(book(rows), **options).to_dicts() == [{"sex": "f", "age": 31}]


def test_more_details_than_rows(book):
    rows = [[f"key {k}", f"value {k}"] for k in range(9)] + [list("abcd"), list("efgh")]
    with pytest.raises(pn.InputError, match="header_row="):
        pn.read(book(rows))
    assert pn.read(book(rows), header_row=10).shape == (1, 4)


def test_tables_side_by_side(book):
    rows = [[*row, None, *more] for row, more in zip(ROWS, [["a", "b"], [1, 2], []], strict=True)]
    with pytest.raises(pn.InputError, match="cells='A1:B3'"):
        pn.read(book(rows))
    assert pn.read(book(rows), cells="A1:B3").shape == (2, 2)


def test_the_choice_of_a_sheet(book):
    assert pn.read(book({"Notes": [["Read me"]], "Empty": [], "Data": ROWS})).height == 2
    path = book({"May": ROWS, "June": ROWS[:2]})
    with pytest.raises(pn.InputError, match="sheet='May'"):
        pn.read(path)
    assert [pn.read(path, sheet=sheet).height for sheet in ("May", "June", 1, 2)] == [2, 1, 2, 1]
    with pytest.raises(pn.InputError, match="Did you mean 'June'"):
        pn.read(path, sheet="june")
    with pytest.raises(pn.InputError, match="a name and a number"):
        pn.read(book({"2": ROWS, "1": ROWS}), sheet=1)
    hidden = book({"Old": ROWS[:2], "New": ROWS}, lambda s: setattr(s, "sheet_state", "hidden"))
    assert pn.read(hidden).height == 2


def test_what_a_sheet_shows(book):
    def style(sheet):
        sheet.merge_cells("A2:A3")
        sheet["B2"].number_format = sheet["B3"].number_format = "000"
        sheet["C2"].number_format = "0%"

    rows = [["region", "code", "share"], ["north", 7, 0.51], [None, 12, "49%"]]
    assert pn.read(book(rows, style)).rows() == [("north", "007", 0.51), ("north", "012", 0.49)]


def test_formulas(book, tmp_path):
    with pytest.raises(pn.InputError, match="row 3 has a formula whose result was not saved"):
        pn.read(book([*ROWS[:2], ["m", "=B2+1"]]))
    with xlsxwriter.Workbook(path := tmp_path / "computed.xlsx") as made:
        sheet = made.add_worksheet()
        sheet.write_column("A1", ["id", 1, 2, 3])
        sheet.write("B1", "x")
        for row, result in enumerate([5, "#DIV/0!", "#N/A"], 1):
            sheet.write_formula(row, 1, "=1/A1", None, result)
        chart = made.add_chart({"type": "bar"})
        chart.add_series({"values": "=Sheet1!$A$2:$A$4"})
        made.add_chartsheet().set_chart(chart)
    with pytest.warns(pn.NonprobWarning, match="'#DIV/0!' in 1 of"):
        assert pn.read(path)["x"].to_list() == [5, None, None]


def test_times_of_day(book, tmp_path):
    rows = [["id", "at"], [1, dt.time(10, 30)], [2, dt.time(0)]]
    assert pn.read(book(rows))["at"].to_list() == ["10:30:00", "00:00:00"]
    cell = '<table:table-cell office:value-type="{}" office:{}-value="{}"/>'.format
    cells = [
        cell("string", "string", "at"),
        *(cell("time", "time", f"PT{h}H30M00S") for h in (10, 26)),
    ]
    table = "".join(f"<table:table-row>{own}</table:table-row>" for own in cells)
    with zipfile.ZipFile(path := tmp_path / "times.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Data">{table}</table:table>')
    assert pn.read(path)["at"].to_list() == ["10:30:00", "26:30:00"]


def test_a_header_of_two_rows(book):
    rows = [["id", "Person", None, "score"], [None, "sex", "age"], [1, "f", 31, 2], [2, "m", 47, 3]]
    with pytest.raises(pn.InputError, match="row 2"):
        pn.read(book(rows))


def test_the_content_decides_the_format(book, csv):
    assert pn.read(book(ROWS, name="book.xls")).height == 2
    assert pn.read(csv("sex\tage\nf\t31\n", "export.xls")).height == 1
    with pytest.raises(pn.InputError, match="cannot be read as a workbook"):
        pn.read(csv(book(ROWS).read_bytes()[:900], "cut.xlsx"))


def test_late_rows_decide_a_type_too(book):
    found = pn.read(book([["id", "x"], *([k, 1] for k in range(1200)), [1200, 0.5]]))
    assert found.schema == {"id": pl.Int64, "x": pl.Float64} and found["x"].sum() == 1200.5


def test_the_extra_is_named(book, monkeypatch):
    monkeypatch.setitem(sys.modules, "fastexcel", None)
    with pytest.raises(pn.MissingExtraError, match="'excel'"):
        pn.read(book(ROWS))
