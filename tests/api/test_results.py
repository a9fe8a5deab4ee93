"""Every estimator gives every result, or refuses it with a message."""

import warnings
from contextlib import suppress
from dataclasses import replace

import polars as pl
import pytest

import polars_nonprob as pn

PLAIN = """mean total weights imputed coefficients balance summary distances overlap residuals
likelihood path matches subsample likelihood_interval replicates replicate_weights
replicate_scales pooled"""
RESULTS = dict.fromkeys(PLAIN.split(), ()) | {
    "proportion": ("party",),
    "quantile": (0.5,),
    "ratio": ("y", pl.col("count") + 1),
    "contrast": ("area",),
    "sensitivity": (0.1,),
}


@pytest.mark.parametrize("variance", ["analytic", pn.Bootstrap(3)], ids=["analytic", "bootstrap"])
def test_each_result_has_its_declared_schema_or_is_refused(case, variance):
    case = case if variance == "analytic" else case.unless("bootstrap")
    fit, given = replace(case, sample=case.sample.lazy()).fit(variance=variance), set()
    for name, arguments in (RESULTS | {"predict": (case.rows,)}).items():
        with suppress(pn.NonprobError), warnings.catch_warnings():
            warnings.simplefilter("ignore", pn.NonprobWarning)
            result = getattr(fit, name)(*arguments)
            assert result.collect_schema() == result.collect().schema, name
            given.add(name)
    assert given >= {"mean", "total", "contrast", "summary", "balance"}
