"""What a fit by group gives, and how it fails."""

import inspect
import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from distributed import Client

import polars_nonprob as pn
from tests.catalogue import ARGUMENTS, make_case
from tests.support import TERMS, Watched, World, assert_same

WAVE = ((pl.col("z") * 313).sin() > 0).cast(pl.Int64).alias("wave") + 1
#: An estimator for each class of fit.
CLASSES = ["doubly_robust", "mrp", "heckman", "nonignorable", "two_arm"]
FURTHER = {"table": ("party",), "test": ("party", "area"), "regress": ("y", "x")}
FILES = {"write_weights": "weights", "write_report": "report.html", "save": "model"}


def robust(sample, rows, **options):
    models = {"selection": TERMS, "outcome": TERMS, "over": "wave"}
    return pn.doubly_robust(sample, "y", reference=World.design(rows), **models | options)


@pytest.fixture(scope="module")
def fit(waves):
    return robust(*waves)


@pytest.fixture(scope="module")
def apart(waves):
    return [robust(*(f.filter(wave=k) for f in waves), over=None) for k in (1, 2)]


@pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")
@pytest.mark.parametrize("name", CLASSES)
def test_every_method_carries_the_groups_or_is_refused_as_without_them(name, tmp_path):
    case = make_case(name).change(both=WAVE)
    fit, one = case.fit(over="wave"), case.change(sample=pl.lit(1).alias("wave")).fit()
    assert isinstance(fit, type(one))
    methods = [k for k, _ in inspect.getmembers(type(one), inspect.isfunction) if k[0] != "_"]
    for method in set(methods) - {"update"}:
        given = (ARGUMENTS | FURTHER | {"predict": (case.rows,)}).get(method, ())
        paths = [[tmp_path / f"{k}{FILES[method]}"] if method in FILES else [] for k in "ab"]
        try:
            expected = getattr(one, method)(*given, *paths[0])
        except pn.NonprobError as error:
            with pytest.raises(type(error)) as raised:
                getattr(fit, method)(*given, *paths[1])
            assert str(error)[:20] in str(raised.value)
            continue
        found = getattr(fit, method)(*given, *paths[1])
        if method in FILES:
            assert paths[1][0].exists()
        else:
            assert {"wave", *expected.columns} <= set(found.columns), method
            if method != "warnings" and expected.height:
                assert set(found["wave"]) == {1, 2}, method


def test_the_classes_above_are_all_that_there_are():
    exported = {v for v in vars(pn).values() if isinstance(v, type) and issubclass(v, pn.Fit)}
    assert {type(make_case(name).fit()) for name in CLASSES} == exported


def test_rows_keep_their_order(waves, fit, apart, tmp_path):
    sample, rows = waves
    fit.write_weights(tmp_path / "weights")
    assert_same(pl.read_parquet(tmp_path / "weights"), fit.weights())
    for given, result in [
        (sample, lambda f, k: f.weights(scale="mean")),
        (rows, lambda f, k: f.imputed()),
        (rows, lambda f, k: f.predict(rows.filter(pl.col("wave").is_in(k)).lazy())),
    ]:
        found = result(fit, [1, 2])
        assert found.select(given.columns).equals(given)
        for k, own in enumerate(apart, 1):
            assert_same(found.filter(wave=k), result(own, [k]))
    assert_same(fit.subsample(20), pl.concat(own.subsample(20) for own in apart))


def test_a_shared_reference_is_imputed_once_for_each_group(waves):
    sample, rows = waves[0], waves[1].drop("wave")
    found = robust(sample, rows).imputed()
    assert found.columns[0] == "wave"
    for k in (1, 2):
        expected = robust(sample.filter(wave=k), rows, over=None).imputed()
        assert_same(found.filter(wave=k).drop("wave"), expected)


