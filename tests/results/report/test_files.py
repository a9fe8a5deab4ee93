"""The files themselves: whole or not at all, and users' text as text."""

import os
import sys
import zipfile

import openpyxl
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.results.report import workbook
from tests.results.report.reading import Page, sheets

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

FORMS = pytest.mark.parametrize("form", ["xlsx", "html"])
ODD = [
    *(
        "=1+1",
        "{=A1}",
        "+1",
        "@A1",
        "007",
        "1e5",
        "TRUE ",
        "#N/A",
        "https://example.org",
        "mailto:a",
    ),
    *(
        "<b>a</b>",
        "<r><t>a</t></r>",
        "</td>",
        "&amp;",
        '" title="a',
        "_x0041_",
        "年齢",
        "a\nb",
        "^.*$",
    ),
]


def frame(lazy=False):
    rows = pl.DataFrame({"y": [1.0, 2, 4, 8], "w": [10.0, 20, 30, 40], "g": list("abab")})
    return rows.lazy() if lazy else rows


def small(rows=None, target="y", **options):
    return pn.weighted(frame() if rows is None else rows, target, weights="w", **options)


def test_text_stays_text(tmp_path):
    name, title = "<r><i>&</i></r>", "=SUM(A1)<i>"
    rows = pl.DataFrame({name: ODD * 6, "@over": ["=2*3"] * len(ODD) * 3 + ["<p>"] * len(ODD) * 3})
    totals = pn.Totals.from_shares({name: dict.fromkeys(ODD, 1 / len(ODD))})
    rows = rows.with_columns(pl.nth(0).alias(name + "?"))
    fit = pn.calibrate(rows, name + "?", on=[pl.nth(0)], reference=totals, over="@over")
    asked = {"questions": name, "by": name, "title": title}
    path = fit.write_report(tmp_path / "a.xlsx", **asked)
    found, page = sheets(path), Page(fit.write_report(tmp_path / "a.html", **asked))
    for section in (
        *(found[own] for own in ("Estimates", "Balance", "Table data", "Tables =2 3")),
        *(page.sections[own] for own in ("Estimates", "Balance", "Tables, @over: <p>")),
    ):
        assert set(ODD) <= {cell for row in section for cell in row}
    assert found["Summary"][0] == [title] and next(iter(page.sections)) == title
    book = openpyxl.load_workbook(path)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"n", "s"}
    with zipfile.ZipFile(path) as archive:
        assert not any(b"<hyperlink" in archive.read(part) for part in archive.namelist())
    assert not page.tags & {"b", "i", "r", "script", "link", "img"}
    assert all(value.startswith("#s") for key, value in page.attributes if key in ("href", "src"))


def test_text_that_a_file_cannot_hold_is_marked(tmp_path):
    rows = frame().with_columns(g=pl.Series(["", "a\x00\uffff", "😀" * 20_000, "b"]))
    answers = sheets(small(rows, "g").write_report(tmp_path / "a.xlsx", title="\ud800"))[
        "Estimates"
    ]
    blank, control, _, long = (row[1] for row in answers[3:])
    assert (blank, control) == ('""', "a\ufffd\ufffd")
    assert long.endswith("😀…") and 32_000 < len(long.encode("utf-16-le")) / 2 <= 32_767
    assert Page(small(rows, "g").write_report(tmp_path / "a.html", title="\ud800")).sections


def test_sheet_names_are_made_valid(tmp_path):
    long = "The United Kingdom of Great Britain"
    labels = [
        "a/b",
        "a?b",
        "A\\B",
        "[x]:*",
        "'",
        "end'",
        long,
        long + "!",
        "😀" * 20,
        "_x0041_",
        "\x01",
    ]
    rows = pl.concat([frame().with_columns(over=pl.lit(label)) for label in labels])
    found = sheets(small(rows, over="over").write_report(tmp_path / "a.xlsx", by="g"))
    names = [name for name in found if name.startswith("Tables")]
    assert len({name.casefold() for name in names}) == len(labels)
    for name in names:
        assert len(name.encode("utf-16-le")) <= 62 and not set(name) & set("[]:*?/\\")
        assert not name.endswith("'")
    assert {f"Tables, over: {label}" for label in labels[:-1]} < {found[n][0][0] for n in names}


@FORMS
@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_file(form, failure, tmp_path, monkeypatch):
    (path := tmp_path / f"a.{form}").write_text("old")

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(pn.ResourceError if isinstance(failure, OSError) else KeyboardInterrupt):
        small().write_report(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_file_is_replaced_through_its_link_and_keeps_its_permissions(tmp_path):
    path = small().write_report(str(tmp_path / "new" / "folder" / "a.HTML"))
    path.chmod(0o640)
    (link := tmp_path / "latest.html").symlink_to(path)
    small().write_report(link, title="Second")
    assert (
        link.is_symlink() and "Second" in path.read_text() and path.stat().st_mode & 0o777 == 0o640
    )
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("a.pdf", {}, "must end in .xlsx"),
        ("a.xls", {}, "must end in .xlsx"),
        (3, {}, "name of the file"),
        ("folder.xlsx", {}, "is a folder"),
        ("file/a.html", {}, "is a file"),
        ("a.html", {"title": 2026}, "must be text"),
        ("a.html", {"min_base": 0.5}, "min_base=0.5"),
        ("a.html", {"level": 95}, "level=95"),
        ("a.html", {"adjust": "sidak"}, "adjust="),
        ("a.html", {"questions": "yy"}, "Did you mean 'y'"),
        ("a.html", {"questions": []}, "names no column"),
    ],
)
def test_a_wrong_call_fails_before_any_work(path, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder.xlsx").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(pn.NonprobError, match=message):
        (fit := small()).write_report(path, **options)
    assert fit._analysis.solution is None and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("options", [{"by": "g"}, {"level": 0.9}, {"base": pl.col("y") > 1}])
def test_no_option_is_ignored_without_a_target(options, tmp_path):
    with pytest.raises(pn.OptionError, match="without questions="):
        small(target=None).write_report(tmp_path / "a.html", **options)
    assert small(target=None).write_report(tmp_path / "a.html", questions="y", **options).exists()


def test_only_the_workbook_needs_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    with pytest.raises(pn.MissingExtraError, match="'report'"):
        small().write_report(tmp_path / "a.xlsx")
    assert small().write_report(tmp_path / "a.html").exists()


def test_rows_past_a_sheet_are_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 12)
    with pytest.raises(pn.OptionError, match=r"limit of 12 rows.*\.html"):
        small().write_report(tmp_path / "a.xlsx", questions=["y", "g"])
    assert not list(tmp_path.iterdir())
    assert small().write_report(tmp_path / "a.html", questions=["y", "g"]).exists()


def test_no_path_of_a_source_is_shown(tmp_path):
    frame().write_parquet(file := tmp_path / "confidential.parquet")
    survey = pn.Survey(pl.scan_parquet(file), weights="w")
    first = pn.ipw(pl.scan_parquet(file), selection="g", reference=survey)
    fit = pn.calibrate(first._arguments["frame"], "y", on="g", reference=survey, base_weights=first)
    text = fit.write_report(tmp_path / "a.html").read_text()
    assert "base_weights = a fit of ipw (selection = g)" in text and "confidential" not in text
