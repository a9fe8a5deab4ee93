"""Sheets of population figures. A layout is written with | between cells and / between rows."""

import re

import polars as pl
import pytest

import polars_nonprob as pn

SHARES = {"sex": {"f": 0.51, "m": 0.49}, "region": {"1": 0.2, "2": 0.3, "3": 0.5}}
CROSS = {"sex:age": {"f:young": 0.2, "f:old": 0.31, "m:young": 0.25, "m:old": 0.24}}
LONG = "sex|f|51 / sex|m|49 / region|1|20 / region|2|30 / region|3|50"
LAYOUTS = {
    "long": f"variable|level|percent / {LONG}",
    "long, in other words": f"Poll, 2021 /  / Question|Answer|Target % / {LONG} / Source: ONS",
    "long, in German": f"Merkmal|Ausprägung|Anteil / {LONG}",
    "long, in any words": f"Demo|Cell|Goal / {LONG}",
    "long, without a header": LONG,
    "long, with notes": "variable|level|share|note / " + LONG.replace("51", "51|revised"),
    "long, reversed": "share|level|variable / 51|f|sex / 49|m|sex / 20|1|region / 30|2|region"
    " / 50|3|region",
    "names once, with totals": "Variable|Category|% / sex|f|51% / |m|49% / |Total|100% /  / "
    "region|1|20 % / |2|30 % / |3|50 % / ||100 %",
    "names in rows of their own": "Variable|Category|% / sex / |f|51 / |m|49 / region / |1|20 / "
    "|2|30 / |3|50",
    "blocks": "ONS / Year:|2021 /  / sex|% / f|51 / m|49 / All|100 /  / region|% / 1|20 / 2|30 / "
    "3|50 / * estimated",
    "headings": "Group|Percent / sex / f|51,0 / m|49,0 / region / 1|20,0 / 2|30,0 / 3|50,0",
    "headings alone": "sex / f|0.51 / m|0.49 /  / region (%) / 1|20 / 2|30 / 3|50",
    "headings over headers": "sex / Level|Share / f|51 / m|49 /  / region / Level|Share / 1|20 / "
    "2|30 / 3|50",
    "one sign a margin": "sex|share / f|51% / m|49 / region|share / 1|20% / 2|0.3 / 3|0.5",
    "side by side": "Targets / sex|%||region|% / f|51||1|20 / m|49||2|30 / |||3|50",
    "side by side, touching": "sex|%|region|% / f|51|1|20 / m|49|2|30 / ||3|50",
    "a year as the heading": "sex|2021 / f|51 / m|49 /  / region|2021 / 1|20 / 2|30 / 3|50",
    "a base": "sex|% / f|51 / m|49 / Base|1200 / region|% / 1|20 / 2|30 / 3|50",
}
CROSSES = {
    "rows": "sex|age|share / f|young|20 / f|old|31 / m|young|25 / m|old|24",
    "rows, with subtotals": "sex|age|% / f|young|20 / |old|31 / |Total|51 / m|young|25 / |old|24 / "
    "|Total|49 / Total||100",
    "a matrix": "sex \\ age|young|old|Total / f|20|31|51 / m|25|24|49 / Total|45|55|100",
}


def rows_of(layout):
    return [row.strip().split("|") for row in layout.split(" / ")]


@pytest.fixture(params=["text", "sheet"])
def saved(request, csv, book):
    def typed(cell):
        return float(cell) if re.fullmatch(r"[0-9.]+", cell) else cell or None

    if request.param == "text":
        return lambda layout: csv("\n".join(map(";".join, rows_of(layout))))
    return lambda layout: book([list(map(typed, row)) for row in rows_of(layout)])


def shares(path, **options):
    margins = pn.Totals.from_shares(pn.read(path, margins=True, **options)).margins()
    return {name: pytest.approx(margin) for name, margin in margins.items()}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_of_margins(saved, name):
    assert shares(saved(LAYOUTS[name])) == SHARES


@pytest.mark.parametrize("name", CROSSES)
def test_layouts_of_a_cross(saved, name):
    assert shares(saved(CROSSES[name])) == CROSS


def test_a_sheet_for_each_margin(book):
    sheets = {
        "Notes": [["From the census"]],
        "First": [["sex", "share"], ["f", 0.51], ["m", 0.49]],
        "region": [["level", "%"], [1, 20], [2, 30], [3, 50]],
    }
    assert shares(book(sheets)) == SHARES
    with pytest.raises(pn.InputError, match=r"second figure.*sheet="):
        shares(path := book(sheets | {"Old": sheets["First"]}))
    assert shares(path, sheet="First") == {"sex": SHARES["sex"]}


