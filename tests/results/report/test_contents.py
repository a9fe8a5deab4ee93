"""What a report says, for every kind of fit."""

from pathlib import Path
from typing import get_args

import numpy as np
import openpyxl
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.results.report.accounts import Accounted
from polars_nonprob.results.report.crosstabs import described
from polars_nonprob.results.report.document import Style
from polars_nonprob.results.report.meanings import MEANINGS
from tests.catalogue import CATALOGUE, make_case
from tests.results.report.reading import Page, pairs, records, sheets

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

POLL = pl.read_csv(Path(__file__).parents[2] / "poll.csv")
SHARES = {
    "sex": {"f": 0.51, "m": 0.49},
    "age": {"18-34": 0.28, "35-54": 0.34, "55+": 0.38},
    "region": {1: 0.22, 2: 0.26, 3: 0.31, 4: 0.21},
}
ROW = pl.int_range(pl.len())
close = pytest.approx


def raked(target="score", frame=POLL, size=4e7, **options):
    totals = pn.Totals.from_shares(SHARES, size=size)
    return pn.calibrate(
        frame, target, **{"on": "sex + age + C(region)"} | options, reference=totals
    )


@pytest.fixture
def book(tmp_path):
    return lambda fit, **options: sheets(fit.write_report(tmp_path / "report.xlsx", **options))


def column(rows, name):
    return [row[name] for row in records(rows)]


def test_the_poll_has_the_figures_of_r(book):
    fit = raked(["score", "vote", "spend"], target_nulls="skip")
    found = book(fit, questions="vote", by="education", title="Poll")
    assert list(found) == [
        *("Summary", "Estimates", "Tables", "Table data", "Balance", "Weights"),
        *("Weight distribution", "Warnings", "Method"),
    ]
    estimates = found["Estimates"]
    assert column(estimates, "Answer") == ["Mean", "blue", "green", "red", "Mean"]
    expected = [5.09591093, 0.359221461, 0.353597213, 0.287181326, 41.0812133]
    assert column(estimates, "Estimate") == close(expected, rel=1e-7)
    errors = [0.05144, 0.01834, 0.01696, 0.01628, 1.0278]
    assert column(estimates, "Standard error") == close(errors, rel=0.02)
    assert column(estimates, "Unweighted value")[4] == close(POLL["spend"].mean())
    table = {row[0]: row[1:] for row in found["Tables"]}
    assert table["green"] == close([0.353597213, 0.411270809, 0.318412670, 0.284230118])
    assert table["Unweighted base"] == [840, 449, 45, 346]
    answered = fit.weights(scale="mean").drop_nulls("vote")
    weighted = answered.group_by("education").agg(pl.sum("weight")).sort("education")["weight"]
    assert table["Weighted base"] == close([weighted.sum(), *weighted])
    assert table["Effective base"][1:] == close([364.367, 38.189, 279.659], abs=1e-3)
    balance = records(found["Balance"])
    assert [(r["Variable"], r["Category"]) for r in balance] == [
        (name, str(level)) for name, own in SHARES.items() for level in own
    ]
    shares = [share for own in SHARES.values() for share in own.values()]
    assert [r["Reference"] for r in balance] == close(shares)
    assert [r["Sample, weighted"] for r in balance] == close(shares)
    assert balance[0]["Sample, unweighted"] == close((POLL["sex"] == "f").mean())
    assert found["Summary"][0] == ["Poll"]
    assert pairs(found["Method"])["Weighted to"] == "sex, age and region"


def test_a_mean_beside_a_text_target_is_that_of_mean(book):
    mixed = records(book(raked(["vote", "score"], target_nulls="skip"), level=0.9)["Estimates"])[-1]
    alone = raked().mean(level=0.9).row(0, named=True)
    assert (mixed["Lower 90% limit"], mixed["Upper 90% limit"]) == close(
        (alone["ci_lower"], alone["ci_upper"])
    )