def test_new_rows_must_name_a_known_group(waves, fit):
    new = waves[1].head(3).with_columns(wave=pl.Series(["2", "7", "1"]))
    with pytest.raises(pn.InputError, match=r"not seen: '7'.*unseen='null'"):
        fit.predict(new)
    assert fit.predict(new, unseen="null")["y"].is_null().to_list() == [False, True, False]
    with pytest.raises(pn.InputError, match="no column 'wave'"):
        fit.predict(new.drop("wave"))
    with pytest.raises(pn.InputError, match=r"wave=2: .*'g'"):
        fit.update(on_failure="null").predict(new.head(1).with_columns(g=pl.lit("new")))
    assert fit.predict(new.clear()).columns == [*new.columns, "propensity", "y"]


def test_matches_count_rows_in_the_whole_frames(waves):
    sample, rows = waves
    options = {"outcome": "x", "model": pn.NN(k=1), "over": "wave", "variance": None}
    found = pn.mass_impute(sample, "y", reference=World.design(rows), **options).matches()
    donors, takers = sample[found["donor_row"]], rows[found["reference_row"]]
    assert donors["wave"].equals(found["wave"]) and takers["wave"].equals(found["wave"])
    for (x, wave), nearest in zip(takers.select("x", "wave").rows(), donors["x"], strict=True):
        assert abs(nearest - x) == pytest.approx((sample.filter(wave=wave)["x"] - x).abs().min())


def test_each_source_is_read_once_and_only_at_collect(waves, fit):
    sample, rows, totals = *map(Watched, waves), Watched(pl.DataFrame({"g": [*"abc"], "n": 2000}))
    lazy = robust(sample.frame, rows.frame)
    raked = pn.calibrate(
        sample.frame, on="g", reference=pn.Totals(totals.frame), over="wave"
    ).weights()
    results = [lazy.mean(by="area"), lazy.weights(), lazy.imputed(), lazy.summary()]
    schemas = [result.collect_schema() for result in results]
    assert repr(lazy) and not sample.reads and not rows.reads
    assert [frame.schema for frame in pl.collect_all(results)] == schemas
    assert len(sample.reads) == len(rows.reads) == 1
    assert raked.collect().height == waves[0].height and len(totals.reads) == 1
    for query in (
        lambda q: q.filter(pl.col("wave") == 2).select("weight").head(5),
        lambda q: q.slice(7, 3),
        lambda q: q.select(pl.len()),
    ):
        assert_same(query(lazy.weights()).collect(), query(fit.weights()))


def test_a_changed_file_is_noticed_and_a_lost_one_is_not_needed(waves, fit, tmp_path):
    waves[0].write_parquet(path := tmp_path / "sample.parquet")
    lazy = robust(pl.scan_parquet(path), waves[1])
    lazy.mean().collect()
    waves[0].write_parquet(path, compression="gzip")
    assert_same(lazy.mean().collect(), fit.mean())
    kept = pickle.dumps(lazy)
    waves[0].with_columns(pl.col("y") + 1).write_parquet(path)
    for stale in (lazy, pickle.loads(kept)):
        with pytest.raises(pn.InputError, match="changed since"):
            stale.weights().collect()
    path.unlink()
    assert_same(pickle.loads(kept).mean(by="area").collect(), fit.mean(by="area"))


def test_a_pickle_is_not_solved_again(waves, fit, monkeypatch):
    expected, kept = fit.mean(), pickle.dumps(fit)
    monkeypatch.setattr("polars_nonprob.solve.solver.newton", None)
    assert_same(pickle.loads(pickle.dumps(pickle.loads(kept))).mean(), expected)


def test_rows_beyond_the_memory_budget(waves, fit, monkeypatch):
    monkeypatch.setattr("polars_nonprob.results.groups.members._ALWAYS_KEPT", 1)
    monkeypatch.setattr("polars_nonprob.results.groups.held._BLOCK_BYTES", 1)
    monkeypatch.setattr("polars_nonprob.data.origin.CHUNK_ROWS", 200)
    with pn.Config(memory_budget=0):
        lazy = robust(waves[0].lazy(), waves[1].lazy())
        for result in ("mean", "weights", "imputed"):
            assert_same(getattr(lazy, result)().collect(), getattr(fit, result)())
        with pytest.warns(pn.NonprobWarning, match="cannot be pickled"):
            kept = pickle.dumps(lazy)
    assert_same(pickle.loads(kept).mean().collect(), fit.mean())


