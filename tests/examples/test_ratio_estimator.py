"""The guide's estimator gets domains, replicates and both engines from the core."""

import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from distributed import Client

import polars_nonprob as pn
from polars_nonprob.namespace import Namespace
from tests.support import PLAIN, assert_same, dense_sandwich, triple

SIZE = pl.col("x").exp()


@pytest.fixture(scope="module")
def fit(world):
    runpy.run_path(str(Path(__file__).parents[2] / "examples/ratio_estimator.py"), None, "__main__")
    yield world.sample.nonprob.ratio_estimate("y", size=SIZE, reference=world.survey)
    del Namespace.ratio_estimate


def test_a_domain_agrees_with_the_dense_sandwich(fit, world):
    own, other = (np.exp(frame["x"].to_numpy()) for frame in (world.sample, world.rows))
    y, north = world.sample["y"].to_numpy(), (world.rows["area"] == "north").to_numpy()

    def equations(theta):
        return (
            np.column_stack([y - theta[0] * own, 0 * y]),
            np.column_stack([0 * other, north * (theta[0] * other - theta[1])]),
        )

    expected = dense_sandwich(equations, np.ones(2), world.rows)
    found = fit.update(variance=PLAIN).mean(by="area").filter(area="north")
    assert triple(found) == pytest.approx(expected, rel=1e-6)


def test_replicates(fit):
    resampled = fit.update(variance=pn.Bootstrap(400))
    assert resampled.mean()["se"].item() == pytest.approx(fit.mean()["se"].item(), rel=0.15)
    assert resampled.replicates().height == 400


def test_both_engines(fit):
    with pn.Config(memory_budget=0):
        assert_same(fit.update().mean(by="area"), fit.mean(by="area"))
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(host="127.0.0.1", n_workers=1, set_as_default=False, **options) as client:
        assert_same(fit.update(engine=client).mean(by="area"), fit.mean(by="area"))
