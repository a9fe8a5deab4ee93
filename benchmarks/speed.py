"""The doubly robust estimate with its SE, replicates, and start-up.

python -m benchmarks.speed [--vacancies FOLDER] [--write]
"""

import subprocess
import sys
import tempfile
import time

import polars as pl

import polars_nonprob as pn
from benchmarks import peers
from benchmarks.peers import beside, seconds
from benchmarks.report import best, publish
from benchmarks.workloads import LEVELS, workload

VACANCY_TERMS = "C(region) + private + nace + size"


def estimate(work, **options):
    return lambda: work.doubly_robust(**options).mean().collect()


def in_r(terms, target="y", more=""):
    right = " + ".join(terms)
    return f'selection = ~ {right}, outcome = {target} ~ {right}, family_outcome = "binomial"{more}'


def glum_time(work):
    if not peers.has_python("glum"):
        return None
    import glum

    frame = work.sample.collect()
    frame = frame.cast({name: pl.Enum(frame[name].unique().sort()) for name in LEVELS}).to_pandas()
    model = glum.GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True)
    return best(lambda: model.fit(frame[work.terms], frame["y"].astype(float)), 3)


def fits():
    large = workload("register", 10**7)
    floor = best(lambda: large.sample.group_by(large.terms).agg(pl.len(), pl.sum("y")).collect())
    yield beside(
        "`register`, 10M rows", best(estimate(large)), "Polars' scan and `group_by`", floor
    )
    for kind in ("register", "mixed"):
        work = workload(kind, 10**6)
        ours = best(estimate(work))
        if kind == "mixed":
            yield beside("`mixed`, 1M rows", ours, "glum, the outcome model alone", glum_time(work))
            each = (best(estimate(work, variance=pn.Bootstrap(20)), 1) - ours) / 20
            yield beside("`mixed`, 1M rows, one more replicate", each, "our own fit", ours)
        theirs = peers.time_nonprobsvy(work.sample, work.survey.frame, in_r(work.terms))
        yield beside(f"`{kind}`, 1M rows", ours, "nonprobsvy", theirs)


def vacancy_fit(files, **options):
    survey = pn.Survey(pl.scan_csv(files[1]), weights="weight", strata="size")
    models = {"selection": VACANCY_TERMS, "outcome": VACANCY_TERMS, "family": "binomial"}
    return pn.doubly_robust(
        pl.scan_csv(files[0]), "single_shift", reference=survey, **models | options
    )


def replicates(files):
    ours = best(lambda: vacancy_fit(files, variance=pn.Bootstrap(500)).mean().collect())
    control = ', control_inference = control_inf(var_method = "bootstrap", num_boot = 100)'
    call = in_r(["region", "private", "nace", "size"], "single_shift", control)
    theirs = peers.time_nonprobsvy(*map(pl.scan_csv, files), call)
    return beside(
        "vacancies, 500 replicates", ours, "nonprobsvy, 5 × 100 replicates", theirs and 5 * theirs
    )


def start_up(files):
    timed = (
        "import time, polars\nstart = time.perf_counter()\n{}\nresult = time.perf_counter() - start"
    )
    yield (
        "the import, after Polars'",
        seconds(min(peers.fresh(timed.format("import polars_nonprob"))[0] for _ in range(3))),
    )
    with tempfile.TemporaryDirectory() as empty:
        first = "from benchmarks.speed import *\nestimate(workload('register', 10**6))()"
        yield (
            "the first fit ever, which compiles",
            seconds(peers.fresh(timed.format(first), NUMBA_CACHE_DIR=empty)[0]),
        )
    if files:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "examples/vacancies.py", *files], check=True, capture_output=True
        )
        yield "`examples/vacancies.py` as a later process", seconds(time.perf_counter() - start)
    peak = peers.fresh(
        "from benchmarks.speed import *\nestimate(workload('mixed', 10**6))()\nresult = 0"
    )[1]
    yield "peak memory of a process that fits `mixed` at 1M rows", f"{peak:.2f} GB"


if __name__ == "__main__":
    files = peers.vacancies()
    publish("speed", peers.HEADER, [*fits(), *([replicates(files)] if files else [])])
    publish("start-up", ("what", "measured"), list(start_up(files)))
