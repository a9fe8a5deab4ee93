"""A solved fit keeps its solution in a pickle."""

import pickle
from dataclasses import replace

import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.results.fit import pickling
from tests.support import assert_same


@pytest.mark.filterwarnings("ignore:The chains", "ignore:The matching bias")
def test_every_estimator_needs_no_source_once_it_is_solved(case, tmp_path):
    path = tmp_path / "sample.parquet"
    case.sample.write_parquet(path)
    fit = replace(case, sample=pl.scan_parquet(path)).fit()
    before, stored = fit.mean().collect(), pickle.dumps(fit)
    by_area = pickle.loads(stored).total(by="area").collect()
    assert_same(by_area, fit.total(by="area").collect())
    path.unlink()
    loaded = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert type(loaded) is type(fit)
    assert loaded.mean().collect().equals(before)


def test_replicates_are_kept_and_frames_are_stored_once(world):
    sample = world.sample.with_columns(essay=pl.int_range(pl.len()).cast(pl.String).str.zfill(2000))
    fit = pn.ipw(sample, "y", selection="x", reference=world.survey, variance=pn.Bootstrap(5))
    unsolved, before = len(pickle.dumps(fit)), fit.replicates()
    assert len(stored := pickle.dumps(fit)) < 1.2 * unsolved
    assert pickle.loads(stored).replicates().equals(before)


def test_rows_beyond_the_budget_stay_out_of_the_pickle(world, monkeypatch):
    fit = pn.ipw(world.sample, "y", selection="x", reference=world.survey)
    before = fit.mean()
    monkeypatch.setattr(pickling, "fits_in_memory", lambda size: size < 1000)
    with pytest.warns(pn.NonprobWarning, match="memory budget"):
        stored = pickle.dumps(fit)
    assert pickle.loads(stored).mean().equals(before)
