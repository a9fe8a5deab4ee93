"""A frame that is saved in a drawn way reads back equal."""

import csv
import datetime as dt
import io

import polars as pl
import pyreadstat
import xlsxwriter
from hypothesis import given, note
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polars_nonprob as pn
from tests.generated.drawing import examples

WORDS = ["north", "Zürich", "18-34", "55+", "a, b", "x; y", 'say "no"', "Don’t know", "=1+1", "#1"]
VALUES = {
    "whole": st.integers(-(10**12), 10**12) | st.integers(0, 9),
    "fraction": st.integers(-(10**9), 10**9).map(lambda k: (10 * k + 5) / 100),
    "level": st.sampled_from([*WORDS, "two\nlines"]),
    "code": st.integers(0, 99).map("{:03}".format),
    "flag": st.booleans(),
    "day": st.dates(dt.date(1950, 1, 1), dt.date(2050, 1, 1)),
}
NAMES = ["id", "age group", "Größe", "q1", "share (%)", "*", "a, b", "Note", "total"]
TITLES = [[], ["Customer poll"], ["Poll of May, all adults", ""], ["Table 1", "Source: panel", ""]]
NOTES = [[], ["Source: panel, wave 2"], ["", "* provisional", "Figures may be revised later on."]]


@st.composite
def frames(draw):
    """Every column has a value in its first row, and every row has one in its second column."""
    height, kinds = draw(st.integers(1, 8)), st.sampled_from(list(VALUES))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True))
    columns = {}
    for place, name in enumerate(names):
        values = VALUES[draw(kinds)]
        later = values if place == 1 else st.none() | values
        columns[name] = [draw(values), *(draw(later) for _ in range(height - 1))]
    return pl.DataFrame(columns)


def laid_out(draw, frame, rows):
    """The rows with a header, titles, blank rows and footnotes."""
    rows = [frame.columns, *rows]
    for _ in range(draw(st.integers(0, 2))):
        rows.insert(draw(st.integers(1, len(rows))), [])
    above, below = ([[x] for x in draw(st.sampled_from(lines))] for lines in (TITLES, NOTES))
    return [*above, *rows, *below]


@examples(4)
@given(frames(), st.data())
def test_text_files(tmp_path_factory, frame, data):
    def one(*options):
        return data.draw(st.sampled_from(options))

    separator, comma, grouped = one(*",;\t|"), one(False, True), one("", "", " ", "'")

    def written(value):
        if isinstance(value, bool) or not isinstance(value, int | float):
            return "" if value is None else str(value)
        return f"{value:_}".replace("_", grouped).replace(".", "," if comma else ".")

    rows = laid_out(data.draw, frame, [list(map(written, row)) for row in frame.rows()])
    if one(False, True):
        rows = [row + [""] * (frame.width - len(row)) for row in rows]
    style = {"lineterminator": one("\n", "\r\n"), "quoting": one(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)}
    csv.writer(text := io.StringIO(), delimiter=separator, **style).writerows(rows)
    note(text.getvalue())
    path = tmp_path_factory.getbasetemp() / "drawn.csv"
    path.write_bytes(text.getvalue().encode(one("utf-8", "utf-8-sig", "utf-16", "cp1252")))
    try:
        found = pn.read(path)
    except pn.InputError as error:
        # Values with separators in them can make a few lines split evenly in two ways.
        assert "split evenly" in str(error)
        found = pn.read(path, separator=separator)
    assert_frame_equal(found, frame, check_exact=True)


@examples(2)
@given(frames(), st.data())
def test_workbooks(tmp_path_factory, frame, data):
    rows = laid_out(data.draw, frame, frame.rows())
    top, left = (data.draw(st.integers(0, 3)) for _ in range(2))
    options = {"strings_to_formulas": False, "default_date_format": "dd/mm/yyyy"}
    options["date_1904"] = data.draw(st.booleans())
    note(rows)
    with xlsxwriter.Workbook(
        path := tmp_path_factory.getbasetemp() / "drawn.xlsx", options
    ) as book:
        if data.draw(st.booleans()):
            book.add_worksheet("Notes").write(0, 0, "Read me")
        sheet = book.add_worksheet()
        for number, row in enumerate(rows, top):
            sheet.write_row(number, left, row)
    assert_frame_equal(pn.read(path), frame, check_exact=True)


@examples(1)
@given(frames(), st.data())
def test_labelled_files(tmp_path_factory, frame, data):
    frame = frame.rename({name: f"v{k}" for k, name in enumerate(frame.columns)})
    frame = frame.with_columns(pl.col(pl.Boolean).cast(pl.Int64))
    levels = data.draw(st.lists(st.sampled_from(WORDS), min_size=1, unique=True))
    codes = sorted(
        data.draw(st.sets(st.integers(-5, 90), min_size=len(levels), max_size=len(levels)))
    )
    answers = [data.draw(st.sampled_from([*levels, None])) for _ in range(frame.height)]
    spss = data.draw(st.booleans())
    coded = pl.Series(
        [(99 if spss else None) if x is None else codes[levels.index(x)] for x in answers],
        dtype=pl.Int32,
    )
    labels = dict(reversed(list(zip(codes, levels, strict=True))))
    # Stata's whole numbers have 32 bits, and its writer takes larger ones as floats only.
    saved = frame.with_columns(pl.col(pl.Int64).cast(pl.Float64), q=coded)
    path = str(tmp_path_factory.getbasetemp() / ("drawn.sav" if spss else "drawn.dta"))
    if spss:
        options = {"missing_ranges": {"q": [99]}, "compress": data.draw(st.booleans())}
        pyreadstat.write_sav(
            saved, path, variable_value_labels={"q": labels | {99: "?"}}, **options
        )
    else:
        pyreadstat.write_dta(saved, path, variable_value_labels={"q": labels})
    expected = frame.with_columns(q=pl.Series(answers, dtype=pl.Enum(levels)))
    assert_frame_equal(pn.read(path), expected, check_exact=True)
