"""The docs, the examples, and the package as a new process meets it."""

import multiprocessing
import os
import re
import runpy
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import polars as pl
import pytest

import polars_nonprob as pn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_and_links_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()
    assert not re.search(r"<!-- (?!end)[^>]* -->\n<!-- end -->", text), (
        "a table has not been measured"
    )


def run_example(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_simulated_example(monkeypatch):
    found = run_example("simulated.py", monkeypatch=monkeypatch)
    truth, estimates = found["data"].truth(), found["estimates"]
    assert ((estimates["estimate"] - truth).abs() < 3 * estimates["se"]).all()
    assert estimates["naive"][0] > truth + 0.3


def test_etl_example(tmp_path, monkeypatch):
    run_example("etl.py", tmp_path, monkeypatch=monkeypatch)
    weights, summary = (
        pl.read_parquet(tmp_path / "weighted.parquet"),
        pl.read_csv(tmp_path / "summary.csv"),
    )
    assert weights["weight"].sum() == pytest.approx(summary["weight_sum"].item())
    assert pl.read_csv(tmp_path / "by_region.csv").height == 6


def python(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run(
        [sys.executable, *arguments],
        env=environment,
        capture_output=True,
        text=True,
        cwd=Path.home(),
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_cluster_example(tmp_path):
    assert "3 files of weights" in python(ROOT / "examples/cluster.py", tmp_path)
    assert pl.read_parquet(tmp_path / "weighted")["weight"].sum() == pytest.approx(
        500_000, rel=0.02
    )


def test_notebook_tour():
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    notebook.cells.insert(
        0, nbformat.v4.new_code_cell(f"import sys; sys.path.insert(0, {str(ROOT)!r})")
    )
    nbclient.execute(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("text/html" in output.get("data", ()) for output in outputs) >= 10


@pytest.mark.filterwarnings("ignore:The matching bias")
def test_vacancy_study(shared, tmp_path, monkeypatch):
    files = [shared / f"data/vacancies_{name}.csv" for name in ("register", "survey")]
    found = run_example(
        "vacancies.py", *files, "--full", "--plot", tmp_path / "plot.html", monkeypatch=monkeypatch
    )
    assert found["estimates"]["estimate"].to_list() == pytest.approx([0.705] * 10, abs=0.004)
    assert "raking" in (tmp_path / "plot.html").read_text()


SPREADSHEETS = {
    "a byte-order mark": (lambda text: text.encode("utf-8-sig"), []),
    "blank rows and CRLF": (
        lambda text: (text + ",,,,,\n\n,,,,,\n").replace("\n", "\r\n").encode(),
        [],
    ),
    "bare carriage returns": (lambda text: text.replace("\n", "\r").encode(), ["--eol-char", "\r"]),
    "semicolons": (lambda text: text.replace(",", ";").encode(), ["--separator", ";"]),
    "decimal commas": (
        lambda text: re.sub(r",(\d+)\n", r',"\1,0"\n', text).encode(),
        ["--decimal-comma"],
    ),
    "UTF-16": (lambda text: text.encode("utf-16"), ["--encoding", "utf-16"]),
    "a code page": (
        lambda text: text.replace('"M"', '"Mś"').encode("cp1250"),
        ["--encoding", "cp1250"],
    ),
}


@pytest.mark.parametrize("kind", SPREADSHEETS)
def test_files_as_spreadsheets_save_them(shared, tmp_path, monkeypatch, kind):
    save, stated = SPREADSHEETS[kind]
    files = [tmp_path / f"vacancies_{name}.csv" for name in ("register", "survey")]
    for file in files:
        file.write_bytes(save((shared / "data" / file.name).read_text()))
    for options in [stated] + [[]] * (bool(stated) and kind != "a code page"):
        found = run_example("vacancies.py", *files, *options, monkeypatch=monkeypatch)["estimates"]
        row = found.filter(fit="doubly robust").select("estimate", "se").row(0)
        assert row == pytest.approx((0.7034643951, 0.0113059534))


def test_the_import_is_light():
    heavy = {"numpy", "scipy", "numba", "tqdm", "altair"}
    code = f"import sys, polars_nonprob; print(sorted({heavy} & set(sys.modules)))"
    assert python("-c", code).strip() == "[]"


def estimate(fit):
    return fit.mean().collect()["estimate"].item()


def test_a_child_process(world):
    fit = pn.ipw(world.sample.lazy(), "y", selection="x + g", reference=world.survey)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(estimate, fit).result() == estimate(fit)


def test_an_install_where_nothing_can_be_written(tmp_path):
    """A file in the place of each cache folder stops even the superuser."""
    package = shutil.copytree(
        ROOT / "polars_nonprob",
        tmp_path / "polars_nonprob",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (blocked := package / "kernels/__pycache__").touch()
    code = "import numpy; from polars_nonprob.kernels import sums; "
    code += "print(sums.__file__, sums.describe(numpy.ones(3), numpy.ones(3))[0])"
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert python("-c", code, PYTHONPATH=str(tmp_path), **homes).split() == [
        str(package / "kernels/sums.py"),
        "3.0",
    ]
