import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from polars_nonprob.command import main

POLL = Path(__file__).parent.parent / "poll.csv"
SHEET = """Census

Sex,%
f,51%
m,49%
Total,100%

Age,%
18-34,28
35-54,34
55+,38

Region,%
1,22
2,26
3,31
4,21
Source: census
"""
TABLES = {
    "sample": 'path = "poll.csv"',
    "reference": 'path = "census.csv"',
    "fit": 'estimator = "calibrate"\ntarget = "score"\non = "sex + age + C(region)"',
    "output": 'estimates = "estimates.csv"',
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder with the poll and its margins. The command runs elsewhere."""
    (home := tmp_path / "my job").mkdir()
    shutil.copy(POLL, home)
    (home / "census.csv").write_text(SHEET)
    monkeypatch.chdir(tmp_path)
    return home


@pytest.fixture
def command(capsys):
    def call(*arguments):
        status = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture
def run(folder, command):
    """Runs the plain job with other tables. `more` adds to [fit], and None leaves a table out."""

    def call(*options, more="", status=0, **tables):
        tables = TABLES | {"fit": f"{TABLES['fit']}\n{more}"} | tables
        parts = [
            text if text.startswith("[") else f"[{name}]\n{text}"
            for name, text in tables.items()
            if text is not None
        ]
        (folder / "job.toml").write_text("\n".join(parts), encoding="utf-8")
        done = command("run", folder / "job.toml", *options)
        assert done.status == status, done.err
        return done

    return call