@pytest.mark.parametrize("order", [("Census", "Sample"), ("2021", "2011")])
def test_several_columns_of_figures(saved, order):
    path = saved(f"sex|{order[0]}|{order[1]} / f|51|60 / m|49|40")
    with pytest.raises(pn.InputError, match="amount="):
        shares(path)
    assert shares(path, amount=order[0]) == {"sex": SHARES["sex"]}


@pytest.mark.parametrize("figure", ["", "n/a", "51*", "<1", "#REF!", "about 51"])
@pytest.mark.parametrize("good", ["51", "49", "30"])
def test_a_faulty_figure_is_named(saved, good, figure):
    with pytest.raises(pn.InputError, match="where a figure should be"):
        shares(saved(LAYOUTS["long"].replace(good, figure)))


def test_counts_means_and_groups(saved):
    found = pn.read(saved("sex|count / f|2,040,000 / m|1,960,000 / Total|4,000,000"), margins=True)
    assert pn.Totals(found).size == 4e6
    for heading in ("Persons (thousands)", "Population, 000s"):
        assert (
            pn.Totals(pn.read(saved(f"sex|{heading} / f|2040 / m|1960"), margins=True)).size == 4e6
        )
    found = pn.read(saved("variable|level|mean / age||47.2 / degree||35%"), margins=True)
    assert found.rows() == [("age", None, 47.2), ("degree", None, 0.35)]
    grouped = "country|variable|level|% / DE|sex|f|51 / ||m|49 / FR|sex|f|52 / ||m|48"
    found = pn.read(saved(grouped), margins=True)
    assert found.columns[0] == "country" and found.row(3) == ("FR", "sex", "m", 48.0)


@pytest.mark.parametrize(
    "layout",
    [
        "Population in thousands /  / sex|n / f|4900 / m|5100",
        "Table 1 / Unit: thousands / sex|2021 / f|4900 / m|5100",
        "sex|n / f|4900 / m|5100 / of which under 18|900 / Note: figures in thousands",
        "Adults (millions) / sex|n / f|4.9 / m|5.1",
    ],
)
def test_a_unit_in_a_title_or_a_footnote(saved, layout):
    margins = pn.Totals(pn.read(saved(layout), margins=True)).margins()
    assert margins == {"sex": pytest.approx({"f": 4.9e6, "m": 5.1e6})}


def test_a_unit_of_something_else(saved):
    path = saved("Income in thousands / income|n / under 50|4900 / over 50|5100")
    with pytest.raises(pn.InputError, match="unit=1000 if"):
        pn.read(path, margins=True)
    assert [pn.read(path, margins=True, unit=x)["total"].sum() for x in (1, 1000)] == [1e4, 1e7]
    assert shares(saved("Adults in thousands / sex|share / f|51 / m|49")) == {"sex": SHARES["sex"]}


@pytest.mark.parametrize(
    ("layout", "words", "skipped"),
    [
        ("area|n / N|300 / S|500 / Isles|", "row 4|line 4", [4]),
        ("area|n / N|300 / Isles| / S|500", "where a figure should be", [3]),
        ("variable|level|n / area|N|300 / |Isles| / |S|500", "where a figure should be", [3]),
        ("area|n / N|300 / S|500 / Total|1000", r"sum to 800.*skip_rows=\[4\]", [4]),
        ("area|n / Land|800 / N|300 / S|500 / Total|800", "sum to 1,600", [2]),
    ],
)
def test_levels_that_are_missing_or_counted_twice(saved, layout, words, skipped):
    with pytest.raises(pn.InputError, match=words):
        pn.read(path := saved(layout), margins=True)
    found = pn.read(path, margins=True, skip_rows=skipped)
    assert found.rows() == [("area", "N", 300), ("area", "S", 500)]


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        ("Male|Female / 49|51", "Give each level a row"),
        ("age \\ sex|f|m / young|45|55 / old|56|44", "within each level of 'age'"),
    ],
)
def test_figures_that_are_no_margins(saved, layout, words):
    with pytest.raises(pn.InputError, match=words):
        pn.read(saved(layout), margins=True)


def test_a_level_named_all_stays(saved):
    found = pn.read(saved("days|% / All|50 / Some|30 / None|20"), margins=True)
    assert found["level"].to_list() == ["All", "Some", "None"]


def test_rows_of_a_survey_are_no_figures(saved):
    path = saved("id|sex|weight / 1|f|1200 / 2|m|900 / 3|f|1100")
    with pytest.raises(pn.InputError, match="may not hold population figures"):
        pn.read(path, margins=True)


def test_figures_in_a_parquet_file(tmp_path):
    pl.DataFrame({"region": [1, 2, 3], "n": [20, 30, 50]}).write_parquet(tmp_path / "a.parquet")
    assert shares(tmp_path / "a.parquet") == {"region": SHARES["region"]}
