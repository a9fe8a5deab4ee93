"""In memory, spilled to disk and on a cluster, the same fit gives the same numbers."""

import asyncio
import errno
import gc
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import textwrap

import dask
import polars as pl
import pytest
from distributed import Client

import polars_nonprob as pn
from polars_nonprob.data import cluster, plan, store
from polars_nonprob.data.table import CHUNK_ROWS
from polars_nonprob.results.rows import outputs as rows
from tests.support import TERMS, Watched, assert_same, make_world

pytestmark = pytest.mark.filterwarnings("ignore:The matching bias", "ignore::ResourceWarning")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    world, folder = make_world(size=850_000), tmp_path_factory.mktemp("large")
    assert world.sample.height > 3 * CHUNK_ROWS
    world.sample.write_parquet(folder / "sample", partition_by="area")
    return world, pl.scan_parquet(folder / "sample")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with Client(host="127.0.0.1", **options) as started:
        yield started


BOTH = {"selection": TERMS, "outcome": "x + z + g"}
FITS = {
    "ipw": (pn.ipw, "y", {"selection": [pn.spline("x"), "g"]}),
    "cells": (pn.doubly_robust, "binary", {"selection": "g * flag", "outcome": "g"}),
    "doubly_robust": (pn.doubly_robust, "binary", BOTH | {"family": "binomial"}),
    "penalty": (
        pn.mass_impute,
        "y",
        {"outcome": TERMS, "penalty": pn.Penalty(path_length=5, folds=2)},
    ),
    "nn": (
        pn.mass_impute,
        "y",
        {"outcome": "x + z", "model": pn.NN(bias_correction=True, exact="g")},
    ),
    "pmm": (pn.mass_impute, "y", {"outcome": TERMS, "model": pn.PMM(1)}),
}


def fitted(kind, world, frame, **options):
    function, target, own = FITS[kind]
    return function(frame, target, **{"reference": world.survey} | own | options)


def estimates(fit):
    return pl.concat([fit.mean(), fit.total(by="area").drop("area")]).lazy().collect()


@pytest.mark.parametrize("kind", FITS)
def test_all_engines_agree(large, client, kind):
    world, frame = large
    expected = estimates(fitted(kind, world, world.sample))
    with pn.Config(memory_budget=0):
        assert_same(estimates(fitted(kind, world, frame)), expected)
    assert_same(estimates(fitted(kind, world, frame, engine=client)), expected)


@pytest.mark.parametrize("kind", ["doubly_robust", "pmm"])
def test_skipped_answers_on_a_cluster(large, client, kind):
    world, frame = large
    holes = frame.with_columns(pl.when(pl.col("z") > -0.5).then(pl.col("y", "binary")))
    fit = fitted(kind, world, holes, target_nulls="skip", engine=client)
    expected = fit.update(frame=holes.collect(), engine=None).mean(by="area")
    assert_same(fit.mean(by="area").collect(), expected)
    assert_same(pickle.loads(pickle.dumps(fit)).mean(by="area").collect(), expected)


def test_a_large_population_streams(large, client):
    world, frame = large
    fit = fitted("doubly_robust", world, world.sample.head(2000), reference=pn.Population(frame))
    expected = fit.mean()
    with pn.Config(memory_budget=0):
        assert_same(fit.update().mean(), expected)
    assert_same(fit.update(engine=client).mean(), expected)


@pytest.mark.filterwarnings("ignore:Sending large graph")
def test_every_way_of_splitting(large, client, tmp_path):
    world, frame = large
    world.sample.write_csv(tmp_path / "sample.csv")
    areas = world.sample.select(pl.col("area").unique()).lazy()
    frames = {
        "ranges of a CSV file": pl.scan_csv(tmp_path / "sample.csv"),
        "a join, which runs once": frame.join(areas, on="area").filter(pl.col("x") < 100),
        "rows in memory": world.sample,
        "the user's own": pn.Partitions(
            [frame.filter(g="a"), frame.filter(g="none"), frame.filter(pl.col("g") > "a")]
        ),
    }
    assert [plan.QueryPlan.of(f).sliceable for f in (frame, *list(frames.values())[:2])] == [
        True,
        True,
        False,
    ]
    expected = fitted("doubly_robust", world, frame).mean().collect()
    for given in frames.values():
        assert_same(
            fitted("doubly_robust", world, given, engine=client).mean().lazy().collect(), expected
        )


