"""One way to call each estimator, for the tests that all of them must pass."""

from dataclasses import dataclass, field, replace
from functools import cache

import polars as pl
import polars.selectors as cs
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import polars_nonprob as pn
from tests.support import TERMS, World, make_world

NUMBERS = ["estimate", "se", "se_sample", "se_reference", "naive", "n"]

VARIANCES = {
    "analytic": "analytic",
    "none": None,
    "bootstrap": pn.Bootstrap(3),
    "mini_bootstrap": pn.MiniBootstrap(2),
    "jackknife": pn.Jackknife(5),
}


def words(text):
    return frozenset(text.split())


#: What every estimator gives.
COMMON = words("mean total proportion contrast coefficients balance distances summary")
WEIGHTED = words("weights subsample pooled quantile ratio likelihood")
PROPENSITY = WEIGHTED | words("overlap predict")
MODELLED = words("imputed predict residuals likelihood")
IMPUTING = MODELLED | words("quantile ratio")
MATCHED = WEIGHTED | words("imputed predict matches")
ROBUST = PROPENSITY | IMPUTING
#: The results that need arguments. `predict` takes the survey's rows.
ARGUMENTS = {
    "proportion": ((pl.col("y") > 2.5).alias("high"),),
    "quantile": (0.5,),
    "ratio": ("y", (pl.col("y") + pl.col("z") + 10).alias("more")),
    "contrast": ("area",),
    "sensitivity": (0.1,),
    "table": (["party", "y"],),
    "test": ("party", "area"),
    "regress": ("y", "z + area"),
}


@dataclass(frozen=True)
class Entry:
    """An estimator, the arguments that take terms, its other options, and its results."""

    function: object
    models: tuple
    options: dict = field(default_factory=dict)
    #: The arguments in which a test's terms stand beside these further ones.
    extra: dict = field(default_factory=dict)
    #: Why it is exempt from a test, by the test's tag.
    exempt: dict = field(default_factory=dict)
    #: Whether its numbers may have only a few values, because they form cells.
    coarse: bool = False
    #: The terms of a test that chooses none.
    terms: str = TERMS
    #: Its results under the analytic variance, beyond `COMMON`.
    gives: frozenset = frozenset()
    #: Those without rows, since it has no model with coefficients.
    empty: frozenset = frozenset()
    #: Those that `make_case`'s rows rule out, with the words of the InputError.
    ruled_out: dict = field(default_factory=dict)
    #: The keys of `VARIANCES` that it takes.
    variances: frozenset = frozenset(VARIANCES)
    on_cluster: bool = True
    #: Whether it uses the reference. If not, it lacks the results that compare with one.
    referenced: bool = True

    def __call__(self, sample, reference, terms, target="y", **options):
        terms = terms if isinstance(terms, list) else [terms]
        models = {name: [*terms, *self.extra.get(name, ())] for name in self.models}
        return self.function(sample, target, reference=reference, **models | self.options | options)

    def results(self, variance="analytic"):
        """Exactly the results that it gives under a key of `VARIANCES`."""
        if variance not in self.variances:
            return frozenset()
        given = (COMMON | self.gives).difference(self.ruled_out)
        given -= words("" if self.referenced else "balance distances pooled")
        if variance in ("analytic", "none"):
            return given if variance == "analytic" else given - {"likelihood_interval", "draws"}
        if variance == "mini_bootstrap":
            return given | {"replicates"}
        weights = {"replicate_weights"} if "weights" in given else set()
        return given | {"replicates", "replicate_scales"} | weights


def chained(sample, target, *, selection, on, **options):
    first = pn.ipw(sample, target, selection=selection, **options)
    return pn.calibrate(sample, target, on=on, base_weights=first, **options)


def given_weights(sample, target, *, reference, uneven, **options):
    weights = 9 + 3 * cs.by_name(uneven).as_expr().abs()
    return pn.weighted(sample, target, weights=weights.alias("given"), **options)


