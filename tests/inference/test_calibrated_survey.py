"""A survey whose own weights were calibrated, against R's survey package."""

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import PLAIN

MARGINS = "z + g + g:flag"
DESIGN = {"strata": "stratum", "clusters": "psu"}


def imputation(world, rows, variance="analytic", **design):
    """The target is a function of x and z, so that only the survey adds variance."""
    survey, target = pn.Survey(rows, weights="d", **design), (pl.col("x") + 2 * pl.col("z") + 2)
    return pn.mass_impute(
        world.sample, target.alias("t"), outcome="x + z", reference=survey, variance=variance
    )


def errors(fit):
    frames = fit.mean(), fit.total(), fit.mean(by="area"), fit.mean(by=["area", "g"])
    return [se for frame in frames for se in frame["se_reference"]]


def test_the_variance_agrees_with_r(world, r):
    code = """library(survey); b$t <- b$x + 2 * b$z + 2; f <- ~z + g + g:flag
    s <- svydesign(ids = ~psu, strata = ~stratum, weights = ~d, data = b, nest = TRUE)
    again <- calibrate(s, f, colSums(model.matrix(f, b) * b$d))
    real <- calibrate(s, f, colSums(model.matrix(f, p)))
    list(lapply(list(again, real), function(s) c(SE(svymean(~t, s)), SE(svytotal(~t, s)),
         SE(svyby(~t, ~area, s, svymean)), SE(svyby(~t, ~g + area, s, svymean)))), weights(real))"""
    again, real, weights = np.split(r(code, b=world.rows, p=world.population), [18, 36])
    found = errors(imputation(world, world.rows, PLAIN, calibrated=MARGINS, **DESIGN))
    np.testing.assert_allclose(found, again, rtol=1e-8)
    # R takes its residuals under the weights before calibration, which a file does not have.
    rows = world.rows.with_columns(d=weights)
    found = errors(imputation(world, rows, PLAIN, calibrated=MARGINS, **DESIGN))
    np.testing.assert_allclose(found, real, rtol=0.02)
    assert errors(imputation(world, rows, **DESIGN))[0] > 1.8 * found[0]


@pytest.mark.parametrize("variance", [pn.Bootstrap(300), pn.Jackknife(100), pn.BRR(64, fay=0.5)])
def test_replicates_are_calibrated_again(world, variance):
    fit = imputation(world, world.rows, calibrated=MARGINS, **DESIGN)
    resampled = fit.update(variance=variance)
    assert resampled.mean()["se"][0] == pytest.approx(fit.mean()["se"][0], rel=0.15)
    known = resampled.update(target=pl.col("z").mul(2).alias("t")).total()
    assert known["se"][0] < 1e-6


def test_shipped_replicates_are_calibrated_as_in_r(world, r):
    draws = np.random.default_rng(0).exponential(size=(12, world.rows.height))
    columns = {f"r{k}": pl.col("d") * row for k, row in enumerate(draws)}
    rows = world.rows.with_columns(**columns)
    code = """library(survey); b$t <- b$x + 2 * b$z + 2; f <- ~z + g + g:flag
    s <- svrepdesign(data = b, weights = ~d, repweights = "^r[0-9]", type = "other",
                     scale = 1 / 11, rscales = rep(1, 12), mse = TRUE)
    SE(svymean(~t, calibrate(s, f, colSums(model.matrix(f, b) * b$d), compress = FALSE)))"""
    fit = imputation(world, rows, calibrated=MARGINS, replicates=pn.Replicates(list(columns)))
    assert fit.mean()["se_reference"][0] == pytest.approx(r(code, b=rows)[0], rel=1e-7)


def test_weighting_to_its_margins_has_no_variance_from_it(world):
    survey = pn.Survey(world.rows, weights="d", calibrated=["x", "g"], **DESIGN)
    fit = pn.calibrate(world.sample, "y", on="x + g", reference=survey)
    found, plain = fit.mean(), fit.update(reference=world.survey).mean()
    assert found["se_reference"][0] < 1e-7 < 0.01 < plain["se_reference"][0]
    assert found["estimate"][0] == pytest.approx(plain["estimate"][0])


def test_margins_that_cannot_be_used(world):
    with pytest.raises(pn.NonprobError, match="nothing"):
        pn.Survey(world.rows, weights="d", calibrated="nothing")
    with pytest.raises(pn.OptionError, match="knots"):
        pn.Survey(world.rows, weights="d", calibrated=pn.spline("z"))
    rows = world.rows.with_columns(gap=pl.when(pl.col("z") > 0).then("z"))
    with pytest.raises(pn.InputError, match="'gap' is null"):
        imputation(world, rows, calibrated="gap").mean()
    with pytest.raises(pn.InputError, match="too many"):
        imputation(world, rows, calibrated="C(z)").mean()