def test_the_bootstrap_and_weights_on_a_cluster(large, client, tmp_path):
    world, frame = large
    fit = pn.ipw(frame, "y", selection=TERMS, reference=world.totals, engine=client)
    resampled = fit.update(variance=pn.Bootstrap(12)).mean().collect()
    assert resampled["se"].item() == pytest.approx(fit.mean().collect()["se"].item(), rel=0.5)
    assert len(fit.write_weights(tmp_path / "remote")) == 2
    with pn.Config(memory_budget=0):
        fit.update(engine=None).write_weights(tmp_path / "local")
    assert_same(pl.read_parquet(tmp_path / "remote"), pl.read_parquet(tmp_path / "local"))
    with pytest.raises(pn.OptionError, match="already has"):
        fit.write_weights(tmp_path / "remote")


def test_matching_again_in_replicates_of_a_screened_sample(large):
    world, frame = large
    fit = fitted("pmm", world, frame, variance=pn.Bootstrap(2))
    with pn.Config(memory_budget=0):
        screened = fit.replicates().collect()
    assert_same(screened, fit.update().replicates().collect())


def test_refusals_on_a_cluster(large, client):
    world, frame = large
    fit = fitted("doubly_robust", world, frame, engine=client)
    calls = {
        "distributed.Client": lambda: fit.update(engine="dask"),
        "other rows": lambda: fit.update(target=pl.col("y") > pl.col("y").mean()).mean().collect(),
        "needs the rows here": lambda: fit.update(variance=pn.Bootstrap(2)).replicate_weights(),
        "'party' is text": lambda: fit.update(target="party").mean().collect(),
    }
    for message, call in calls.items():
        with pytest.raises(pn.NonprobError, match=message):
            call()


def test_codes_are_counted_over_partitions(world, client):
    coded = world.sample.with_columns(x=pl.col("x").round().clip(-1, 1))
    parts = [part.with_columns(part["y"].scatter(0, 999)) for part in coded.iter_slices(400)]
    fit = pn.poststratify(pn.Partitions(parts), "y", on="g", reference=world.survey, engine=client)
    with pytest.warns(pn.NonprobWarning, match=f"'y' is 999 in {len(parts)} rows"):
        fit.mean().collect()
    parts = [part.with_columns(y="z") for part in coded.partition_by("x")]
    census = pn.Population(pl.DataFrame({"x": [-1, 0, 1], "n": 9000}), count="n")
    fit = pn.ipw(pn.Partitions(parts), "y", selection="x", reference=census, engine=client)
    with pytest.warns(pn.NonprobWarning, match="'x' .* 3 distinct values"):
        fit.mean().collect()


def test_a_client_that_has_lost_the_rows(world, client):
    with Client(client.scheduler.address, set_as_default=False) as own:
        unread, read, cancelled = (
            fitted("doubly_robust", world, world.sample.lazy(), engine=own) for _ in range(3)
        )
        pl.collect_all([read.mean(), cancelled.mean()])
        own.cancel(cancelled._analysis.solution.solver.tables.sample.partitions)
        with pytest.raises(pn.ResourceError, match="cancelled the fit's tasks"):
            cancelled.total().collect()
    for fit in (unread, read):
        with pytest.raises(pn.ResourceError, match="engine= is closed"):
            fit.total().collect()


def test_an_asynchronous_client_is_refused(world, client):
    async def attempt():
        address = client.scheduler.address
        async with Client(address, asynchronous=True, set_as_default=False) as own:
            fitted("ipw", world, world.sample, engine=own)

    with pytest.raises(pn.OptionError, match="blocking client"):
        asyncio.run(attempt())


