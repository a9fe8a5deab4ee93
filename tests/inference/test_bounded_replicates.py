"""Replicates of bounded calibration that have no weights within the bounds."""

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn


@pytest.mark.parametrize("method", ["raking", "linear", "logit"])
@pytest.mark.parametrize("trim", [None, (0, 0.99)])
@pytest.mark.filterwarnings("ignore:Trimming broke")
def test_they_count_with_wider_bounds(method, trim):
    """One margin fixes the weights, so the unbounded fit gives every replicate's answer."""
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"flag": np.arange(300) < 60, "y": rng.normal(size=300)})
    totals = pn.Totals({"flag": {True: 38_000, False: 62_000}}, size=100_000)
    free = pn.calibrate(frame, "y", on="flag", reference=totals, variance=pn.Bootstrap(40))
    bounded = free.update(method=method, bounds=(0.5, 2), trim=trim)
    found, expected = (fit.replicates()["estimate"] for fit in (bounded, free))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert bounded.replicate_scales()["scale"].null_count() == 0
