"""A source that has changed is an error for every result. One that has not never is."""

import os
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import polars_nonprob as pn
from polars_nonprob.results.fit import pickling
from tests.support import TERMS, Watched, assert_same, make_world

pytestmark = pytest.mark.filterwarnings("ignore:The matching bias")
x, y = pl.col("x"), pl.col("y")

RESULTS = {
    "mean": pn.Fit.mean,
    "by": lambda fit: fit.mean(by="area"),
    "summary": pn.Fit.summary,
    "coefficients": pn.Fit.coefficients,
    "weights": pn.Fit.weights,
    "first weights": lambda fit: fit.weights().head(1),
    "count": lambda fit: fit.weights().select(pl.len()),
    "imputed": pn.Fit.imputed,
    "replicate_weights": pn.Fit.replicate_weights,
    "subsample": pn.Fit.subsample,
}
CHANGES = {
    "half removed": lambda f: f.head(f.height // 2),
    "one removed": lambda f: f.slice(1),
    "one repeated": lambda f: pl.concat([f, f.head(1)]),
    "all removed": pl.DataFrame.clear,
    "shifted": lambda f: f.with_columns(x + 9),
    "shuffled": lambda f: f.with_columns(x.shuffle(1)),
    "one value": lambda f: f.with_columns(x + 0.01 * (pl.int_range(pl.len()) == 5)),
    "a level renamed": lambda f: f.with_columns(pl.col("g").replace("c", "d")),
    "a null added": lambda f: pl.concat([f, f.head(1).with_columns(x * None)]),
}
FORMATS = ("parquet", "csv", "ipc", "ndjson")


def write(frame, path):
    getattr(frame, f"write_{path.suffix[1:]}")(path)
    return path


def scan(path):
    return getattr(pl, f"scan_{path.suffix[1:]}")(path)


def robust(sample, reference, **options):
    models = {"selection": TERMS, "outcome": TERMS, "variance": pn.Bootstrap(3)}
    return pn.doubly_robust(sample, "y", reference=reference, **models | options)


def assert_changed(fit, results=RESULTS):
    for result in results.values():
        with pytest.raises(pn.InputError, match="changed since the fit"):
            result(fit).lazy().collect()


@pytest.mark.parametrize("side", ["sample", "rows"])
@pytest.mark.parametrize(("number", "change"), list(enumerate(CHANGES)))
def test_a_changed_file_is_an_error_for_every_result(world, tmp_path, side, number, change):
    frames = {"sample": world.sample.lazy(), "rows": world.rows}
    path = write(getattr(world, side), tmp_path / f"a.{FORMATS[number % 4]}")
    frames[side] = scan(path).sort("z") if number % 3 == 2 else scan(path)
    fit = robust(frames["sample"], world.design(frames["rows"]))
    fit.mean(by="area").collect()
    stored = pickle.dumps(fit)
    write(CHANGES[change](getattr(world, side)), path)
    assert_changed(fit)
    assert_changed(pickle.loads(stored))
    with pytest.raises(pn.InputError, match="changed"):
        fit.write_weights(tmp_path / "out")


@pytest.mark.parametrize("kind", FORMATS)
def test_one_of_many_files(world, tmp_path, kind):
    paths = [write(world.sample[k::6], tmp_path / f"{k}.{kind}") for k in range(6)]
    for change in (lambda: write(world.sample.head(9), paths[-1]), paths[3].unlink):
        fit = robust(scan(tmp_path / f"*.{kind}"), world.survey)
        fit.mean().collect()
        change()
        assert_changed(fit)


@pytest.mark.parametrize("change", [c for c in CHANGES if "null" not in c])
def test_a_source_without_files_is_checked_whenever_it_is_read(world, change):
    watched = Watched(world.sample, CHANGES[change](world.sample))
    fit = robust(watched.frame, world.survey, variance="analytic")
    fit.mean().collect()
    assert_changed(fit, {k: RESULTS[k] for k in ("by", "weights", "first weights", "subsample")})
    with pytest.raises(pn.InputError, match="changed"):
        robust(Watched(*watched.versions).frame, world.survey).weights().collect()


def test_a_changed_design_or_totals_or_earlier_step(world, tmp_path):
    rows, totals, sample = (tmp_path / f"{name}.csv" for name in ("rows", "totals", "sample"))
    counts = world.population.group_by(level="g").len("total").with_columns(variable=pl.lit("g"))
    for frame, path in ((world.rows, rows), (counts, totals), (world.sample, sample)):
        write(frame, path)
    known = pn.Totals(scan(totals), size=world.population.height)
    first = pn.ipw(scan(sample), selection="x", reference=world.survey)
    own = pn.ipw(world.sample, selection="x", reference=world.survey)
    census = pn.Population(scan(rows), count="d")
    fits = [
        robust(world.sample, world.design(scan(rows))),
        pn.calibrate(world.sample, "y", on="g", reference=known),
        pn.calibrate(first.weights(), "y", on="g", reference=world.totals, base_weights="weight"),
        pn.calibrate(world.sample, "y", on="g", reference=census, base_weights=own),
    ]
    changes = [
        (world.rows.with_columns(pl.col("psu").shuffle(0)), rows),
        (counts.with_columns(pl.col("total").reverse()), totals),
        (world.sample.slice(1), sample),
        (world.rows.slice(1), rows),
    ]
    for fit, change in zip(fits, changes, strict=True):
        fit.mean().lazy().collect()
        write(*change)
        assert_changed(fit, {"mean": pn.Fit.mean})


def test_the_remedy_gives_the_fit_of_the_new_rows(world, tmp_path):
    path = write(world.sample, tmp_path / "a.parquet")
    robust(scan(path), world.survey).mean().collect()
    write(half := world.sample.head(400), path)
    assert_same(
        robust(scan(path), world.survey).mean().collect(), robust(half, world.survey).mean()
    )


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("sorts", [False, True])
def test_a_file_written_again_with_the_same_rows_is_no_change(world, tmp_path, kind, sorts):
    path = write(world.sample, tmp_path / f"a.{kind}")
    fit = robust(scan(path).sort("z") if sorts else scan(path), world.survey, variance="analytic")
    before = fit.mean(by="area").collect()
    fit.proportion("party").collect()
    later = world.sample.reverse().with_columns(pl.col("party").str.to_uppercase())
    write(later, path)
    assert_same(fit.mean(by="area").collect(), before)
    assert_same(fit.proportion("party").collect(), fit.update(frame=later).proportion("party"))
    assert_same(fit.weights().collect().sort("z"), fit.update(frame=later).weights().sort("z"))


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32])
def test_rounding_noise_is_no_change(world, dtype):
    sample = world.sample.with_columns(y.cast(dtype))
    values = sample["y"].to_numpy()
    noisy = sample.with_columns(y=np.nextafter(values, values + 1))
    fit = robust(Watched(sample, noisy).frame, world.survey, variance="analytic")
    expected = fit.update(frame=sample)
    assert_same(fit.weights().collect(), expected.weights(), 1e-6)
    assert_same(fit.mean(by="area").collect(), expected.mean(by="area"), 1e-6)