DISTANCE = "a distance on the columns as they are changes with their units"
CELLS = "all its columns are factors, and it names any cell that a source lacks"
AS_GIVEN = "a learner gets the columns as they are, and has no mini-bootstrap"
FEW = pn.Penalty(path_length=6, path_end=0.1, folds=3)
BOTH = ("selection", "outcome")
LEARNING = {"gives": ROBUST, "variances": words("analytic none bootstrap"), "on_cluster": False}
MATCHING = {
    "gives": MATCHED,
    "ruled_out": {"subsample": "weights that are not negative"},
    "variances": words("analytic none bootstrap mini_bootstrap"),
}
INSTRUMENTED = {"selection": ["y"], "outcome": ["lift"]}

ESTIMATORS = {
    "ipw": Entry(pn.ipw, ("selection",), gives=PROPENSITY | {"sensitivity"}),
    "mass_impute": Entry(pn.mass_impute, ("outcome",), gives=IMPUTING),
    "doubly_robust": Entry(pn.doubly_robust, BOTH, gives=ROBUST | {"sensitivity"}),
    "ipw_two_arm": Entry(pn.ipw, ("selection",), {"method": "two_arm"}, gives=PROPENSITY),
    "ipw_kernel": Entry(pn.ipw, ("selection",), {"method": "kernel"}, gives=PROPENSITY),
    "calibrate": Entry(pn.calibrate, ("on",), gives=WEIGHTED),
    "poststratify": Entry(
        pn.poststratify,
        ("on",),
        coarse=True,
        exempt=dict.fromkeys(("numbers", "collinear", "overlap", "wide"), CELLS),
        gives=WEIGHTED,
        empty=words("coefficients likelihood"),
    ),
    "minimum_bias": Entry(pn.doubly_robust, BOTH, {"minimize_bias": True}, gives=ROBUST),
    "learner": Entry(
        pn.doubly_robust,
        BOTH,
        {"model": pn.Learner(LinearRegression(), folds=2)},
        exempt=dict.fromkeys(("scale", "coding", "collinear", "replicates"), AS_GIVEN),
        **LEARNING,
    ),
    "two_arm": Entry(
        pn.two_arm,
        ("selection",),
        {"chains": 1, "warmup": 30, "draws": 30, "imputations": 5, "smooth": False},
        exempt={
            **dict.fromkeys(("replicates", "bootstrap"), "its variance comes from its draws"),
            "coding": "its prior is on a number's standardised coefficient, but on a level's own",
        },
        gives=PROPENSITY - {"likelihood"} | words("draws diagnostics propensities"),
        variances=words("analytic"),
    ),
    "nn": Entry(
        pn.mass_impute,
        ("outcome",),
        {"model": pn.NN(bias_correction=True)},
        exempt={"scale": DISTANCE},
        **MATCHING,
    ),
    "pmm": Entry(pn.mass_impute, ("outcome",), {"model": pn.PMM(bias_correction=True)}, **MATCHING),
    "penalty": Entry(
        pn.mass_impute,
        ("outcome",),
        {"penalty": FEW},
        exempt={"wide": "a penalty allows that"},
        gives=IMPUTING | {"path"},
    ),
    "mrp": Entry(
        pn.mrp,
        ("outcome",),
        {"varying": "area"},
        exempt={"domains": "area is the varying factor, whose empty levels get estimates"},
        gives=IMPUTING | {"draws"},
    ),
    "heckman": Entry(
        pn.heckman,
        BOTH,
        extra={"selection": ["pull"]},
        exempt={"binary": "normal errors do not suit a binary target"},
        gives=MODELLED | words("ratio correlation"),
    ),
    "nonignorable": Entry(
        pn.nonignorable,
        BOTH,
        {"method": "empirical_likelihood"},
        extra=INSTRUMENTED,
        exempt=dict.fromkeys(("binary", "targets"), "selection names the target y"),
        gives=WEIGHTED | {"goodness_of_fit"},
    ),
}
#: Estimators that are not tried on every awkward input.
VARIANTS = {
    "loess": Entry(
        pn.mass_impute,
        ("outcome",),
        {"model": pn.Loess(degree=1)},
        terms="x + z",
        gives=IMPUTING,
        empty=words("coefficients likelihood"),
    ),
    "selection_learner": Entry(
        pn.doubly_robust,
        BOTH,
        {"learner": pn.Learner(LogisticRegression(solver="newton-cholesky", tol=1e-10), folds=2)},
        **LEARNING,
    ),
    "sample_likelihood": Entry(
        pn.nonignorable, BOTH, extra=INSTRUMENTED, gives=WEIGHTED | IMPUTING | {"goodness_of_fit"}
    ),
    "empirical_likelihood": Entry(
        pn.calibrate,
        ("on",),
        {"method": "empirical_likelihood"},
        gives=WEIGHTED | {"likelihood_interval"},
    ),
    "trimmed": Entry(pn.calibrate, ("on",), {"trim": 16}, gives=WEIGHTED),
    "chained": Entry(chained, ("selection", "on"), extra={"on": ["z"]}, gives=PROPENSITY),
    "weighted": Entry(
        given_weights,
        (),
        {"uneven": "z"},
        gives=WEIGHTED,
        empty=words("coefficients likelihood"),
        variances=frozenset(VARIANCES) - {"mini_bootstrap"},
        referenced=False,
    ),
}
CATALOGUE = ESTIMATORS | VARIANTS


