"""python -m benchmarks.mrp [--write]: MRP beside R's lme4, which must be installed.

Both sides start from a frame in memory, fit the model and post-stratify; ours also finds the
standard error. lme4 is timed on the rows, as it is usually called, and on cells made beforehand.
"""

from pathlib import Path

import polars as pl

import polars_nonprob as pn
from benchmarks import report
from benchmarks.workloads import workload
from tests.support import run_r

DATA = Path(__file__).parent.parent.parent / "shared" / "data"
TARGET = 10

LME4 = """
library(lme4)
terms <- ~ {fixed} + (1 | {varying[0]}) + (1 | {varying[1]})
timed <- function(formula, data) {{
  seconds <- Inf
  for (i in seq_len({repeats})) seconds <- min(seconds, system.time({{
    model <- glmer(formula, data, binomial)
    estimate <- weighted.mean(predict(model, survey, type = "response"), survey$weight)
  }})[["elapsed"]])
  c(seconds, estimate)
}}
c(timed(update(terms, cbind(ones, n - ones) ~ .), cells), timed(update(terms, y ~ .), sample))
"""


def compare(name, sample, survey, fixed, varying, repeats):
    reference = pn.Survey(survey, weights="weight", strata="size")

    def ours():
        models = {"outcome": fixed, "varying": varying, "family": "binomial"}
        return pn.mrp(sample, "y", reference=reference, **models).mean()["estimate"].item()

    seconds = report.best(ours)
    cells = sample.group_by(*fixed, *varying).agg(ones=pl.sum("y"), n=pl.len())
    code = LME4.format(fixed=" + ".join(fixed), varying=varying, repeats=repeats)
    on_cells, _, on_rows, estimate = run_r(code, sample=sample, survey=survey, cells=cells)
    verdict = "met" if on_rows >= TARGET * seconds else "missed"
    peers = [f"{peer:.2f} s ({peer / seconds:.0f}×)" for peer in (on_rows, on_cells)]
    return [name, f"{seconds:.3f} s", *peers, f"{abs(ours() - estimate):.0e}", verdict]


def main():
    rows = []
    if DATA.is_dir():
        sample = pl.read_csv(DATA / "vacancies_register.csv")
        sample = sample.with_columns(y=pl.col("single_shift").cast(int))
        survey = pl.read_csv(DATA / "vacancies_survey.csv")
        models = ["private", "size"], ["region", "nace"]
        rows.append(compare("vacancies, 9,344 rows", sample, survey, *models, repeats=3))
    register = workload("register", 50_000)
    sample = register.sample.with_columns(pl.col("y").cast(int)).collect()
    survey = pl.read_parquet(register.folder / "reference.parquet")
    models = ["sector", "size"], ["region", "industry"]
    rows.append(compare("`register`, 50,000 rows", sample, survey, *models, repeats=1))
    header = ["data", "`mrp`", "lme4 on rows", "lme4 on cells", "gap in the mean"]
    report.publish("speed:mrp", [*header, f"{TARGET}× on rows"], rows)


if __name__ == "__main__":
    main()
