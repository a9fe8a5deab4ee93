"""`write_weights` leaves all of its files or none."""

import os
import signal
import sys
import time

import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.results.rows import outputs as rows
from polars_nonprob.results.rows import writing
from tests.support import TERMS, assert_same


@pytest.fixture(params=["eager", "lazy"])
def fit(request, world):
    sample = world.sample.lazy() if request.param == "lazy" else world.sample
    return pn.ipw(sample, selection=TERMS, reference=world.survey)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_overwriting_replaces_the_parquet_files_alone(fit, tmp_path):
    folder = tmp_path / "a" / "b"
    assert fit.write_weights(folder) == [folder / "part-00000.parquet"]
    pl.DataFrame({"old": [1]}).write_parquet(folder / "part-00007.parquet")
    (folder / "notes.txt").write_text("kept")
    with pytest.raises(pn.OptionError, match="overwrite=True"):
        fit.write_weights(folder)
    fit.write_weights(folder, "w", overwrite=True)
    assert sorted(path.name for path in folder.iterdir()) == ["notes.txt", "part-00000.parquet"]
    assert_same(pl.read_parquet(folder / "*.parquet"), fit.weights("w").lazy().collect())


def test_the_source_is_never_overwritten(world, tmp_path):
    world.sample.write_parquet(tmp_path / "sample.parquet")
    fit = pn.ipw(pl.scan_parquet(tmp_path), selection=TERMS, reference=world.survey)
    with pytest.raises(pn.OptionError, match="this fit reads"):
        fit.write_weights(tmp_path, overwrite=True)
    with pytest.raises(pn.OptionError, match="is a file"):
        fit.write_weights(tmp_path / "sample.parquet")
    with pytest.raises(pn.ResourceError, match="could not be written"):
        fit.write_weights(tmp_path / "sample.parquet" / "below")


def failing(*arguments):
    raise pn.InputError("no weights")


def interrupting(*arguments):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.5)
    return [arguments[-1].count[0]] * 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("existing", [False, True])
@pytest.mark.parametrize(
    ("fault", "error"), [(failing, pn.InputError), (interrupting, KeyboardInterrupt)]
)
def test_an_error_or_ctrl_c_leaves_things_as_they_were(
    fit, tmp_path, monkeypatch, existing, fault, error
):
    if existing:
        fit.write_weights(tmp_path / "a" / "out")
    before, handler = contents(tmp_path), signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(rows, "_weights", fault)
    if handler is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(error):
        fit.write_weights(tmp_path / "a" / "out", "w", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("step", [1, 2])
def test_a_move_that_fails_is_undone(fit, tmp_path, monkeypatch, step):
    fit.write_weights(tmp_path)
    before, moves, move = contents(tmp_path), [], os.replace

    def replace(source, target):
        moves.append(source)
        if len(moves) == step:
            raise OSError("The disk has gone.")
        move(source, target)

    monkeypatch.setattr(writing.os, "replace", replace)
    with pytest.raises(pn.ResourceError, match="disk has gone"):
        fit.write_weights(tmp_path, "w", overwrite=True)
    assert contents(tmp_path) == before


def test_partitions_in_subfolders_count_as_the_folders_files(fit, tmp_path):
    (before := fit.weights().lazy().collect()).write_parquet(tmp_path, partition_by="g")
    with pytest.raises(pn.OptionError, match="overwrite=True"):
        fit.write_weights(tmp_path)
    fit.write_weights(tmp_path, overwrite=True)
    assert_same(pl.read_parquet(tmp_path), before)


def test_python_objects_are_named(world, tmp_path):
    sample = world.sample.with_columns(pl.Series("note", [{}] * world.sample.height, pl.Object))
    with pytest.raises(pn.InputError, match="objects in 'note'"):
        pn.ipw(sample, selection=TERMS, reference=world.survey).write_weights(tmp_path)