def test_passes_run_where_their_rows_are(large):
    world, frame = large
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        Client(n_workers=2, **options) as own,
    ):
        parts = pn.Partitions(frame.filter(area=a) for a in ("east", "north", "south", "west"))
        fit = fitted("doubly_robust", world, parts, engine=own)
        fit.mean().collect()
        fetched = own.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total)
    assert sum(fetched.values()) == 0


def test_a_worker_killed_during_the_fit(large, client, monkeypatch):
    world, frame = large
    run, passes = cluster.RemoteTable._run, []

    def killing(table, work, summed):
        passes.append(work)
        if len(passes) == 3:
            holder = client.who_has(table.partitions[0])[table.partitions[0].key][0]
            os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        return run(table, work, summed)

    monkeypatch.setattr(cluster.RemoteTable, "_run", killing)
    fit = fitted("doubly_robust", world, frame, engine=client)
    assert_same(fit.mean().collect(), fit.update(engine=None).mean().collect())
    assert len(passes) > 3


def test_unique_on_a_cluster(large, client, tmp_path):
    world = large[0]
    once = world.sample.with_row_index("id")
    pl.concat([once, once.with_columns(pl.col("y") + 1e-6)]).write_parquet(tmp_path / "a.parquet")
    fit = fitted("ipw", world, pl.scan_parquet(tmp_path / "a.parquet").unique("id"), engine=client)
    assert fit.mean().collect()["n"].item() == once.height
    written = pl.read_parquet(fit.write_weights(tmp_path / "out"))
    assert_same(written, fit.weights().collect())
    assert_same(estimates(fit), estimates(fitted("ipw", world, written.drop("weight"))))


@pytest.mark.parametrize("kind", ["ndjson", "csv", "commented csv", "filtered"])
def test_blank_lines_and_filters_on_a_cluster(world, client, tmp_path, kind):
    sample = world.sample.with_columns(note=pl.lit("a\n#b"))
    if kind == "ndjson":
        lines, options = sample.write_ndjson().splitlines(keepends=True), {}
    else:
        lines = [sample[k].write_csv(include_header=k == 0) for k in range(sample.height)]
        options = {"comment_prefix": "#"} if "commented" in kind else {}
    gap = '# a "remark\n' if options else "\n"
    (path := tmp_path / "a").write_text(
        "".join(v + gap * (k % 50 == 0) for k, v in enumerate(lines))
    )
    query = pl.scan_ndjson(path) if kind == "ndjson" else pl.scan_csv(path, **options)
    query = query.filter(pl.col("z") > -1) if kind == "filtered" else query
    fit, expected = (
        fitted("ipw", world, query, engine=client),
        fitted("ipw", world, query.collect()),
    )
    assert_same(estimates(fit), estimates(expected))
    assert_same(pl.read_parquet(fit.write_weights(tmp_path / "out")), expected.weights())


@pytest.mark.parametrize("kind", ["doubly_robust", "pmm"])
def test_a_fit_on_a_cluster_is_pickled_without_it(large, client, tmp_path, kind):
    world, path = large[0], tmp_path / "a.parquet"
    world.sample.write_parquet(path)
    fit = fitted(kind, world, pl.scan_parquet(path), engine=client)
    unsolved, before = pickle.loads(pickle.dumps(fit)), estimates(fit)
    assert_same(estimates(unsolved), before)
    stored = pickle.dumps(fit)
    assert_same(pickle.loads(stored).weights().collect(), fit.weights().collect())
    world.sample.slice(1).write_parquet(path)
    for result in (fit.mean().collect, lambda: fit.write_weights(tmp_path / "out")):
        with pytest.raises(pn.InputError, match="changed"):
            result()
    path.unlink()
    assert_same(estimates(pickle.loads(stored)), before)