def test_threads_and_progress(waves, fit, monkeypatch, capsys):
    monkeypatch.setattr("polars_nonprob.results.groups.members._ROWS_FOR_THREADS", 0)
    with pn.Config(threads=2):
        assert_same(robust(*waves, progress=True).mean(), fit.mean())
    assert "Fitting the groups" in capsys.readouterr().err


def test_on_a_cluster(waves, fit):
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    sample = pl.concat([waves[0], waves[0].head(5).with_columns(wave=pl.lit(3, pl.Int64))])
    with Client(host="127.0.0.1", n_workers=1, **options) as client:
        remote = robust(pn.Partitions([sample]), waves[1], engine=client, on_failure="null")
        with pytest.warns(pn.NonprobWarning, match="wave=3"):
            assert_same(remote.mean().collect().head(2), fit.mean())
        assert_same(remote.weights().collect().head(-5), fit.weights())
        assert_same(remote.predict(waves[1]).collect(), fit.predict(waves[1]))
        kept = pickle.dumps(remote)
    with pytest.raises(pn.ResourceError, match="closed"):
        remote.total().collect()
    assert_same(pickle.loads(kept).total().collect().head(2), fit.total())


@pytest.fixture(scope="module")
def spoiled(waves):
    """Wave 3 is not in the survey, and wave 4 has nulls."""
    sample, rows = waves
    third, fourth = (sample.head(60).with_columns(wave=pl.lit(k, pl.Int64)) for k in (3, 4))
    rows = pl.concat([rows, rows.with_columns(wave=pl.lit(4, pl.Int64))])
    return pl.concat([third, sample, fourth.with_columns(x=pl.lit(None, pl.Float64))]), rows


def test_errors_name_their_groups(spoiled):
    sample, rows = spoiled
    with pytest.raises(pn.InputError, match=r"(?s)group wave=3: .*nothing.*on_failure='null'"):
        robust(sample, rows).mean()
    with pytest.raises(pn.InputError, match="In the group wave=4: The sample has nulls"):
        robust(sample.filter(pl.col("wave") != 3), rows).weights()
    with pytest.raises(pn.ConvergenceError, match=r"(?s)wave=1: .*converge.*wave=2: "):
        robust(sample.filter(pl.col("wave") < 3), rows, max_iter=1).mean()


def test_a_failed_group_has_nulls(spoiled, fit):
    lenient = robust(*spoiled, on_failure="null")
    with pytest.warns(pn.NonprobWarning, match=r"(?s)2 of 4 groups failed.*wave=3.*wave=4") as seen:
        found = lenient.mean()
    assert len(seen) == 1
    assert_same(found.head(2), fit.mean())
    assert found.tail(2).rows() == [(k, "y", *[None] * 8) for k in (3, 4)]
    errors = lenient.summary()["error"].to_list()
    assert errors[:2] == [None, None] and "nothing for" in errors[2] and "nulls" in errors[3]
    weights = lenient.weights()
    assert weights["weight"].is_null().equals(weights["wave"] > 2)
    assert lenient.quantile([0.2, 0.8])["quantile"].to_list() == [0.2, 0.8] * 4
    assert lenient.warnings().rows() == [(k + 1, "failed_group", errors[k]) for k in (2, 3)]
    assert "Failed: wave=3; wave=4" in lenient.plot.balance().to_dict()["title"]["subtitle"]


def test_all_groups_may_fail(waves):
    with pytest.warns(pn.NonprobWarning, match="2 of 2 groups failed"):
        found = (fit := robust(*waves, max_iter=1, on_failure="null")).mean()
    assert found.select("wave", "target", "estimate").rows() == [(1, "y", None), (2, "y", None)]
    assert fit.weights()["weight"].null_count() == waves[0].height