def test_cells_have_formats_marks_and_frozen_headers(tmp_path):
    fit, asked = raked(), {"questions": ["vote", "score"], "by": "education"}
    book = openpyxl.load_workbook(fit.write_report(tmp_path / "a.xlsx", **asked))
    rows = {row[0].value: row for row in book["Tables"].iter_rows()}
    assert {cell.number_format for cell in rows["green"][1:5]} == {"0.0%"}
    assert rows["Mean"][1].number_format == "#,##0.00"
    assert [bool(cell.font.italic) for cell in rows["green"][1:5]] == [False, False, True, False]
    assert book["Tables"].cell(rows["green"][0].row + 1, 3).value == "C"
    for name in ("Estimates", "Tables", "Table data", "Balance", "Weights"):
        sheet = book[name]
        last = sheet.cell(int(sheet.sheet_view.pane.ySplit), 2)
        assert last.fill.fgColor.rgb == "FF1F4E79" != last.offset(1).fill.fgColor.rgb
    page = Page(fit.write_report(tmp_path / "a.html", **asked))
    assert ["green", "35.4%", "41.1% C", "31.8%", "28.4%"] in page.sections["Tables"]
    assert "under 50" in page.sections["Tables"][0][0]
    assert page.sections["Estimates"][2][:4] == ["score", "Mean", "5.096", "0.051"]


def test_the_options_of_table_reach_it(book):
    fit, base = raked(frame=POLL.lazy()), (pl.col("wave") == 1).alias("First wave")
    asked = {"by": ["education", "region"], "base": base, "level": 0.5, "adjust": "bonferroni"}
    found, table = book(fit, **asked), fit.table("score", **asked).collect()
    assert column(found["Table data"], "Upper 50% limit") == close(table["ci_upper"].to_list())
    letters = [own or "" for own in column(found["Table data"], "Higher than")]
    assert letters == table["higher_than"].to_list()
    assert (
        letters != fit.table("score", **asked | {"adjust": None}).collect()["higher_than"].to_list()
    )
    assert "“First wave”" in found["Tables"][1][0]
    assert "50% level, with Bonferroni" in found["Tables"][2][0]
    assert column(found["Estimates"], "Sample size") == [900]


@pytest.mark.parametrize("size", [4e7, None])
def test_the_weights_are_those_of_each_unit(book, size):
    cells = POLL.group_by("sex", "age", "region", "score").len().sort(pl.all())
    trim = pn.Trim(2, relative=True)
    found = book(raked(frame=cells, size=size, case_weights="len", trim=trim))
    weights = raked(size=size, trim=trim).weights()["weight"].to_numpy()
    relative, figures = weights / weights.mean(), pairs(found["Weights"])
    assert figures["Effective sample size"] == close(weights.sum() ** 2 / (weights**2).sum())
    assert figures["Efficiency"] == close(1 / (relative**2).mean())
    assert (figures["Smallest weight"], figures["Largest weight"]) == close((relative.min(), 2))
    assert figures["Weights at a trimming limit"] == np.isclose(relative, 2).sum() > 0
    assert figures.get("Sum of the population weights") == close(size)
    assert pairs(found["Summary"])["Population size"] == close(size or "Not given")
    bands = records(found["Weight distribution"])
    assert sum(band["Count"] for band in bands) == 900
    for band in bands:
        low, high = map(float, band["Weight"].split(" to under "))
        within = (relative.round(9) >= low) & (relative.round(9) < high)
        assert band["Count"] == within.sum()
        assert band["Share of the total weight"] == close(relative[within].sum() / 900)
    assert "trim = Trim(upper = 2, relative = True)" in pairs(found["Method"])["Settings"]


