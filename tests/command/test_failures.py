"""A job that fails says why in one message, and leaves every file as it was."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from polars_nonprob.command import outputs, publishing

BOTH = 'weights = "new/w.csv"\nestimates = "estimates.csv"'


def contents(folder):
    files = (path for path in folder.rglob("*") if path.name != "job.toml")
    return {path: path.is_file() and path.read_bytes() for path in files}


MISTAKES = [
    ({"ouptut": "x = 1"}, "'ouptut' is unknown. Did you mean 'output'?"),
    ({"sample": None}, "[sample] is missing"),
    ({"reference": None}, "Add [reference]"),
    ({"sample": 'path = "poll.csv\n'}, "not valid TOML"),
    ({"sample": 'path = "C:\\Users\\poll.csv"'}, "single quotes"),
    ({"sample": 'paht = "poll.csv"'}, "[sample]: The key 'paht' is unknown. Did you mean 'path'?"),
    ({"sample": 'path = "pol.csv"'}, "Did you mean 'poll.csv'?"),
    ({"sample": "path = 5"}, "must be text"),
    ({"sample": 'path = "poll.csv"\nsheet = 1'}, "sheet= does not apply"),
    ({"sample": 'path = "poll.csv"\nfilter = { vote = "gren" }'}, "Did you mean 'green'?"),
    ({"sample": 'path = "poll.csv"\nfilter = "score > 5"'}, "A job holds no code"),
    ({"sample": 'path = "poll.csv"\nfilter = { age = { min = 18 } }'}, "list its levels"),
    ({"sample": 'path = "poll.csv"\nrename = { sex = "age" }'}, "Two columns"),
    ({"reference": 'path = "census.csv"\nsise = 5'}, "Did you mean 'size'?"),
    ({"reference": 'path = "census.csv"\nstrata = "x"'}, "A survey needs weights"),
    ({"reference": 'path = "census.csv"\ntype = "share"'}, "Did you mean 'shares'?"),
    ({"reference": 'path = "poll.csv"'}, 'type = "population"'),
    ({"reference": 'path = "poll.csv"\ntype = "survey"'}, "needs the key 'weights'"),
    ({"fit": 'estimator = "calibrat"'}, "Did you mean 'calibrate'?"),
    ({"fit": 'estimator = "read"\non = "sex"'}, "is not one of"),
    ({"fit": 'estimator = "ipw"'}, "needs the key 'selection'"),
    ({"fit": "on = \"__import__('os').mkdir('made')\""}, "[fit]"),
    ({"fit": 'on = "sex + education"'}, "[fit]: The totals miss the term 'education'"),
    ({"more": "trimm = 5"}, "Did you mean 'trim'?"),
    ({"more": "trim = { uper = 5 }"}, "[fit]: trim: The key 'uper' is unknown to Trim. Did you"),
    ({"more": "variance = { n = 5 }"}, "type = one of bootstrap"),
    ({"more": 'engine = "nothing://"'}, "No Dask scheduler"),
    ({"output": 'estimate = "e.csv"'}, "Did you mean 'estimates'?"),
    ({"output": 'estimates = "e.docx"'}, "must end in"),
    ({"output": 'estimates = "e.csv"\nquestions = ["vote"]'}, "applies to none"),
    ({"output": 'estimates = { path = "e.csv", levle = 0.9 }'}, "Did you mean 'level'?"),
    ({"output": f'{BOTH}\ntotal = "t.csv"'}, "[output] total: "),
    ({"output": f'{BOTH}\ncorrelation = "t.csv"'}, "'correlation' is unknown"),
    ({"output": 'weights = "sub/../poll.csv"'}, "overwrite or join the input"),
    ({"output": 'weights = "."'}, "overwrite or join the input"),
    ({"output": 'model = "job.toml"'}, "overwrite or join the input"),
    ({"output": 'weights = "census.csv/w.csv"'}, "census.csv"),
    ({"output": 'weights = "a.csv"\nestimates = "a.csv"'}, "also used for weights"),
    ({"config": 'allow = ["smal_domain"]'}, "Did you mean 'small_domain'?"),
    ({"config": "thread = 2"}, "Did you mean 'threads'?"),
]


@pytest.mark.parametrize(("tables", "words"), MISTAKES, ids=lambda given: str(given)[:40])
def test_mistakes(run, folder, tables, words):
    (folder / "estimates.csv").write_text("last night's")
    before, done = contents(folder.parent), run(status=1, **tables)
    assert words in done.err and done.err.startswith("error: ") and not done.out
    assert contents(folder.parent) == before


@pytest.mark.parametrize("wrong", ["true", "[[1]]", "{ a = [] }"])
def test_values_of_any_form_give_no_traceback(run, wrong):
    places = {
        "sample": ("path = 'poll.csv'", "columns skip_rows null_values rename derive filter sheet"),
        "reference": ("path = 'census.csv'", "type size rename filter shares amount weights"),
        "fit": ("on = 'nothing'", "target trim bounds quantiles variance start clusters method"),
        "output": ("estimates = 'nowhere.doc'", "weights folder tables"),
    }
    for name, (text, keys) in places.items():
        for key in keys.split():
            tables = {"fit": "on = 'nothing'", name: f"{text}\n{key} = {wrong}"}
            assert run(status=1, **tables).err.startswith("error: ")


def test_a_text_target_gets_a_remedy_for_a_job(run, folder):
    remedy = run(status=1, fit='on = "sex"\ntarget = "education"').err.partition("to [output]: ")[2]
    run(fit='on = "sex"', output=remedy)
    assert pl.read_csv(folder / "shares.csv").height == 3


def test_an_input_under_another_name_is_safe(run, folder):
    os.link(folder / "poll.csv", folder / "hard.csv")
    (folder / "soft.csv").symlink_to("poll.csv")
    (folder / "parts").mkdir()
    pl.read_csv(folder / "poll.csv").write_parquet(folder / "parts/0.parquet")
    for sample, output in [
        *(("poll.csv", name) for name in ("hard.csv", "soft.csv")),
        *((name, "parts/w.parquet") for name in ("parts", "parts/*.parquet")),
    ]:
        done = run(status=1, sample=f'path = "{sample}"', output=f'weights = "{output}"')
        assert "the input" in done.err
    assert "other files" in run(status=1, output='weights = "parts"').err


def test_a_second_run_replaces_the_first(run, folder):
    for name in ("first", "second"):
        run(output=f'name = "{name}"\nweights = ["parts", "w.csv"]')
    assert pl.read_parquet(next((folder / "parts").iterdir())).columns[-1] == "second"
    assert pl.read_csv(folder / "w.csv").columns[-1] == "second"


def test_warnings_can_fail_the_job(run, folder):
    (folder / "off.csv").write_text("sex,%\nf,51\nm,48\n")
    job = {"reference": 'path = "off.csv"', "fit": 'target = "score"\non = "sex"'}
    for done in (run("--strict", status=3, **job), run(status=3, config="strict = true", **job)):
        assert "warning (rescaled_totals)" in done.err and not (folder / "estimates.csv").exists()
    remedy = done.err.rpartition("put ")[2].removesuffix(" in [config].\n")
    output = 'warnings = "warnings.csv"\nestimates = "estimates.csv"'
    assert run("--strict", config=remedy, output=output, **job).err.count("warning (") == 1
    assert pl.read_csv(folder / "warnings.csv")["kind"].to_list() == ["rescaled_totals"]


def test_warnings_of_reading_count_too(run, folder):
    text = (folder / "poll.csv").read_text()
    (folder / "poll.csv").write_text(text.replace(",38,", ",#REF!,", 1))
    run("--strict", status=3)
    run(output='warnings = "warnings.csv"')
    assert pl.read_csv(folder / "warnings.csv")["kind"].to_list() == ["sheet_errors"]


@pytest.mark.parametrize("links", [True, False])
def test_a_failed_move_brings_the_old_files_back(run, folder, monkeypatch, links):
    (folder / "a.csv").write_text("old")
    before, replace = contents(folder), os.replace

    def failing(source, target):
        if Path(target).name == "c.csv":
            raise PermissionError("open in another program")
        replace(source, target)

    monkeypatch.setattr(publishing.os, "replace", failing)
    if not links:
        monkeypatch.setattr(publishing.os, "link", lambda *_: failing("", "c.csv"))
    done = run(status=1, output='estimates = ["a.csv", "b.csv", "c.csv"]')
    assert "open in another program" in done.err and contents(folder) == before


def test_a_request_to_end(run, folder, monkeypatch):
    before, write = contents(folder), outputs.write_frame

    def interrupted(*arguments):
        write(*arguments)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(outputs, "write_frame", interrupted)
    run(status=130, output=BOTH)
    assert contents(folder) == before


def test_as_a_module(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent.parent)}
    call = [sys.executable, "-m", "polars_nonprob", "run", "no.toml"]
    done = subprocess.run(call, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "error: There is no file 'no.toml'.\n")