def test_repeated_warnings_are_gathered(waves):
    sample = waves[0].with_columns(pl.when(pl.int_range(pl.len()) % 40 > 0).then("y"))
    fit = robust(sample, waves[1], nulls="drop")
    assert fit.warnings().select("wave", "kind").rows() == [(k, "dropped_rows") for k in (1, 2)]
    for _ in range(2):
        with pytest.raises(pn.NonprobWarning):
            fit.mean()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit.mean(), fit.total()
    assert [str(w.message)[:29] for w in seen] == ["In 2 groups (wave=1; wave=2),"]
    assert seen[0].message.kind == "dropped_rows" and seen[0].filename == __file__


def test_rows_that_count_for_nothing_make_no_group(waves, fit):
    sample = waves[0].with_columns(n=1)
    idle = sample.head(2).with_columns(n=0, wave=pl.lit(9, pl.Int64))
    found = robust(pl.concat([idle, sample, sample.clear(3)]), waves[1], case_weights="n")
    assert_same(found.mean(), fit.mean())
    assert found.weights()["weight"].null_count() == 5
    with pytest.raises(pn.InputError, match="sample is empty"):
        robust(sample.clear(), waves[1]).mean()


def test_bad_arguments_fail_at_the_call(waves):
    sample, rows = waves[0].lazy(), waves[1]
    for options, words in [
        ({"over": "wav"}, "Did you mean 'wave'"),
        ({"over": []}, "no column"),
        ({"over": ["wave", "wave"]}, "more than once"),
        ({"on_failure": "skip"}, "on_failure"),
        ({"link": "log-log"}, "link"),
        ({"pop_size": {1: -5}}, "pop_size"),
        ({"pop_size": {(1, 2): 5000}}, "each key"),
    ]:
        with pytest.raises(pn.NonprobError, match=words):
            robust(sample, rows, **options)
    with pytest.raises(pn.OptionError, match="without over= compares"):
        robust(sample, rows).contrast("wave")
    with pytest.raises(pn.OptionError, match="alias"):
        robust(sample, rows, over=pl.col("wave").alias("n")).mean()


def test_comparisons_updates_and_display(waves, fit):
    whole = fit.update(over=None)
    table = pn.compare({"all": whole, "waves": fit})
    assert table.select(table.columns[:3]).rows() == [
        ("all", None, "y"),
        ("waves", 1, "y"),
        ("waves", 2, "y"),
    ]
    assert_same(whole.update(over="wave").mean(), fit.mean())
    estimate = f"{fit.mean()['estimate'][1]:#.4g}"
    for shown in (repr(fit), fit._repr_html_()):
        assert "wave (2 groups)" in shown and "split by group" in shown and estimate in shown


def test_charts_have_the_groups(fit, apart):
    (rows,) = fit.plot.estimates().to_dict()["datasets"].values()
    assert [row["label"] for row in rows] == ["1", "2"]
    for name in ("balance", "weights", "overlap"):
        chart = getattr(fit.plot, name)().to_dict()
        assert [panel["title"]["text"] for panel in chart["concat"]] == ["wave=1", "wave=2"]
        own = getattr(apart[1].plot, name)().to_dict()["datasets"]
        assert own.keys() <= chart["datasets"].keys()
    assert len(fit.update(variance=pn.Bootstrap(4)).plot.replicates().to_dict()["concat"]) == 2
    with pytest.raises(pn.OptionError, match=r"^replicates\(\) needs replicates"):
        fit.plot.replicates()


@pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")
def test_the_draws_of_two_groups_are_independent(waves):
    options = {"outcome": "x", "varying": "area", "reference": World.design(waves[1].drop("wave"))}
    found = pn.mrp(waves[0], "y", over="wave", **options).draws(n=300)
    first, second = (found.filter(wave=k).sort("draw")["estimate"] for k in (1, 2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2
    alone = pn.mrp(waves[0].filter(wave=2), "y", **options).draws(n=300)
    assert second.sort().to_list() == pytest.approx(alone["estimate"].sort().to_list())
