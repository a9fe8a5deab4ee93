"""Penalised paths: python -m benchmarks.selection [--vacancies FOLDER] [--write]"""

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks import peers
from benchmarks.peers import beside
from benchmarks.report import best, publish
from benchmarks.speed import in_r, vacancy_fit
from benchmarks.workloads import workload


def skglm_time(sample, terms, strengths):
    """The same lasso path, on the data and on ten folds."""
    if not peers.has_python("skglm"):
        return None
    from skglm import Lasso

    x, y = sample.select(terms).to_numpy(), sample["y"].to_numpy()
    x, fold = (x - x.mean(axis=0)) / x.std(axis=0), np.arange(len(y)) % 10
    Lasso().path(np.asfortranarray(x[:200]), y[:200].copy(), strengths[:2])
    return best(
        lambda: [
            Lasso().path(np.asfortranarray(x[fold != k]), y[fold != k], strengths)
            for k in range(11)
        ],
        1,
    )


def on_wide():
    work = workload("wide", 20_000)
    sample = work.sample.collect()

    def fit(kind):
        return pn.mass_impute(
            work.sample, "y", outcome=work.terms, penalty=kind, reference=work.survey
        )

    kept = fit("scad").coefficients().collect()["term"].to_list()[1:]
    call = f"outcome = y ~ {' + '.join(work.terms)}"
    call += ", control_inference = control_inf(vars_selection = TRUE)"
    ours, theirs = (
        best(lambda: fit("scad").mean().collect()),
        peers.time_nonprobsvy(sample, work.survey.frame, call),
    )
    yield beside(
        f"`wide`, 20,000 rows, imputation with SCAD (keeps {', '.join(kept)})",
        ours,
        "nonprobsvy",
        theirs,
    )
    ours, strengths = (
        best(lambda: fit("lasso").mean().collect()),
        fit("lasso").path().collect()["strength"],
    )
    setup, call = (
        "x <- as.matrix(a[grep('^x', names(a))])",
        "cv.glmnet(x, a$y, lambda = s$strength, nfolds = 10)",
    )
    theirs = peers.time_r("glmnet", setup, call, 3, a=sample, s=strengths.to_frame())
    yield beside("the same with the lasso", ours, "`cv.glmnet`, the path alone", theirs)
    yield beside(
        "the same with the lasso",
        ours,
        "skglm, the paths alone",
        skglm_time(sample, work.terms, strengths.to_numpy()),
    )


def on_vacancies(files):
    ours = best(lambda: vacancy_fit(files, penalty="scad", minimize_bias=True).mean().collect(), 3)
    control = ", control_inference = control_inf(bias_correction = TRUE, vars_combine = TRUE"
    control += ", vars_selection = TRUE)"
    call = in_r(["region", "private", "nace", "size"], "single_shift", control)
    theirs = peers.time_nonprobsvy(*map(pl.scan_csv, files), call)
    return beside(
        "vacancies, doubly robust with SCAD and minimised bias", ours, "nonprobsvy", theirs
    )


if __name__ == "__main__":
    files = peers.vacancies()
    publish("selection", peers.HEADER, [*on_wide(), *([on_vacancies(files)] if files else [])])
