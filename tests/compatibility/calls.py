"""Calls that the release accepts. Together they use every estimator and every option class."""

import polars as pl
from sklearn.linear_model import LinearRegression

import polars_nonprob as pn

#: Objects whose pickles hold for only one version of their package.
BORROWED = {
    "square": (pl.col("x2") ** 2).alias("square"),
    "weight": pl.col("weight") * 1.0,
    "regression": LinearRegression(),
}

DATA = pn.datasets.simulate(
    population_size=2000, sample_size=200, survey_size=200, design="clustered", seed=1
)
SAMPLE = DATA.sample.with_columns(high=pl.col("x3") > 0)
ROWS = DATA.survey.frame.with_columns(high=pl.col("x3") > 0)
SURVEY = pn.Survey(ROWS, weights="weight", strata="stratum", clusters="cluster")
CELLS = DATA.population.group_by("region", high=pl.col("x3") > 0).len().sort("region", "high")
CENSUS = pn.Population(CELLS, count="len")
MEANS = pn.Totals.from_means({"x1": 0.02, "x2": -0.01}, size=2000)
TERMS = "x1 + x2 + region"


def shipped():
    """The survey with a delete-a-group jackknife of its own."""
    group = pl.col("cluster") % 4
    weights = {f"w{r}": pl.col("weight") * (group != r) * 4 / 3 for r in range(4)}
    rows = ROWS.select("x1", "x2", "region", "high", "weight", **weights)
    replicates = pn.Replicates(list(weights), method="jackknife")
    return pn.Survey(rows, weights="weight", replicates=replicates)


def linked():
    """The survey with a column that says who is also in the sample."""
    joined = pl.col("x1").is_in(SAMPLE["x1"].to_list())
    return pn.Survey(ROWS.select("x1", "high", "weight", joined=joined), weights="weight")


def observed():
    """The survey with the target too."""
    rows = ROWS.select("x1", "high", "weight").join(
        DATA.population.select("x1", "y"), on="x1", maintain_order="left"
    )
    return pn.Survey(rows, weights="weight")


def call(function, frame=SAMPLE, **options):
    return function(frame, "y", **{"reference": SURVEY} | options)


def ipw(**options):
    return call(pn.ipw, **{"selection": TERMS} | options)


def mass_impute(**options):
    return call(pn.mass_impute, **{"outcome": TERMS} | options)


def doubly_robust(**options):
    return call(pn.doubly_robust, **{"selection": TERMS, "outcome": TERMS} | options)


def nonignorable(**options):
    return call(pn.nonignorable, selection="y + x2", outcome="x1 + x2 + x3", **options)


#: By the pickle that holds them.
GROUPS = {
    "weighting": {
        "ipw": ipw,
        "ipw_no_variance": lambda: ipw(variance=None),
        "ipw_trim_bootstrap": lambda: ipw(trim=pn.Trim(25.0), variance=pn.Bootstrap(5)),
        "ipw_classes_jackknife": lambda: ipw(method=pn.Classes(4), variance=pn.Jackknife(5)),
        "ipw_kernel": lambda: ipw(method=pn.Kernel(0.3)),
        "ipw_two_arm": lambda: ipw(method=pn.TwoArm(terms="x1", coverage=0.9)),
        "ipw_membership": lambda: ipw(
            selection="x1", method=pn.Membership("joined"), reference=linked()
        ),
        "ipw_observed": lambda: ipw(selection="x1", reference=observed()),
        "ipw_totals": lambda: ipw(reference=DATA.totals),
        "calibrate": lambda: call(pn.calibrate, on=TERMS),
        "calibrate_means": lambda: call(pn.calibrate, on="x1 + x2", reference=MEANS),
        "calibrate_likelihood": lambda: call(
            pn.calibrate, on="x1 + x2", reference=MEANS, method="empirical_likelihood"
        ),
        "calibrate_chained": lambda: call(pn.calibrate, on="region", base_weights=ipw()),
        "poststratify": lambda: call(pn.poststratify, on=["region", "high"], reference=CENSUS),
    },
    "outcome": {
        "mass_impute": mass_impute,
        "mass_impute_terms": lambda: mass_impute(
            outcome=[pn.spline("x1", df=4), pn.interaction(pn.number("x2"), pn.factor("high"))]
        ),
        "mass_impute_brr": lambda: mass_impute(variance=pn.BRR(32, fay=0.3)),
        "mass_impute_replicates": lambda: mass_impute(reference=shipped()),
        "penalty": lambda: mass_impute(penalty=pn.Penalty("lasso", path_length=6, folds=3)),
        "nn": lambda: mass_impute(model=pn.NN(3, exact="region"), outcome="x1 + x2"),
        "pmm": lambda: mass_impute(model=pn.PMM(2)),
        "pmm_mini_bootstrap": lambda: mass_impute(model=pn.PMM(2), variance=pn.MiniBootstrap(4)),
        "loess": lambda: mass_impute(model=pn.Loess(span=0.9, degree=1), outcome="x1"),
        "doubly_robust": doubly_robust,
        "doubly_robust_bootstrap": lambda: doubly_robust(variance=pn.Bootstrap(5)),
        "minimum_bias": lambda: doubly_robust(minimize_bias=True),
    },
    "models": {
        "mrp": lambda: call(pn.mrp, outcome="high", varying="region", reference=CENSUS),
        "heckman": lambda: call(pn.heckman, selection="x1 + x2", outcome="x1 + x3"),
        "nonignorable": nonignorable,
        "empirical_likelihood": lambda: nonignorable(method="empirical_likelihood"),
        "partitions": lambda: ipw(frame=pn.Partitions([SAMPLE[:80], SAMPLE[80:]])),
        "two_arm": lambda: call(
            pn.two_arm, selection="x1 + x2", smooth=False, chains=1, warmup=100, draws=200
        ),
    },
    "borrowed": {
        "lazy": lambda: ipw(frame=SAMPLE.lazy()),
        "expressions": lambda: ipw(
            selection=["x1", BORROWED["square"]],
            reference=pn.Survey(ROWS, weights=BORROWED["weight"]),
        ),
        "learner": lambda: doubly_robust(model=pn.Learner(BORROWED["regression"], folds=2)),
    },
}
CALLS = {name: make for group in GROUPS.values() for name, make in group.items()}

PLAIN = """mean total weights imputed coefficients balance summary distances overlap residuals
likelihood path matches subsample likelihood_interval replicates replicate_weights replicate_scales
pooled correlation goodness_of_fit draws diagnostics propensities"""

#: Each result that is a frame, as a function of the fit.
RESULTS = {name: lambda fit, name=name: getattr(fit, name)() for name in PLAIN.split()} | {
    "mean(by)": lambda fit: fit.mean(by="high"),
    "proportion": lambda fit: fit.proportion("employed"),
    "quantile": lambda fit: fit.quantile(0.5),
    "ratio": lambda fit: fit.ratio("y", "employed"),
    "contrast": lambda fit: fit.contrast("high"),
    "predict": lambda fit: fit.predict(SAMPLE.drop("y").head()),
    "pooled(by)": lambda fit: fit.pooled(by="high"),
    "sensitivity": lambda fit: fit.sensitivity(0.1),
    "sensitivity(threshold)": lambda fit: fit.sensitivity(threshold=0.5),
    "path(coefficients)": lambda fit: fit.path(coefficients=True),
    "matches(compact)": lambda fit: fit.matches(compact=True),
    "replicates(by)": lambda fit: fit.replicates(by="high"),
    "compare": lambda fit: pn.compare({"first": fit}),
}
