import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import TERMS, Watched, assert_same


@pytest.fixture
def watched(world):
    sample, rows = Watched(world.sample), Watched(world.rows)
    models = {"selection": TERMS, "outcome": TERMS, "variance": pn.Bootstrap(5)}
    return (
        sample.frame.nonprob.doubly_robust("y", reference=world.design(rows.frame), **models),
        sample,
        rows,
    )


def results(fit, world):
    return [
        fit.mean(),
        fit.total(by=["area", "flag"]),
        fit.proportion("party"),
        fit.quantile(0.5),
        fit.ratio("y", "count"),
        fit.contrast("g"),
        fit.weights(),
        fit.imputed(),
        fit.predict(world.rows),
        fit.replicates(by="g"),
        fit.replicate_weights(),
        fit.replicate_scales(),
        fit.coefficients(),
        fit.balance(),
        fit.summary(),
    ]


def test_schemas_are_known_without_reading(watched, world):
    fit, sample, rows = watched
    frames = results(fit, world)
    schemas = [frame.collect_schema() for frame in frames]
    assert "doubly_robust" in repr(fit.update(link="probit"))
    assert sample.reads == rows.reads == []
    eager = results(fit.update(frame=world.sample), world)
    for frame, schema, expected in zip(frames, schemas, eager, strict=True):
        assert schema == expected.schema
        assert_same(frame.collect(), expected)


@pytest.mark.parametrize("engine", ["streaming", "in-memory"])
def test_many_results_solve_once_and_read_only_their_columns(watched, engine):
    fit, sample, rows = watched
    frames = [fit.mean(), fit.mean(by="g"), fit.coefficients(), fit.balance(), fit.summary()] * 8
    assert len(pl.collect_all(frames, engine=engine)) == 40
    assert sample.reads == [{"x", "g", "flag", "y"}]
    assert rows.reads == [{"x", "g", "flag", "d", "stratum", "psu"}]


@pytest.mark.parametrize("engine", ["streaming", "in-memory"])
def test_row_results_collect_together(watched, engine):
    fit = watched[0]
    frames = pl.collect_all(
        [fit.weights(), fit.imputed(), fit.replicate_weights()] * 4, engine=engine
    )
    assert frames[0].equals(frames[9])


def test_filters_and_slices_do_not_reach_the_fit(watched):
    fit, only_b = watched[0], pl.col("g") == "b"
    for result in (
        lambda f: f.mean(by="g"),
        pn.Fit.weights,
        pn.Fit.imputed,
        pn.Fit.replicate_weights,
    ):
        whole = result(fit).collect()
        assert_same(result(fit.update()).filter(only_b).collect(), whole.filter(only_b))
        assert_same(
            result(fit.update()).head(2).filter(only_b).collect(), whole.head(2).filter(only_b)
        )
        assert result(fit.update()).select(pl.len()).collect().item() == whole.height


@pytest.mark.parametrize("engine", ["streaming", "in-memory"])
def test_a_query_without_the_new_columns_keeps_its_rows(watched, world, engine):
    weights, count = watched[0].weights(), world.sample.height
    assert weights.select("y").collect(engine=engine).equals(world.sample.select("y"))
    assert weights.with_row_index().select("index").collect(engine=engine).height == count
    assert watched[1].reads[1] == {"x", "g", "flag", "y"}


def test_weights_stream_to_parquet_in_order(world, tmp_path):
    sample = pl.concat([world.sample] * 150).with_row_index()
    sample.write_parquet(tmp_path / "in.parquet", row_group_size=10_000)
    survey = world.design(world.rows.with_columns(pl.col("d") * 150))
    fit = pl.scan_parquet(tmp_path / "in.parquet").nonprob.ipw(selection=TERMS, reference=survey)
    fit.weights().sink_parquet(tmp_path / "out.parquet")
    assert_same(pl.read_parquet(tmp_path / "out.parquet"), fit.update(frame=sample).weights())


def test_errors_and_warnings_arrive_at_collect(world):
    fit = pn.ipw(world.sample.lazy().clear(), "y", selection="x", reference=world.survey)
    for frame in (fit.mean(), fit.summary()):
        with pytest.raises(pn.InputError, match="empty"):
            frame.collect()
    mean = fit.update(frame=world.sample.lazy(), selection=["x", pl.col("x") * 2]).mean()
    with pytest.warns(pn.NonprobWarning, match="collinear"):
        mean.collect()


def test_a_wide_model_solves_inside_polars():
    """OpenBLAS needs more stack for 100 columns than Polars' threads have."""
    data = pn.datasets.simulate(noise=120, sample_size=1000)
    fit = pn.mass_impute(
        data.sample.lazy(), "y", outcome=pl.selectors.float(), reference=data.survey
    )
    assert fit.coefficients().collect().height == 124


def test_fits_run_from_several_threads_and_pickle(world):
    fit = pn.ipw(world.sample.lazy(), "y", selection=TERMS, reference=world.survey)
    fits = [fit, fit, fit.update(), pickle.loads(pickle.dumps(fit))] * 2
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda f: f.mean().collect(), fits))
    assert all(frame.equals(found[0]) for frame in found)


def test_the_namespace_shares_signatures_and_docs(world):
    method = world.sample.nonprob.ipw
    assert (
        list(inspect.signature(method).parameters) == list(inspect.signature(pn.ipw).parameters)[1:]
    )
    assert method.__doc__ == pn.ipw.__doc__
    assert "case_weights" in method.__doc__