@dataclass(frozen=True)
class Case:
    """An estimator and its input, with ways to spoil the input."""

    name: str
    sample: pl.DataFrame
    rows: pl.DataFrame
    terms: object = TERMS

    def change(self, both=(), sample=(), rows=(), **fields):
        changed = {
            "sample": self.sample.with_columns(both).with_columns(sample),
            "rows": self.rows.with_columns(both).with_columns(rows),
        }
        return replace(self, **changed | fields)

    def fit(self, **options):
        options = {"reference": World.design(self.rows), "terms": self.terms} | options
        return CATALOGUE[self.name](self.sample, **options)

    def mean(self, **options):
        return self.fit(**options).mean().select(NUMBERS)

    def result(self, name, variance="analytic", fit=None):
        """A result by its name. `pooled` has a fit of its own, whose survey has the target too."""
        case = self.change(rows=(2 + pl.col("x")).alias("y")) if name == "pooled" else self
        if fit is None or name == "pooled":
            fit = case.fit(variance=VARIANCES[variance])
        return getattr(fit, name)(*(ARGUMENTS | {"predict": (self.rows,)}).get(name, ()))

    def unless(self, tag):
        if reason := CATALOGUE[self.name].exempt.get(tag):
            pytest.skip(reason)
        return self


@cache
def make_case(name):
    """An estimator of the catalogue, with a small sample and survey that suit it."""
    x, g, flag, y = map(pl.col, ("x", "g", "flag", "y"))
    entry, world = CATALOGUE[name], make_world(size=2500, survey_size=300)
    # Values that every type holds exactly.
    exact = (x > 0) - 0.75 if entry.coarse else (x * 64).round() / 64
    # Instruments: `pull` is higher in the sample and unrelated to y, and `lift` predicts y.
    pull = (pl.col("z") * 1000).sin().alias("pull")
    noise = y - 0.8 * x - 0.4 * (g.rank("dense") - 1) + 0.5 * flag
    people = world.population.select("z", lift=(noise + (pl.col("z") * 77).sin()))
    sample, rows = (
        f.with_columns(exact).join(people, on="z", maintain_order="left")
        for f in (world.sample, world.rows)
    )
    return Case(name, sample.with_columns(pull + 0.6), rows.with_columns(pull * 2), entry.terms)