def test_negative_weights_have_a_band_and_a_warning(book):
    totals = pn.Totals.from_means({"score": 8.0}, size=1e6)
    fit = pn.calibrate(POLL, on="score", reference=totals, method="linear")
    found = book(fit)
    first = records(found["Weight distribution"])[0]
    assert (first["Weight"], first["Count"]) == ("Negative", (fit.weights()["weight"] < 0).sum())
    assert [tuple(row.values())[1:] for row in records(found["Warnings"])] == fit.warnings().rows()
    assert "negative_weights" in fit.warnings()["kind"] and "Estimates" not in found
    assert records(found["Balance"])[0]["Category"] == "Mean"


def test_the_warnings_of_its_own_tables_are_listed(book):
    found = book(raked(), by=(ROW == 0).alias("first"))
    assert column(found["Warnings"], "Kind") == ["small_domain"]
    assert pairs(found["Summary"])["Warnings"].startswith("1,")


def test_a_mean_of_dates_has_its_unit(book):
    span = pl.duration(days="wave")
    found = book(raked([(pl.date(1970, 1, 1) + span).alias("day"), span.alias("span"), "wave"]))
    assert column(found["Estimates"], "Answer") == [
        "Mean, in days since 1970",
        "Mean, in days",
        "Mean",
    ]
    assert column(found["Estimates"], "Estimate") == close(
        [raked("wave").mean()["estimate"][0]] * 3
    )


def test_every_kind_of_warning_has_a_meaning_for_the_reader():
    assert sorted(MEANINGS) == sorted(get_args(pn.WarningKind))


@pytest.mark.parametrize("name", ["ipw", "doubly_robust", "mass_impute", "nn"])
def test_the_notes_say_whom_a_routed_question_stands_for(name, book):
    case = make_case(name).change(sample=pl.when(pl.col("x") > 0).then("y"))
    found = book(case.fit(target_nulls="skip"), questions="y")
    answered = make_case("ipw").fit().mean(by=pl.col("x") > 0)["estimate"][1]
    imputed = abs(column(found["Table data"], "Estimate")[0] - answered) > 0.2
    assert imputed == (name != "ipw")
    notes = (
        found["Tables"][1][0],
        found["Estimates"][1][0],
        pairs(found["Method"])["Missing values"],
    )
    assert [("also predicts an answer" in note) for note in notes] == [imputed] * 3
    assert ("Base: all who answered" in notes[0]) != imputed


def test_nets_and_several_answers_are_marked(tmp_path):
    choices = pn.multiple([pl.col("wave") == 1, pl.col("score") > 3], name="Either")
    asked = {
        "questions": ["vote", pn.net("vote", {"Left": ["green", "red"]}), choices],
        "by": "sex",
    }
    sheet = openpyxl.load_workbook(raked().write_report(tmp_path / "a.xlsx", **asked))["Tables"]
    labels = [row[0].value for row in sheet]
    assert [
        row[0].value for row in sheet if row[1].data_type == "n" and row[1].value and row[1].font.b
    ] == ["Left"]
    assert labels[labels.index("Either") + 1] == "Several answers were possible."
    assert labels[labels.index("vote") + 1] == "Rows in bold combine answers."
    assert (
        '<tr class="net"><th scope="row">Left'
        in raked().write_report(tmp_path / "a.html", **asked).read_text()
    )


def test_an_answer_is_not_taken_for_the_net_of_its_name(tmp_path):
    questions = ["vote", pn.net("vote", {"red": ["green", "red"]})]
    text = raked().write_report(tmp_path / "a.html", questions=questions).read_text()
    answers, nets = text.split("vote (nets)</h3>")
    assert '<tr class="net">' in nets and '<tr class="net">' not in answers


