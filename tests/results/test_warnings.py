"""Warnings as data and in the log."""

import ast
import logging
import os
import pickle
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import get_args

import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob import errors
from polars_nonprob.arguments.function import estimator_function
from polars_nonprob.results.fit import pickling
from tests.support import make_world

ROOT = Path(__file__).parents[2]
ROW = pl.int_range(pl.len())
SOLVE = ["dropped_rows", "dropped_columns"]
WORLD = make_world(size=2500, survey_size=300)
quietly = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")


def doubtful(lazy=False, dropped=3):
    """A fit whose solve gives two warnings, and whose domains of `lone` give another."""
    twice = (2 * pl.col("x")).alias("twice")
    sample = WORLD.sample.with_columns(twice, pl.when(dropped <= ROW).then("y"), lone=ROW == 50)
    survey = WORLD.design(WORLD.rows.with_columns(twice))
    sample = sample.lazy() if lazy else sample
    return pn.ipw(sample, "y", selection="x + twice", reference=survey, nulls="drop")


def kinds(fit):
    return fit.warnings().lazy().collect()["kind"].to_list()


def test_every_kind_is_typed_documented_and_used():
    used = set()
    for path in (ROOT / "polars_nonprob").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("warn", "Notice"):
                used |= {n.value for n in ast.walk(node.args[0]) if isinstance(n, ast.Constant)}
    page = (ROOT / "docs/errors.md").read_text().partition("### Kinds")[2].partition("\n## ")[0]
    documented = re.findall(r"^\| `(\w+)` \| \w*`?.+\. \|$", page, re.MULTILINE)
    assert documented == sorted(get_args(errors.WarningKind)) == sorted(used)


def test_the_package_warns_only_through_one_function():
    sources = (ROOT / "polars_nonprob").rglob("*.py")
    assert [path.name for path in sources if "warnings.warn(" in path.read_text()] == ["errors.py"]


@pytest.mark.parametrize("lazy", [False, True])
def test_the_rows_are_the_warnings_that_python_gets(lazy):
    fit = doubtful(lazy)
    with pytest.warns(pn.NonprobWarning) as issued:
        for _ in range(2):
            fit.mean(by="lone").lazy().collect()
    distinct = list(dict.fromkeys((w.message.kind, str(w.message)) for w in issued))
    assert isinstance(fit.warnings(), pl.LazyFrame if lazy else pl.DataFrame)
    assert fit.warnings().lazy().collect().rows() == distinct
    assert kinds(fit) == [*SOLVE, "small_domain"]


@pytest.mark.parametrize("action", ["ignore", "once", "default", "error"])
@pytest.mark.parametrize("lazy", [False, True])
def test_filters_do_not_change_the_list(action, lazy):
    with warnings.catch_warnings(record=True, action=action):
        assert kinds(doubtful(lazy)) == kinds(doubtful(lazy)) == SOLVE


def test_reading_the_list_does_not_disarm_a_filter_of_errors():
    fit = doubtful()
    for _ in range(2):
        with pytest.raises(pn.NonprobWarning, match="left out 3 rows"):
            fit.mean()
        assert kinds(fit) == SOLVE
    with pytest.warns(pn.NonprobWarning):
        first = fit.mean()
    assert fit.mean().equals(first)


def test_a_fit_without_warnings_has_the_columns():
    fit = pn.ipw(WORLD.sample.lazy(), "y", selection="x", reference=WORLD.survey)
    frame = fit.warnings()
    assert fit._analysis.solution is None
    assert (
        frame.collect_schema()
        == frame.collect().schema
        == {"kind": pl.String, "message": pl.String}
    )
    assert frame.collect().is_empty()


@quietly
def test_a_lazy_list_is_read_when_it_is_collected():
    listed = (fit := doubtful(lazy=True)).warnings()
    fit.mean(by="lone").collect()
    assert listed.filter(pl.col("kind") == "small_domain").collect().height == 1


@quietly
def test_every_fit_lists_the_warning_of_its_totals():
    totals = pn.Totals({"g": {"a": 30, "b": 30, "c": 40}})
    for reference in (totals, totals, pickle.loads(pickle.dumps(totals))):
        assert kinds(pn.calibrate(WORLD.sample, on="g", reference=reference)) == ["unknown_size"]


@quietly
def test_a_warning_of_the_call_is_listed():
    @estimator_function
    def wary(frame, **common):
        errors.warn("untestable", "At the call.")
        return doubtful()

    assert kinds(wary(WORLD.sample)) == ["untestable", *SOLVE]


@quietly
@pytest.mark.parametrize("lazy", [False, True])
def test_a_warning_of_streamed_rows_is_listed(lazy):
    twice = (2 * pl.col("x")).alias("twice")
    (fit := doubtful(lazy)).predict(WORLD.rows.with_columns(twice + 1)).lazy().collect()
    assert kinds(fit) == [*SOLVE, "unseen_levels"]


@quietly
def test_fits_on_threads_keep_their_own():
    fits = [doubtful(lazy=k % 2 == 0, dropped=k) for k in range(2, 8)]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda fit: fit.warnings().lazy().collect()["message"], fits))
    for k, messages in enumerate(found, 2):
        assert len(messages) == 2 and f"left out {k} rows" in messages[0]


@quietly
def test_a_fit_does_not_list_those_of_a_fit_that_it_reads():
    first = doubtful(lazy=True)
    second = pn.weighted(first.weights().drop_nulls("weight"), "y", weights="weight")
    assert (kinds(second), kinds(first)) == ([], SOLVE)


@quietly
@pytest.mark.parametrize("version", ["the same", "another"])
def test_a_pickle_keeps_them(version, monkeypatch):
    (fit := doubtful()).mean(by="lone")
    stored = pickle.dumps(fit)
    if version == "another":
        monkeypatch.setattr(pickling, "_code", lambda: "other code")
    copy = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert (copy._analysis.solution is None) == (version == "another")
    assert copy.warnings().equals(fit.warnings()) and "small_domain" in kinds(copy)
    assert kinds(copy.update(link="probit")) == SOLVE


@quietly
def test_a_solved_fit_lists_them_with_its_source_gone(tmp_path):
    WORLD.sample.with_columns(pl.when(ROW > 0).then("y")).write_parquet(file := tmp_path / "rows")
    fit = pn.ipw(pl.scan_parquet(file), "y", selection="x", reference=WORLD.survey, nulls="drop")
    fit.mean().collect()
    file.unlink()
    assert kinds(fit) == ["dropped_rows"]


@quietly
@pytest.mark.parametrize("lazy", [False, True])
def test_the_log_has_the_warnings_and_the_stages(lazy, caplog):
    with caplog.at_level(logging.DEBUG, "polars_nonprob"):
        (fit := doubtful(lazy)).mean().lazy().collect()
        fit.balance().lazy().collect()
    assert [r.kind for r in caplog.records if r.levelno == logging.WARNING] == SOLVE
    timed = [record for record in caplog.records if hasattr(record, "seconds")]
    stages = ["Reading the sources", "Solving ipw", "Computing mean()", "Computing balance()"]
    assert [record.stage for record in timed] == stages
    assert all(r.levelno == logging.DEBUG and f"took {r.seconds:.3f} s" in r.message for r in timed)


def test_a_warning_is_printed_once_by_default():
    code = "import polars_nonprob as pn; pn.Totals({'g': {'a': 40, 'b': 60}})"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stderr.count(b"The margins sum to 1 or 100") == 1
