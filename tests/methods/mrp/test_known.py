import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit

import polars_nonprob as pn
from tests.methods.mrp.support import (
    AREAS,
    CELLS,
    GRADES,
    PARTIES,
    SAMPLE,
    TARGETS,
    estimates,
    fit,
    shared,
    warned,
)
from tests.support import assert_same, design_variance

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

NAMES = CELLS["area"].unique(maintain_order=True)
SHARES = np.random.default_rng(0).dirichlet([3, 3, 3], AREAS)
SHARES[:3] = [[0, 0.4, 0.6], [0.7, 0, 0.3], [0, 0, 1]]
WIDE = pl.DataFrame(SHARES, PARTIES).with_columns(NAMES)
ONE = pl.DataFrame({"area": NAMES, "yes": np.linspace(0.05, 0.9, AREAS)})


def known_for(family):
    if family == "ordinal":
        return WIDE.rename(dict(zip(PARTIES, GRADES.categories, strict=True)))
    return WIDE if family == "multinomial" else ONE.rename({"yes": TARGETS[family]})


@pytest.mark.parametrize("family", TARGETS)
def test_areas_meet_their_results_and_subgroups_stay_uncertain(family):
    found, expected = (
        fit(family, known=known_for(family)),
        known_for(family).drop("area").to_numpy().ravel(),
    )
    areas = estimates(found, family, by="area")
    for column in ("estimate", "ci_lower", "ci_upper"):
        assert areas[column].to_numpy() == pytest.approx(expected, abs=1e-8)
    assert estimates(found, family)["se"].max() < 1e-8
    drawn = found.draws(by="area", n=2).filter(draw=2)["estimate"].to_numpy()
    assert drawn == pytest.approx(expected, abs=1e-8)
    subgroups = estimates(found, family, by="sex")["se"]
    resampled = estimates(found.update(variance=pn.Bootstrap(40)), family, by="sex")["se"]
    assert (resampled / subgroups).mean() == pytest.approx(1, abs=0.25)


def gap(shift, eta, weight, share):
    return np.average(expit(eta + shift), weights=weight) - share


def shifted(rows, weight):
    """Each sex's share, after a shift by root finding."""
    eta, p = logit(rows["yes"].to_numpy()), np.zeros(rows.height)
    for name, share in ONE[:-1].rows():
        own = (rows["area"] == name).to_numpy()
        p[own] = expit(eta[own] + brentq(gap, -9, 9, (eta[own], weight[own], share), 1e-14))
    return np.average(p, weights=weight * rows["sex"].to_numpy())


def test_a_subgroup_and_its_survey_variance_against_a_shift_by_root_finding():
    rng = np.random.default_rng(0)
    rows = CELLS.filter(pl.col("area") != "a13", pl.col("age") < 2).rename({"count": "d"})
    rows = rows.with_columns(stratum=pl.col("age"), psu=rng.integers(30, size=rows.height))
    survey = pn.Survey(rows, weights="d", strata="stratum", clusters="psu")
    plain = fit("binomial", reference=survey, variance=pn.Sandwich(small_sample=False))
    predicted, weight = plain.imputed(), rows["d"].to_numpy() * 1.0
    row = plain.update(known=ONE).mean(by="sex").row(1, named=True)
    assert row["estimate"] == pytest.approx(shifted(predicted, weight))
    z = [(shifted(predicted, weight + step) - row["estimate"]) for step in np.eye(weight.size)]
    assert row["se_reference"] ** 2 == pytest.approx(design_variance(rows, np.array(z)), rel=1e-3)


def test_the_forms_of_known():
    expected = fit("multinomial", known=WIDE).proportion("vote", by="sex")
    long = WIDE.unpivot(index="area", variable_name="vote", value_name="share").filter(
        pl.col("share") > 0
    )
    percent = WIDE.with_columns(pl.col(PARTIES) * 100, name=pl.lit("somewhere")).reverse()
    for known in (long, percent.lazy(), percent.to_pandas()):
        assert_same(fit("multinomial", known=known).proportion("vote", by="sex"), expected, 1e-7)
    assert_same(
        fit("binomial", known=ONE.rename({"yes": "result"})).mean(by="sex"),
        fit("binomial", known=ONE).mean(by="sex"),
    )
    assert fit("binomial", known=pl.DataFrame({"yes": [0.2]})).mean()[
        "estimate"
    ].item() == pytest.approx(0.2)


def test_areas_that_only_the_reference_has_a_column_for():
    census = pn.Population(CELLS.with_columns(north=pl.col("area") < "a06"), count="count")
    found = fit(
        "binomial",
        reference=census,
        known=pl.DataFrame({"north": [True, False], "yes": [0.3, None]}),
    )
    plain = fit("binomial", reference=census).mean(by="north")
    assert_same(found.mean(by="north")[0], plain[0])
    assert found.mean(by="north")["estimate"][1] == pytest.approx(0.3)
    with pytest.raises(pn.NonprobError, match="north"):
        found.predict(CELLS)