def test_small_bases_are_withheld_with_the_letters_that_name_them(book, tmp_path):
    band = pl.when(pl.col("score") < 1.5).then(0).when(pl.col("score") < 5).then(1).otherwise(2)
    fit, asked = (
        raked(["score", "spend"], target_nulls="skip", over="wave"),
        {"by": band.alias("band")},
    )
    shown, found = (records(book(fit, **asked, min_base=k)["Table data"]) for k in (None, 60))
    assert {row["Higher than"] for row in shown if row["Question"] == "score"} == {None, "A", "A B"}
    assert {row["Higher than"] for row in found if row["Question"] == "score"} == {None, "B"}
    for before, after in zip(shown, found, strict=True):
        for name in ("Estimate", "Standard error", "Lower 95% limit", "Upper 95% limit"):
            assert after[name] == (before[name] if before["Unweighted base"] >= 60 else None)
    estimates = Page(fit.write_report(tmp_path / "a.html", min_base=300)).sections["Estimates"]
    assert [set(row[3:-1]) == {"–"} for row in estimates[2:]] == [False, True] * 2


def test_wide_tables_keep_every_column_on_paper(tmp_path):
    banners = [(ROW % k).alias(f"one of {k}") for k in (4, 25, 7)]
    fit, asked = raked(), {"questions": "vote", "by": banners}
    green = fit.table(**asked).filter(answer="green")["estimate"]
    rows = Page(fit.write_report(tmp_path / "a.html", **asked)).sections["Tables"]
    strips = [[text.split()[0] for text in row[1:]] for row in rows if row[0] == "green"]
    assert max(map(len, strips)) <= 12 and {strip[0] for strip in strips} == {f"{green[0]:.1%}"}
    assert [text for strip in strips for text in strip[1:]] == [f"{x:.1%}" for x in green[1:]]
    sheet = openpyxl.load_workbook(fit.write_report(tmp_path / "a.xlsx", **asked))["Tables"]
    assert sheet.print_title_cols == "$A:$B" and "Italics" in sheet.oddFooter.center.text
    ends = [own.id for own in sheet.col_breaks.brk]
    assert ends and max(np.diff([2, *ends, 38])) <= 14
    assert not any(own.min_col <= 2 < own.max_col for own in sheet.merged_cells.ranges)


def test_many_questions_have_an_index(tmp_path):
    questions = [(pl.col("score") > k).alias(f"Above {k}?") for k in range(6)]
    fit = raked(frame=POLL.with_columns(pl.format("wave's {}", "wave")), over="wave")
    book = openpyxl.load_workbook(fit.write_report(tmp_path / "a.xlsx", questions=questions))
    entries = [row for row in book["Questions"].iter_rows(max_col=2) if row[1].hyperlink]
    assert len(entries) == 12
    for question, link in entries:
        sheet, _, cell = link.hyperlink.location.rpartition("!")
        assert book[sheet[1:-1].replace("''", "'")][cell].value == question.value


def test_without_a_variance_there_are_no_empty_columns(book):
    found = book(raked(variance=None), by="sex")
    assert list(records(found["Estimates"])[0]) == [
        *("Variable", "Answer", "Estimate", "Unweighted value", "Sample size")
    ]
    assert "Letters" not in str(found["Tables"]) and "No standard errors" in str(found["Method"])


def test_weights_by_target_are_explained(book):
    case = make_case("calibrate")
    fit = case.fit(target=["y", "z"], outcome="x")
    found = book(fit)
    assert column(found["Estimates"], "Estimate") == close(fit.mean()["estimate"].to_list())
    assert "of its own" in found["Balance"][1][0] and "differ by target" in found["Weights"][1][0]
    assert "Weight distribution" in book(fit.update(target="y"))


