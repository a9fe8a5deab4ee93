"""python -m benchmarks.tables [--write]

Times a book of 100 questions by 5 banners on 60,000 rows, raking included, beside Polars' weighted
counts and R's svyby. The targets are at most twice the time of Polars, 50 times faster than svyby,
and at most ten times the time and memory for ten times the rows or the questions.
"""

import argparse
import shutil
import subprocess
import sys
import threading

import numpy as np
import polars as pl
import psutil

import polars_nonprob as pn
from benchmarks import report
from tests.support import run_r

ROWS, QUESTIONS, ANSWERS = 60_000, 100, 5
BANNERS = {"sex": 2, "age": 4, "region": 8, "education": 3, "party": 5}
MARGINS = list(BANNERS)[:4]
# svyby takes the same time for each question, so R runs only this many.
IN_R = 3
SVYBY = """
library(survey); d$one <- 1; d[d == ""] <- NA
raking <- system.time({
  design <- svydesign(~1, weights = ~one, data = d)
  margins <- reformulate(c("sex", "age", "region", "education"))
  totals <- colSums(model.matrix(margins, d) * d$weight)
  design <- calibrate(design, margins, totals / totals[1] * nrow(d), calfun = "raking") })
tables <- system.time(for (q in grep("^q", names(d), value = TRUE)) {
  svymean(reformulate(q), design, na.rm = TRUE)
  for (b in c("sex", "age", "region", "education", "party"))
    svyby(reformulate(q), reformulate(b), design, svymean, na.rm = TRUE) })
c(raking["elapsed"], tables["elapsed"])
"""


def poll(rows, questions, dtype=pl.Enum):
    """Banners, and questions that depend on two of them, of which 5% are skipped."""
    rng, columns, codes = np.random.default_rng(0), {}, {}

    def column(labels, code):
        return pl.Series(labels, dtype=pl.Enum(labels) if dtype is pl.Enum else dtype).gather(code)

    for name, count in BANNERS.items():
        chance = np.linspace(1, 2, count)
        codes[name] = rng.choice(count, rows, p=chance / chance.sum())
        columns[name] = column([f"{name} {k}" for k in range(count)], codes[name])
    lean = (0.1 * codes["age"] + 0.1 * codes["party"]).astype(np.float32)
    for q in range(questions):
        answer = np.clip(
            lean * rng.normal() + rng.random(rows, np.float32) * ANSWERS, 0, ANSWERS - 1
        )
        code = pl.Series(answer.astype(np.int32)).scatter(rng.choice(rows, rows // 20, False), None)
        columns[f"q{q}"] = column([f"answer {k}" for k in range(ANSWERS)], code)
    return pl.DataFrame(columns)


def raked(frame):
    shares = {m: {f"{m} {k}": 1 / BANNERS[m] for k in range(BANNERS[m])} for m in MARGINS}
    return pn.calibrate(frame, None, on=MARGINS, reference=pn.Totals.from_shares(shares, size=5e7))


def book(frame):
    return raked(frame).table(frame.columns[len(BANNERS) :], by=list(BANNERS))


def counts(weighted):
    """Polars' weighted count of each question by each banner, all planned together."""
    rows = weighted.lazy()
    questions = [name for name in weighted.columns if name.startswith("q")]
    return pl.collect_all(
        rows.group_by(banner, q).agg(pl.sum("weight")) for q in questions for banner in BANNERS
    )


def peak(rows, questions):
    """The megabytes that one book adds to a fresh process, after a small one to warm it up."""
    command = [sys.executable, "-m", "benchmarks.tables", "--peak", str(rows), str(questions)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def own_peak(rows, questions):
    book(poll(5000, 2))
    frame, process, done = poll(rows, questions), psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            seen.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    book(frame)
    done.set()
    watcher.join()
    return (max(seen) - seen[0]) / 1e6


def against_peers():
    for dtype in (pl.Enum, pl.String):
        frame = poll(ROWS, QUESTIONS, dtype)
        weighted = raked(frame).weights()
        floor, own = report.best(lambda w=weighted: counts(w)), report.best(lambda f=frame: book(f))
        kind = f"{dtype.__name__} columns"
        yield f"Polars' weighted counts alone, {kind}", f"{floor:.2f}", "1.0", f"{floor / own:.1f}"
        yield f"raking and `table()`, {kind}", f"{own:.2f}", f"{own / floor:.1f}", "1.0"
    if shutil.which("Rscript"):
        few = weighted.select(*BANNERS, *(f"q{q}" for q in range(IN_R)), "weight")
        raking, tables = run_r(SVYBY, d=few)
        seconds = raking + tables * QUESTIONS / IN_R
        work = f"R's `calibrate` and `svyby`, scaled from {IN_R} questions"
        yield work, f"{seconds:.0f}", f"{seconds / floor:,.0f}", f"{seconds / own:,.0f}"


def growth():
    first = None
    for rows, questions in ((ROWS, QUESTIONS), (10 * ROWS, QUESTIONS), (ROWS, 10 * QUESTIONS)):
        frame = poll(rows, questions)
        found = report.best(lambda f=frame: book(f), 2), peak(rows, questions)
        first = first or found
        ratios = (f"{now / then:.1f}" for now, then in zip(found, first, strict=True))
        yield f"{rows:,}", f"{questions:,}", f"{found[0]:.2f}", f"{found[1]:.0f}", *ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    parser.add_argument("--peak", type=int, nargs=2, help=argparse.SUPPRESS)
    if size := parser.parse_args().peak:
        print(own_peak(*size))
        return
    header = ("work", "seconds", "times Polars", "times `table()`")
    report.publish("tables speed", header, list(against_peers()))
    header = ("rows", "questions", "seconds", "MB", "times the time", "times the memory")
    report.publish("tables growth", header, list(growth()))


if __name__ == "__main__":
    main()