def test_areas_without_a_result_are_left_as_they_are():
    found = fit("binomial", known=ONE[:5])
    assert_same(found.mean(by="area")[5:], shared("binomial").mean(by="area")[5:])
    told = found.update(known=ONE.with_columns(pl.when(pl.col("area") < "a05").then("yes")))
    assert_same(told.mean(), found.mean())
    assert "unknown_areas" in warned(found) - warned(told)


def test_rows_and_saved_models_are_shifted_but_not_residuals(tmp_path):
    found = fit("binomial", known=ONE)
    rows = found.imputed().group_by("area").agg(pl.col("yes").dot("count") / pl.sum("count"))
    assert_same(rows.sort("area"), ONE)
    assert_same(pn.load(found.save(tmp_path / "model")).predict(CELLS), found.imputed())
    assert_same(found.residuals(), shared("binomial").residuals())
    assert found.proportion("yes", by="area")["estimate"][1::2].to_list() == pytest.approx(
        ONE["yes"].to_list()
    )


@pytest.mark.parametrize(
    ("family", "known", "message"),
    [
        ("binomial", ONE.with_columns(pl.col("yes") * 100), "as fractions"),
        ("binomial", pl.concat([ONE, ONE[:1]]), "'a00' are given more than once"),
        ("binomial", ONE.rename({"area": "seat"}), "Name the areas' columns"),
        ("binomial", ONE.rename({"area": "seat"})[:1], "no column of areas"),
        ("binomial", ONE.with_columns(pl.col("area").replace("a01", "A01")), "'A01' and 'a01'"),
        ("binomial", WIDE, "not clear"),
        ("gaussian", ONE, "another column of the sample"),
        ("ordinal", ONE.rename({"yes": "grade"}), "share of every level"),
        ("binomial", {"a00": 0.5}, "must be a Polars DataFrame"),
        ("multinomial", WIDE.drop("red"), "lacks the levels 'red'"),
        ("multinomial", WIDE.rename({"red": "Red"}), "Did you mean 'red'"),
        ("multinomial", WIDE.with_columns(pl.col("red") / 2), "sum to 1 or 100"),
    ],
)
def test_results_that_cannot_be_used(family, known, message):
    with pytest.raises(pn.NonprobError, match=message):
        estimates(fit(family, known=known), family)


def test_what_would_escape_the_shift_is_refused():
    found = fit("gaussian", known=known_for("gaussian"))
    for result in (lambda: found.quantile(0.5), lambda: found.proportion(pl.col("y") > 0)):
        with pytest.raises(pn.OptionError, match="known=None"):
            result()


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_a_group_without_results_is_not_shifted(family):
    known = known_for(family).with_columns(wave=1)
    if family == "multinomial":
        known = known.unpivot(index=["area", "wave"], variable_name="vote", value_name="share")
    sample = pl.concat([SAMPLE.with_columns(wave=wave) for wave in (1, 2)])
    found = fit(family, sample, known=known, over="wave")
    first, second = estimates(found, family).partition_by("wave", include_key=False)
    assert first["se"].max() < 1e-8
    assert_same(second, estimates(shared(family), family))
    assert "unknown_areas" in warned(found)


def test_results_of_the_whole_are_not_forced_on_each_group():
    half = (pl.int_range(pl.len()) % 2).alias("half")
    census = pn.Population(pl.concat([CELLS.with_columns(half=k) for k in (0, 1)]), count="count")
    options = {"outcome": "(1 | area)", "family": "binomial", "reference": census, "over": "half"}
    with pytest.raises(pn.OptionError, match="Give known= these columns"):
        pn.mrp(SAMPLE.with_columns(half), "yes", known=ONE, **options)
    known = pl.concat([ONE.with_columns(pl.col("yes") / (1 + k), half=k) for k in (0, 1)])
    found = pn.mrp(SAMPLE.with_columns(half), "yes", known=known, **options)
    assert found.mean(by="area")["estimate"].to_list() == pytest.approx(known["yes"], abs=1e-8)
    assert len(found.plot.areas().to_dict()["concat"]) == 2


def test_a_table_has_the_intervals_of_proportions():
    found = fit("binomial")
    table = found.table((pl.col("yes") == 1).alias("said"), by="area")
    shares = found.proportion((pl.col("yes") == 1).alias("said"), by="area").filter("level")
    cells = table.filter(banner="area", answer="true").sort("column")
    assert_same(cells.select("ci_lower", "ci_upper"), shares.select("ci_lower", "ci_upper"), 1e-6)
