"""Intervals on random designs: they cover, and agree with their p-values and with R."""

import os
import warnings

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from benchmarks.random_designs import Design, study
from tests.support import PLAIN

CASES = int(os.environ.get("LONG_EXAMPLES", 30))


def test_random_populations_are_covered_or_warned_of():
    """Small, clustered, rare and skewed designs together, since one has too few runs to tell."""
    found = np.array([study(1, 3, 0, Design.drawn(1, number)) for number in range(4 * CASES)])
    covered, warned, silent = np.nanmean(found[:, :3], axis=0)
    assert 0.92 < covered < 0.985
    assert warned < 0.05
    assert silent < 0.07
    assert found[:, 3].sum() < 0.02 * 3 * len(found)


@pytest.mark.parametrize("number", range(CASES))
def test_intervals_agree_with_their_details(number):
    design, rng = Design.drawn(2, number), np.random.default_rng(number)
    design = Design(**vars(design) | {"domain": design.domain or 40, "reference": "survey"})
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        fit = design.fit(*design.population(rng), rng)
        wide, narrow = (fit.mean(by="inside", level=at, details=True) for at in (0.95, 0.8))
        p = fit.contrast("inside", details=True)["p_value"].item()
        at_p = fit.contrast("inside", level=1 - min(max(p, 1e-6), 0.999))
    assert wide.null_count().sum_horizontal().item() == 0
    assert (wide["ci_lower"] <= narrow["ci_lower"]).all()
    assert (narrow["ci_upper"] < wide["ci_upper"]).all()
    assert narrow.select(pl.col("estimate").is_between("ci_lower", "ci_upper").all()).item()
    assert not design.binary or 0 <= wide["ci_lower"].min() < wide["ci_upper"].max() <= 1
    assert (wide["df"] >= 1).all()
    np.testing.assert_allclose(wide["effective_n"] * wide["design_effect"], wide["n"])
    nearer = min(abs(at_p["ci_lower"].item()), abs(at_p["ci_upper"].item()))
    assert not 1e-6 < p < 0.999 or nearer < 1e-6 * (at_p["ci_upper"] - at_p["ci_lower"]).item()


R = """
library(survey)
one <- function(k) {
  s <- rows[rows$case == k, ]; p <- people[people$case == k, ]
  own <- calibrate(svydesign(~home, weights = ~d, data = s), ~x, c(1e12, 0))
  other <- calibrate(svydesign(~psu, strata = ~stratum, weights = ~d, data = p), ~g,
    colSums(model.matrix(~g, p) * p$d))
  count <- length(unique(s$home))
  c(SE(svymean(~y, own)) * sqrt((count - 1) / count), SE(svymean(~x, other)))
}
lapply(unique(rows$case), one)
"""


def sources(number):
    rng = np.random.default_rng(number)
    home = np.repeat(np.arange(150), rng.integers(1, rng.integers(2, 9), 150))
    x = rng.standard_normal(home.size)
    y = x + rng.standard_normal(150)[home] + rng.exponential(size=home.size)
    rows = pl.DataFrame({"home": home, "x": x, "y": y, "d": 1e9})
    psu = np.repeat(np.arange(24), rng.integers(3, 20, 24))
    g = rng.integers(rng.integers(2, 5), size=psu.size)
    x = g + rng.standard_normal(24)[psu] * rng.random() + rng.standard_normal(psu.size)
    columns = {
        "psu": psu,
        "stratum": psu % rng.integers(1, 7),
        "x": x,
        "g": ["abcd"[k] for k in g],
    }
    people = pl.DataFrame(columns | {"d": 1e9 * rng.lognormal(0, 0.5, psu.size)})
    return rows.with_columns(case=number), people.with_columns(case=number)


def test_clusters_and_calibrated_surveys_against_r(r):
    cases = [sources(number) for number in range(CASES // 3)]
    rows, people = map(pl.concat, zip(*cases, strict=True))
    expected = np.reshape(r(R, rows=rows, people=people), (-1, 2))
    for (sample, frame), (own, other) in zip(cases, expected, strict=True):
        options = {"on": "x", "method": "linear", "variance": PLAIN}
        totals = pn.Totals({"x": 0.0}, size=1e12)
        fit = pn.calibrate(sample, "y", reference=totals, clusters="home", **options)
        assert fit.mean()["se"].item() == pytest.approx(own, rel=1e-6)
        survey = pn.Survey(frame, weights="d", strata="stratum", clusters="psu", calibrated="g")
        # A sample that spans the survey's range, with a target that its model gives exactly.
        spread = sample.with_columns(x=4 * pl.col("x"), y=4 * pl.col("x"))
        fit = pn.mass_impute(spread, "y", outcome="x", reference=survey, variance=PLAIN)
        assert fit.mean()["se_reference"].item() == pytest.approx(other, rel=1e-6)
