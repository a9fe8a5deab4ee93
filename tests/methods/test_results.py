"""Every estimator gives exactly the results that the catalogue lists, and refuses the others."""

from dataclasses import replace

import polars as pl
import pytest

import polars_nonprob as pn
from tests.catalogue import CATALOGUE, VARIANCES, make_case

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

ESTIMATES = "mean total proportion quantile ratio contrast pooled sensitivity correlation"
ESTIMATES = [*ESTIMATES.split(), "likelihood_interval"]
#: Each result, and its columns that hold a finite number in every row.
FILLED = dict.fromkeys(ESTIMATES, "estimate") | {
    "weights": "weight",
    "imputed": "y",
    "predict": "",
    "subsample": "y",
    "propensities": "propensity propensity_lower propensity_upper",
    "matches": "reference_row donor_row distance share",
    "coefficients": "estimate",
    "path": "strength loss",
    "balance": "reference unweighted",
    "distances": "before",
    "overlap": "lower upper reference unweighted weighted",
    "residuals": "rmse r_squared",
    "likelihood": "parameters",
    "summary": "n_sample",
    "goodness_of_fit": "statistic p_value",
    "draws": "value",
    "diagnostics": "mean sd",
    "replicates": "estimate",
    "replicate_weights": "weight_1 weight_2",
    "replicate_scales": "scale",
}


def filled(result, entry, variance):
    columns, given = FILLED[result].split(), entry.results(variance)
    if result in ESTIMATES and variance != "none":
        columns += ["se"] if result == "quantile" else ["se", "ci_lower", "ci_upper"]
    if result == "draws" and entry.function is pn.mrp:
        return ["estimate"]
    if result == "predict":
        columns += ["y"] * ("imputed" in given) + ["propensity"] * ("overlap" in given)
    if "weights" in given:
        columns += {"balance": ["weighted"], "distances": ["after"]}.get(result, [])
    return columns


def test_every_public_method_of_a_fit_is_accounted_for():
    kinds = pn.Fit, pn.MrpFit, pn.HeckmanFit, pn.NonignorableFit, pn.TwoArmFit
    public = {name for kind in kinds for name in dir(kind) if not name.startswith("_")}
    # These go through the catalogue in the tests of tables, reports and saved models.
    apart = {"table", "test", "regress", "covariance", "warnings", "write_report", "save"}
    assert public - apart - {"plot", "update", "write_weights"} == FILLED.keys()
    listed = {name for e in CATALOGUE.values() for v in VARIANCES for name in e.results(v)}
    assert listed == FILLED.keys()


@pytest.mark.parametrize("variance", VARIANCES)
@pytest.mark.parametrize("name", CATALOGUE)
def test_exactly_the_listed_results(name, variance):
    entry, case = CATALOGUE[name], make_case(name)
    lazy = replace(case, sample=case.sample.lazy())
    if variance not in entry.variances:
        with pytest.raises(pn.OptionError, match="variance"):
            lazy.fit(variance=VARIANCES[variance])
        return
    fit = lazy.fit(variance=VARIANCES[variance])
    for result in FILLED:
        if result in entry.results(variance):
            query = lazy.result(result, variance, fit)
            frame = query.collect()
            assert frame.schema == query.collect_schema(), result
            assert frame.is_empty() == (result in entry.empty), result
            for column in filled(result, entry, variance):
                values = frame[column].cast(pl.Float64)
                assert values.is_finite().fill_null(False).all(), (result, column)
                assert column != "se" or (values > 0).all(), result
        elif result in entry.ruled_out:
            with pytest.raises(pn.InputError, match=entry.ruled_out[result]):
                lazy.result(result, variance, fit).collect()
        # A result of one estimator alone is no method of the others' fits.
        elif hasattr(fit, result):
            with pytest.raises(pn.OptionError):
                lazy.result(result, variance, fit)