def test_a_path_that_the_workers_do_not_share(world, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    world.sample.write_parquet("a.parquet")
    with pytest.raises(pn.InputError, match="absolute path"):
        estimates(fitted("ipw", world, pl.scan_parquet("a.parquet"), engine=client))
    fit = fitted("ipw", world, pl.scan_parquet(tmp_path / "a.parquet"), engine=client)
    assert_same(estimates(fit), estimates(fitted("ipw", world, world.sample)))


def dying(weight, inverse, chunk):
    """Kill the worker at a short last batch, after the others have been written."""
    if chunk.size < CHUNK_ROWS:
        os.kill(os.getpid(), signal.SIGKILL)
    return [chunk.count[0]] * 2


def test_workers_lost_while_writing_leave_no_file(large, tmp_path, monkeypatch):
    world, frame = large
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Client(host="127.0.0.1", n_workers=1, set_as_default=False, **options) as own,
    ):
        fit = fitted("ipw", world, frame, engine=own)
        monkeypatch.setattr(rows, "_weights", dying)
        with pytest.raises(pn.ResourceError, match="Workers died"):
            fit.write_weights(tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_the_query_runs_once_and_changes_are_noticed(world):
    changed = world.sample.with_columns(pl.col("y").shift(fill_value=0))
    for result in (lambda fit: fit.mean(by="area"), pn.Fit.weights):
        watched = Watched(world.sample, changed)
        fit = pn.doubly_robust(watched.frame, "y", reference=world.survey, **BOTH)
        with pn.Config(memory_budget=0):
            fit.mean(by="g").collect()
        assert len(watched.reads) == 1
        with pytest.raises(pn.InputError, match="changed"):
            result(fit).collect()
    reordered = Watched(world.sample, world.sample.reverse())
    fit = pn.ipw(reordered.frame, "y", selection=TERMS, reference=world.survey)
    assert_same(fit.mean(by="area").collect(), fit.update(frame=world.sample).mean(by="area"))


def test_the_budget_holds_and_files_go_away(large, tmp_path, monkeypatch):
    world, frame = large
    opened, create = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **k: opened.append(create(**k)) or opened[-1]
    )
    gc.collect()
    before = store._ledger.held
    with pn.Config(memory_budget=before + 10**6, temp_dir=tmp_path):
        fit = fitted("doubly_robust", world, frame)
        fit.mean().collect()
        assert before < store._ledger.held <= before + 10**6
        with pytest.raises(pn.ResourceError, match="memory_budget"):
            fit.update(family="gaussian", model=pn.NN(200)).mean().collect()
    assert os.fstat(opened[0].fileno()).st_size > 0 and not list(tmp_path.iterdir())
    del fit
    gc.collect()
    assert store._ledger.held <= before and all(file.closed for file in opened)


def test_a_full_disk_is_a_clear_error(world, monkeypatch):
    class Full:
        seek = staticmethod(lambda *position: 0)
        close = staticmethod(lambda: None)

        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: Full())
    with pn.Config(memory_budget=0), pytest.raises(pn.ResourceError, match=r"No space.*temp_dir"):
        fitted("ipw", world, world.sample.lazy()).mean().collect()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_work(tmp_path):
    """The bootstrap would hold the fit for minutes. After the interrupt, it must let go."""
    script = """
        import os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        import polars_nonprob as pn
        from polars_nonprob.inference.replicates import replicator as replicates

        data = pn.datasets.simulate()
        fit = pn.ipw(data.sample.lazy(), "y", selection="x1", reference=data.survey,
                     variance=pn.Bootstrap(10**6))
        draw, first = replicates.Weighting.__call__, threading.Lock()

        def interrupting(self, batch):
            if first.acquire(blocking=False):
                os.kill(os.getpid(), signal.SIGINT)
            return draw(self, batch)

        replicates.Weighting.__call__ = interrupting
        try:
            fit.mean().collect()
        except KeyboardInterrupt:
            print(fit.weights().collect().height == data.sample.height)
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=100
    )
    assert (done.stdout.strip(), done.returncode) == ("True", 0), done.stderr