@pytest.mark.parametrize("model", [pn.NN(), pn.Loess(), LinearRegression()], ids=type)
def test_rows_that_are_found_by_their_values_are_never_taken_for_others(world, model):
    noisy = world.sample.with_columns(x * (1 + 1e-15))
    fit = robust(Watched(world.sample, noisy).frame, world.survey, outcome="x", model=model)
    assert_changed(fit.update(variance=None), {"by": RESULTS["by"]})


def test_queries_that_differ_in_every_run_are_run_once(world, tmp_path):
    runs = []

    def jitter(series):
        runs.append(len(series))
        return series + np.random.default_rng(len(runs)).normal(size=len(series))

    path = write(world.sample, tmp_path / "a.parquet")
    query = scan(path).with_columns(x.map_batches(jitter, pl.Float64))
    for budget in (0, "1GB"):
        runs.clear()
        with pn.Config(memory_budget=budget):
            fit = pn.mass_impute(query, "y", outcome=TERMS, reference=world.survey, model=pn.NN())
            rows = fit.weights().collect()
            assert rows.equals(fit.weights().collect())
            found = fit.mean(by="area").collect()
        assert runs == [world.sample.height]
        assert_same(found, fit.update(frame=rows.drop("weight")).mean(by="area"))


@pytest.mark.parametrize("where", ["query", "target"])
def test_a_window_mean_gives_every_result(tmp_path, where):
    world = make_world(size=400_000)
    world.sample.write_parquet(tmp_path / "a.parquet", row_group_size=5000)
    query, centred = pl.scan_parquet(tmp_path / "a.parquet"), y - y.mean().over("g")
    given = (query.with_columns(centred), "y") if where == "query" else (query, centred)
    fit = pn.ipw(*given, selection=TERMS, reference=world.survey, variance=pn.Bootstrap(2))
    for _ in range(3):
        assert fit.replicate_weights().collect().height == world.sample.height
    os.utime(tmp_path / "a.parquet")
    expected = fit.update(frame=given[0].collect()).mean(by="area")
    assert_same(fit.mean(by="area").collect()["area", "estimate"], expected["area", "estimate"])


def test_a_data_frame_changed_in_place_does_not_reach_the_fit(world):
    sample, rows = world.sample.clone(), world.rows.clone()
    fit = robust(sample, world.design(rows))
    expected = fit.weights()
    sample[0, "x"] = rows[0, "x"] = 5.0
    assert_same(fit.weights(), expected)
    assert_same(pickle.loads(pickle.dumps(fit)).weights(), expected)


def test_other_code_solves_again_and_checks_the_rows(world, tmp_path, monkeypatch):
    path = write(world.sample, tmp_path / "a.csv")
    fit = robust(scan(path), replace(world.survey, frame=world.rows.lazy()))
    before, stored = fit.mean().collect(), pickle.dumps(fit)
    monkeypatch.setattr(pickling, "_code", lambda: "a later version")
    assert_same(pickle.loads(stored).mean().collect(), before)
    for change in ("shifted", "shuffled", "one removed", "one value"):
        write(CHANGES[change](world.sample), path)
        assert_changed(pickle.loads(pickle.dumps(pickle.loads(stored))), {"mean": pn.Fit.mean})


@pytest.mark.parametrize("kind", ["parquet", "ipc"])
def test_a_file_named_by_its_url(world, tmp_path, kind):
    path = write(world.sample, tmp_path / f"a.{kind}")
    fit = robust(getattr(pl, f"scan_{kind}")(path.as_uri()), world.survey)
    fit.mean().collect()
    write(CHANGES["shifted"](world.sample), path)
    assert_changed(fit)


def test_the_same_bytes_are_no_change_for_a_query_of_random_rows(world, tmp_path):
    path = write(world.sample, tmp_path / "a.csv")
    fit = robust(scan(path).filter(pl.int_range(pl.len()).shuffle() < 600), world.survey)
    before = fit.weights().collect()
    write(world.sample, path)
    assert fit.weights().collect().equals(before)
