"""Running R packages and fresh processes beside this one."""

import functools
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import polars as pl

ABSENT = "not installed"


def has_python(module):
    return importlib.util.find_spec(module) is not None


@functools.cache
def has_r(package):
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(
        ["Rscript", "-e", f"library({package})"], capture_output=True
    ).returncode


def time_r(package, setup, timed, repeats=1, **frames):
    """The shortest time of `timed` in seconds on `frames`, or None without the package."""
    if not has_r(package):
        print(f"R's {package} is not installed, so it is left out.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({package}))", "set.seed(1)"]
        for name, frame in frames.items():
            frame.lazy().with_columns(pl.col(pl.Boolean).cast(pl.Int8)).sink_csv(Path(folder, name))
            lines.append(f'{name} <- read.csv("{name}", stringsAsFactors = TRUE)')
        lines += [
            setup,
            f'cat("\\n", min(replicate({repeats}, system.time({timed})[["elapsed"]])))',
        ]
        Path(folder, "script.R").write_text("\n".join(lines))
        done = subprocess.run(
            ["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, check=True
        )
    return float(done.stdout.split()[-1])


def time_nonprobsvy(sample, survey, arguments):
    """The time of one ``nonprob`` call, for a survey with the columns weight and size."""
    setup = "design <- svydesign(ids = ~1, weights = ~weight, strata = ~size, data = b)"
    if "region" in (schema := sample.lazy().collect_schema()) and schema["region"].is_integer():
        setup = f"a$region <- factor(a$region); b$region <- factor(b$region); {setup}"
    return time_r(
        "nonprobsvy",
        setup,
        f"nonprob(data = a, svydesign = design, {arguments})",
        a=sample,
        b=survey,
    )


def fresh(code, **environment):
    """Run code in a new process. It sets `result`, which comes back with the peak memory in GB."""
    ending = (
        "\nimport json\npeak = next(line for line in open('/proc/self/status') if 'VmHWM' in line)"
        "\nprint(json.dumps([result, int(peak.split()[1]) * 1024 / 1e9]))"
    )
    command = [sys.executable, "-c", code + ending]
    done = subprocess.run(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def seconds(value):
    return ABSENT if value is None else f"{value:.3g} s"


def beside(work, ours, peer, theirs):
    """A table row: the work, our time, the peer, its time, and how many times faster we are."""
    ratio = "" if theirs is None else f"{float(f'{theirs / ours:.3g}'):,g}"
    return work, seconds(ours), peer, seconds(theirs), ratio


HEADER = ("work", "polars-nonprob", "beside", "its time", "times faster")


def vacancies():
    """The vacancy register and survey from the folder given as --vacancies, or None."""
    if "--vacancies" not in sys.argv:
        print("The vacancy rows are left out: give --vacancies FOLDER with the two CSV files.")
        return None
    folder = Path(sys.argv[sys.argv.index("--vacancies") + 1])
    return tuple(folder / f"vacancies_{name}.csv" for name in ("register", "survey"))
