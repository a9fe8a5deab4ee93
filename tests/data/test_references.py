import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import TERMS, assert_same


def robust(world, reference, terms=TERMS):
    options = {"selection": terms, "outcome": terms, "method": "calibrated"}
    return pn.doubly_robust(world.sample, "y", reference=reference, **options)


def test_totals_cells_and_rows_agree(world):
    expected = robust(world, pn.Population(world.population)).mean()
    assert expected["se_reference"].item() == 0
    assert_same(robust(world, world.totals).mean(), expected)
    cells = world.population.group_by("g", "flag").len()
    assert_same(
        robust(world, pn.Population(cells, count="len"), "g * flag").mean(),
        robust(world, pn.Population(world.population), "g * flag").mean(),
    )


def test_every_form_of_totals(world):
    margins, size = world.totals.margins(), world.totals.size
    rows = [("g", level, total) for level, total in margins["g"].items()]
    rows += [("x", None, margins["x"]), ("flag", "1", margins["flag"])]
    rows += [("flag", "0", size - margins["flag"])]
    frame = pl.DataFrame(rows[::-1], ["variable", "level", "total"], orient="row")
    shares = {"g": {k: v / size for k, v in margins["g"].items()}}
    shares |= {name: margins[name] / size for name in ("flag", "x")}
    expected = robust(world, world.totals).mean()
    for totals in (frame, frame.lazy()):
        assert_same(robust(world, pn.Totals(totals, size=size)).mean(), expected)
    assert_same(robust(world, pn.Totals.from_means(shares, size=size)).mean(), expected)


def test_totals_of_interactions(world):
    people = world.population
    margins = world.totals.margins() | {
        "area": dict(people.group_by("area").len().rows()),
        "g:x": dict(people.group_by("g").agg(pl.sum("x")).rows()),
        "area:g": {(a, g): n for a, g, n in people.group_by("area", "g").len().rows()},
    }
    terms = "x * g + g * area"
    assert_same(
        robust(world, pn.Totals(margins, size=people.height), terms).mean(),
        robust(world, pn.Population(people), terms).mean(),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": {"a": 2000, "b": 2000, "c": 1000}}, "sum to 5,000, but size is 6,000"),
        ({"g": {"a": 2000, "b": 2000, "C": 2000}}, "differ only by case"),
        ({"g": {"a": 3000, "b": 3000}}, "'c'"),
        ({"g": 17.0}, "a total for each level"),
        ({"x": {"3": 3000, "4": 3000}}, r"C\(x\)"),
        ({"x": float("nan")}, "finite number"),
        ({"x": 1e6}, "'x'"),
    ],
)
def test_bad_totals(world, change, message):
    with pytest.raises(pn.NonprobError, match=message):
        robust(world, pn.Totals(world.totals.margins() | change, size=6000)).mean()


def test_what_totals_cannot_do_fails_at_the_call(world):
    calls = {
        "miss the term 'area'": lambda: robust(world, world.totals, "x + area"),
        "spline": lambda: robust(world, world.totals, [pn.spline("x")]),
        "alias": lambda: robust(world, world.totals, [pl.col("x").exp()]),
        "non-linear": lambda: robust(world, world.totals).update(family="binomial"),
        "method='mle' needs": lambda: robust(world, world.totals).update(method="mle"),
        "by=": lambda: robust(world, world.totals).mean(by="g"),
        "imputed": lambda: robust(world, world.totals).imputed(),
    }
    for message, call in calls.items():
        with pytest.raises(pn.NonprobError, match=message):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "dd"}, "Did you mean 'd'"),
        ({"weights": "g"}, "not a number"),
        ({"weights": "d", "lonely": "adjust"}, "lonely='adjust'"),
        ({"weights": "d", "fpc": ["d", "x"]}, "2 columns for 0 stages"),
        ({"weights": "d", "strata": "g", "replicates": pn.Replicates(["x", "z"])}, "strata="),
        ({"weights": "d", "replicates": pn.Replicates(["d", "x"])}, "main weight"),
        ({"weights": "d", "replicates": pn.Replicates(["x", "z"], rscales=[1])}, "rscales"),
    ],
)
def test_bad_survey_arguments(world, options, message):
    with pytest.raises(pn.NonprobError, match=message):
        pn.Survey(world.rows, **options)


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (pl.lit(0.1), {"fpc": "new"}, "not sampling fractions"),
        (pl.col("d") * 1000, {"fpc": "new"}, "varies within"),
        (pl.when(pl.col("x") > -2).then("psu"), {"clusters": "new"}, "'new' is null"),
        (pl.lit(1.0), {"replicates": pn.Replicates(["new", "new"])}, "multipliers"),
    ],
)
def test_bad_design_values(world, column, options, message):
    survey = pn.Survey(world.rows.with_columns(new=column), weights="d", **options)
    with pytest.raises(pn.InputError, match=message):
        robust(world, survey).mean()
