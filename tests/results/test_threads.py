"""Fits at once do not wait for each other, and no work runs on Polars' threads."""

import os
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import polars_nonprob as pn
from polars_nonprob.inference.replicates.replicator import Replicator
from polars_nonprob.kernels.matrix import Matrix
from tests.support import TERMS, assert_same

PACKAGE = Path(pn.__file__).parent


def test_no_property_shares_a_lock():
    for path in PACKAGE.rglob("*.py"):
        lines = [line for line in path.read_text().splitlines() if "cached_property" in line]
        assert path.name == "caching.py" or not any("functools" in line for line in lines), path


def test_two_fits_are_inside_the_same_step_at_once(world, monkeypatch):
    both, make = threading.Barrier(2, timeout=60), Replicator.__init__

    def meeting(*arguments):
        both.wait()
        make(*arguments)

    fit = pn.ipw(
        world.sample.lazy(), "y", selection=TERMS, reference=world.survey, variance=pn.Bootstrap(5)
    )
    expected = fit.mean().collect()
    monkeypatch.setattr(Replicator, "__init__", meeting)
    for frame in pl.collect_all([fit.update().mean(), fit.update().mean()]):
        assert_same(frame, expected)


class Solving(LinearRegression):
    """Threaded OpenBLAS overflows the stack of Polars' threads at this size."""

    def predict(self, x):
        assert not isinstance(threading.current_thread(), threading._DummyThread)
        np.linalg.solve(np.eye(300) + 1, np.ones(300))
        return super().predict(x)


@pytest.mark.parametrize("engine", ["streaming", "in-memory"])
def test_models_and_products_run_on_threads_of_our_own(world, engine, monkeypatch, tmp_path):
    threads, times = set(), Matrix.times
    monkeypatch.setattr(
        Matrix, "times", lambda *a: threads.add(threading.current_thread()) or times(*a)
    )
    options = {"selection": TERMS, "outcome": "x", "model": pn.Learner(Solving(), folds=2)}
    fit = pn.doubly_robust(world.sample.lazy(), "y", reference=world.survey, **options)
    frames = [fit.imputed(), fit.predict(world.rows), fit.weights(), fit.mean()]
    assert pl.collect_all(frames, engine=engine)[0].height == world.rows.height
    fit.write_weights(tmp_path / "weights")
    inside = pl.defer(fit.update(frame=world.sample).imputed, schema=frames[0].collect_schema())
    assert pl.concat([inside, inside]).collect(engine=engine).height == 2 * world.rows.height
    assert threads and not any(isinstance(thread, threading._DummyThread) for thread in threads)


def finishes(script, threads):
    environment = {"POLARS_MAX_THREADS": str(threads), "PYTHONPATH": str(PACKAGE.parent)}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


def test_nested_results_finish_on_one_thread():
    script = """
        import polars as pl, polars_nonprob as pn
        data = pn.datasets.simulate(population_size=10**6, sample_size=150_000)
        def fit(frame):
            return pn.ipw(frame, "y", selection="x1", reference=data.survey)
        for engine in ("streaming", "in-memory"):
            first = fit(data.sample.lazy().with_row_index())
            rows = fit(first.weights("w", propensity="p")).weights()
            joined = rows.join(first.weights().select("index", v="weight"), on="index")
            many = pl.concat([joined.select(pl.len())] * 3).collect(engine=engine)
            assert many["len"].to_list() == [data.sample.height] * 3
            assert rows.filter(pl.col("y") > 0).head(2).collect(engine=engine).height == 2
    """
    finishes(script, threads=1)


def test_fits_inside_expressions_fill_all_of_polars_threads():
    script = """
        import polars as pl, polars_nonprob as pn
        data = pn.datasets.simulate()
        census = pn.Population(data.population)
        def estimate(rows):
            first = pn.ipw(rows, "y", selection="x1", reference=data.survey)
            fit = pn.calibrate(rows, "y", on="x1", reference=census, base_weights=first)
            fit = fit.update(variance=pn.Bootstrap(3))
            results = fit.weights(), fit.replicate_weights(), fit.coefficients(), fit.summary()
            return fit.mean(by=pl.col("x1") > 0)["estimate"].sum() + sum(map(len, results))
        each = pl.struct("x1", "y").map_batches(
            lambda s: estimate(s.struct.unnest()), pl.Float64, returns_scalar=True
        )
        expected = sum(map(estimate, data.sample.partition_by("region")))
        for engine in ("streaming", "in-memory"):
            found = data.sample.lazy().group_by("region").agg(each).collect(engine=engine)
            assert abs(found["x1"].sum() - expected) < 1e-9
    """
    finishes(script, threads=2)
