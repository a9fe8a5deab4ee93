"""python -m benchmarks.two_arm [--populations 30] [--write]

The simulation of Savitsky and others, section 5 and appendix C.
"""

import argparse
import time
import warnings
from collections import defaultdict
from unittest import mock

import numpy as np
import polars as pl
from scipy.special import expit

import polars_nonprob as pn
from benchmarks import report
from polars_nonprob.methods.two_arm import sampler

SIZE, SURVEY, LEVEL = 4000, 400, 0.9
CHAINS = {"chains": 2, "warmup": 150, "draws": 350}
RULE = {"variance_rule": "imputation", "imputations": 30}
# The coefficients of x, 1, a, b and c.
OUTCOME = np.array([1.0, 0.5, 0.0, -0.5, -1.0])
SELECTION = {
    "high": np.array([0.5, 0.175 - 0.9, -0.15, -0.475, -0.8]),
    "low": np.array([-1.0, -0.5 - 2.23, 0.0, 0.5, 1.0]),
}
FITS = {
    "exact": {},
    "clw": {"likelihood": "clw", "adjust": False},
    "clw, adjusted": {"likelihood": "clw"},
    "wvl": {"likelihood": "wvl", "adjust": False},
    "wvl, adjusted": {"likelihood": "wvl"},
}


def draw(seed):
    """The population's mean, a survey drawn in proportion to size, and a sample by overlap."""
    rng = np.random.default_rng(seed)
    x = np.vstack([rng.standard_normal(SIZE), np.ones(SIZE), rng.integers(2, size=(3, SIZE))])
    centre = OUTCOME @ x
    y = np.exp(centre + 2 * rng.standard_normal(SIZE))
    units = pl.DataFrame({"x": x[0], "a": x[2], "b": x[3], "c": x[4], "y": y})
    size, chance = np.logaddexp(0, centre), np.zeros(SIZE)
    while not np.isclose(chance.sum(), SURVEY):
        free = chance < 1
        chance[free] = np.minimum(size[free] * (SURVEY - (~free).sum()) / size[free].sum(), 1)
    # The units are in random order, so this is randomised systematic sampling.
    drawn = np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0) > 0
    survey = pn.Survey(units.with_columns(d=1 / chance).filter(drawn), weights="d")
    samples = {}
    for overlap, beta in SELECTION.items():
        truth = expit(beta @ x)
        samples[overlap] = units.with_columns(truth=truth).filter(rng.random(SIZE) < truth)
    return y.mean(), survey, samples


def known_weights(*sources):
    """The Hájek mean of (y, weight) pairs, and its linearised interval."""
    y, weight = np.concatenate(sources, axis=1)
    mean = weight @ y / weight.sum()
    margin = 1.6449 * np.sqrt(weight * (weight - 1) @ (y - mean) ** 2) / weight.sum()
    return mean, mean - margin, mean + margin


def reusing(sample):
    """The threshold and the adjustment come after sampling, so their fits can share chains."""
    known = {}

    def remembered(density, sampling, seed):
        key = density.cells.clw, density.cells.amounts.tobytes(), density.pull.tobytes()
        if key not in known:
            known[key] = sample(density, sampling, seed)
        return known[key][0].copy(), known[key][1]

    return remembered


def one_population(seed, record):
    truth, survey, samples = draw(seed)

    def note(overlap, label, found):
        if isinstance(found, pl.DataFrame):
            found = found.select("estimate", "ci_lower", "ci_upper").row(0)
        record["mean"][overlap, label].append(np.array(found, float) - truth)

    of_survey = survey.frame.select("y", "d").to_numpy().T
    note("either", "survey alone", known_weights(of_survey))
    for overlap, sample in samples.items():
        of_sample = sample.select("y", 1 / pl.col("truth")).to_numpy().T
        note(overlap, "sample alone, true weights", known_weights(of_sample))
        note(overlap, "pooled, true weights", known_weights(of_sample, of_survey))
        model = {"selection": "x + a + b + c", "reference": survey, "seed": seed, **CHAINS}
        for label, options in FITS.items():
            fit = pn.two_arm(sample, "y", **model, **RULE, **options)
            try:
                rows = fit.propensities(level=LEVEL).select("truth", pl.col("^propensity.*$"))
            except pn.ConvergenceError:
                continue
            record["propensity"][overlap, label].append(rows.to_numpy())
            switched = pl.col("survey_model").eq_missing("logistic")
            summary = fit.summary().select(
                "converged", "r_hat", "ess_bulk", "divergences", switched
            )
            record["chains"][overlap, label].append(summary.row(0))
            note(overlap, f"pooled, {label}", fit.pooled(level=LEVEL))
            if label == "exact":
                note(overlap, "sample alone, exact", fit.mean(level=LEVEL))
                smoothed = {"level": LEVEL, "survey_weights": "smoothed"}
                note(overlap, "pooled, exact, smoothed", fit.pooled(**smoothed))
                cut = fit.update(threshold=0.05).pooled(**smoothed)
                note(overlap, "pooled, exact, smoothed, threshold 0.05", cut)


def propensity_rows(record):
    for key, runs in record["propensity"].items():
        truth, mean, low, high = np.vstack(runs).T
        error, hit, large = mean - truth, (low <= truth) & (truth <= high), truth > 0.5
        figures = np.sqrt(np.mean(error**2)), hit.mean(), hit[large].mean(), np.mean(high - low)
        yield *key, len(runs), f"{error.mean():+.3f}", *(f"{figure:.3f}" for figure in figures)


def mean_rows(record):
    for key, runs in record["mean"].items():
        error, low, high = np.array(runs).T
        figures = np.sqrt(np.mean(error**2)), np.mean((low <= 0) & (high >= 0))
        figures += (np.nanmedian(high - low),)
        yield *key, len(runs), f"{error.mean():+.2f}", *(f"{figure:.2f}" for figure in figures)


def chain_rows(record):
    for key, runs in record["chains"].items():
        if "adjusted" not in key[1]:
            converged, r_hat, size, diverged, switched = np.array(runs, float).T
            share = diverged.mean() / (CHAINS["chains"] * CHAINS["draws"])
            medians = f"{np.median(r_hat):.3f}", f"{np.median(size):.0f}"
            yield *key, *medians, f"{share:.2%}", int((1 - converged).sum()), int(switched.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=30)
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    record = defaultdict(lambda: defaultdict(list))
    warnings.simplefilter("ignore", pn.NonprobWarning)
    for seed in range(parser.parse_args().populations):
        with mock.patch.object(sampler, "sample", reusing(sampler.sample)):
            one_population(seed, record)
        print(f"population {seed + 1}: {time.process_time():.0f} CPU-seconds so far", flush=True)
    header = ["overlap", "likelihood", "fits", "bias", "RMSE", "coverage", "where π > 0.5", "width"]
    report.publish("two_arm:propensities", header, list(propensity_rows(record)))
    header = ["overlap", "estimator", "fits", "bias", "RMSE", "coverage", "median width"]
    report.publish("two_arm:mean", header, list(mean_rows(record)))
    header = ["overlap", "likelihood", "worst R-hat", "least ESS", "divergent"]
    header += ["fits with doubtful chains", "fits with the logistic survey model"]
    report.publish("two_arm:chains", header, list(chain_rows(record)))


if __name__ == "__main__":
    main()