def test_only_shares_of_the_balance_are_percentages(tmp_path):
    case = make_case("mass_impute").change(
        both=[pl.col("x").rank().truediv(pl.len()).alias("x[%]")]
    )
    fit = case.fit(terms=["x[%]", pn.interaction("g", "area"), pn.interaction("g", "x")])
    rows = records(Page(fit.write_report(tmp_path / "a.html")).sections["Balance"])
    shown = {(row["Variable"], row["Category"]): "%" in row["Reference"] for row in rows}
    assert shown["g × area", "a × east"]
    assert not shown["x[%]", "Mean"] and not shown["g × x", "a × mean"]


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_estimator(name, book, tmp_path):
    fit, entry = make_case(name).fit(), CATALOGUE[name]
    found = book(fit, by="g")
    assert isinstance(fit._analysis.estimator, Accounted)
    mean = fit.mean().select("estimate", "se", "ci_lower", "ci_upper", "naive", "n").row(0)
    assert list(records(found["Estimates"])[0].values())[2:] == close(list(mean))
    assert column(found["Table data"], "Estimate")[0] == close(mean[0])
    weighted = "weights" in entry.gives
    assert ("Weight distribution" in found) == weighted
    if weighted:
        assert sum(column(found["Weight distribution"], "Count")) == close(mean[-1])
    if entry.referenced:
        assert column(found["Balance"], "Reference") == close(fit.balance()["reference"].to_list())
        assert ("Sample, weighted" in records(found["Balance"])[0]) == weighted
        assert "sampling error of the reference" in pairs(found["Method"])["Uncertainty"]
    assert " at 0x" not in str(found["Method"])


@pytest.mark.parametrize("lazy", [False, True])
def test_groups_have_the_reports_of_their_own_fits(book, lazy):
    wave = pl.when(ROW < 4).then(0).when(pl.col("wave") == 1).then(1).alias("wave")
    poll, asked = POLL.with_columns(wave), {"questions": ["vote", "spend"], "by": "education"}
    options = {"target": ["score", "vote"], "target_nulls": "skip"}
    fit = raked(frame=poll.lazy() if lazy else poll, over="wave", on_failure="null", **options)
    found = book(fit, **asked)
    groups = records(found["Groups"])
    assert [row["wave"] for row in groups] == ["0", "1", "(missing)"]
    assert [bool(row["Why it has no results"]) for row in groups] == [True, False, False]
    assert "1 could not be fitted" in pairs(found["Summary"])["Groups"]
    assert {"wave": "0", "Kind": "failed_group"}.items() <= records(found["Warnings"])[-1].items()
    assert "Tables 0" not in found
    for label, key in (("1", 1), ("(missing)", None)):
        own = book(raked(frame=poll.filter(pl.col("wave").eq_missing(key)), **options), **asked)
        for name in ("Estimates", "Table data", "Balance", "Weight distribution"):
            rows = [row for row in records(found[name]) if row.pop("wave") == label]
            assert rows == [close(row) for row in records(own[name])]
        assert found[f"Tables {label}"][1:] == [close(row) for row in own["Tables"][1:]]
        (weights,) = (row for row in records(found["Weights"]) if row["wave"] == label)
        assert weights["Efficiency"] == close(pairs(own["Weights"])["Efficiency"])


def test_groups_that_all_failed_still_have_a_report(book):
    found = book(raked(frame=POLL.head(5), over="household", on_failure="null"), by="sex")
    assert all(column(found["Groups"], "Why it has no results"))
    assert not {"Estimates", "Table data"} & set(found)
    assert "No group" in found["Weights"][1][0] and "No group" in found["Balance"][1][0]


@pytest.mark.parametrize(
    ("value", "error", "percent", "text"),
    [
        (5.09591, 0.0514, False, "5.096"),
        (62_495.4, 1196.0, False, "62,495"),
        (1e9 + 0.123, 0.05, False, "1,000,000,000.123"),
        (5.0959e-12, 9e-14, False, "5.096e-12"),
        (0.5, 1e-17, False, "0.500"),
        (0.0, 0.0, False, "0.00"),
        (0.35922, 0.018, True, "35.9%"),
        (0.00031, 0.00012, True, "0.03%"),
    ],
)
def test_digits_follow_the_error(value, error, percent, text):
    assert Style.suiting([value, None], [error, None], percent=percent).text(value) == text


def test_a_filter_without_a_name_keeps_its_meaning():
    a, b = pl.col("a"), pl.col("b")
    assert described(((a > 1) | (b == "(x)]")) & (a < 5)) == '((a > 1) | (b == "(x)]")) & (a < 5)'
