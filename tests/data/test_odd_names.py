"""Names and levels are text. The generated check of renamings covers every estimator."""

import polars as pl
import polars.selectors as cs
import pytest

import polars_nonprob as pn
from tests.support import assert_same


def ipw(world, sample, selection="x", reference=None):
    return pn.ipw(sample, "y", selection=selection, reference=reference or world.survey)


@pytest.mark.parametrize("name", ["^r.*$", "^.*$", "*"])
def test_domain_named_like_a_pattern(world, name):
    fit, expected = ipw(world, world.sample.rename({"area": name})), ipw(world, world.sample)
    assert_same(fit.mean(by=name).rename({name: "area"}), expected.mean(by="area"))
    assert_same(fit.mean(by=cs.by_name(name).as_expr().alias("area")), expected.mean(by="area"))
    for chart in (fit.plot.estimates(by=name), pn.plot_comparison({name: fit}, by=name)):
        (rows,) = chart.to_dict()["datasets"].values()
        assert [row["label"].split(", ")[-1] for row in rows] == ["east", "north", "south", "west"]


@pytest.mark.parametrize("name", ["^z$", "*"])
def test_a_computed_selector_over_such_names(world, name):
    sample, rows = (f.with_columns(pl.col("x").alias(name)) for f in (world.sample, world.rows))
    found = ipw(world, sample, cs.by_name(name, "z") * 2, world.design(rows))
    assert_same(found.mean(), ipw(world, world.sample, "x + z").mean())


def test_a_column_without_a_name(world):
    sample, rows = (f.rename({"x": ""}) for f in (world.sample, world.rows))
    fit = ipw(world, sample, [""], world.design(rows))
    assert fit.coefficients()["term"].to_list() == ["Intercept", ""]
    found = ipw(world, world.sample.rename({"area": ""})).mean(by="")
    assert_same(found.rename({"": "area"}), ipw(world, world.sample).mean(by="area"))


def test_levels_with_colons_in_the_totals_of_a_cross(world):
    sample, people = (f.with_columns(pl.col("g") + ":00") for f in (world.sample, world.population))
    cells = people.group_by(pl.col("g") + ":" + pl.col("area")).len().rows()
    found, expected = (
        pn.poststratify(sample, "y", on="g:area", reference=reference).mean()
        for reference in (pn.Totals({"g:area": dict(cells)}, size=6000), pn.Population(people))
    )
    assert_same(found, expected)


def test_a_level_of_a_cross_that_can_be_read_in_two_ways():
    sample = pl.DataFrame({"a": ["p", "p:q"] * 3, "b": ["q:r", "r"] * 3, "y": range(6)})

    def fit(cells):
        totals = pn.Totals({"a:b": cells}, size=100)
        return pn.poststratify(sample, "y", on="a:b", reference=totals).mean()

    with pytest.raises(pn.InputError, match="tuples as levels"):
        fit({"p:q:r": 100})
    assert fit({("p", "q:r"): 30, ("p:q", "r"): 70})["estimate"].item() == pytest.approx(2.7)


def test_a_column_named_as_an_interaction_gets_no_total_of_it(world):
    sample = world.sample.with_columns(pl.col("flag").alias("x:z"))
    totals = pn.Totals({"x:z": 10.0}, size=6000)
    with pytest.raises(pn.InputError, match="names two terms"):
        ipw(world, sample, "`x:z` + x:z", totals).mean()
