"""One way to call each estimator, for the tests that all of them must pass."""

from dataclasses import dataclass, field, replace

import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import polars_nonprob as pn
from tests.support import World

NUMBERS = ["estimate", "se", "se_sample", "se_reference", "naive", "n"]


@dataclass(frozen=True)
class Entry:
    """An estimator, the arguments that take terms, and its other options."""

    function: object
    models: tuple
    options: dict = field(default_factory=dict)
    #: The arguments in which a test's terms stand beside these further ones.
    extra: dict = field(default_factory=dict)
    #: Why it is exempt from a test, by the test's tag.
    exempt: dict = field(default_factory=dict)
    #: Whether its numbers may have only a few values, because they form cells.
    coarse: bool = False

    def __call__(self, sample, reference, terms, target="y", **options):
        terms = terms if isinstance(terms, list) else [terms]
        models = {name: [*terms, *self.extra.get(name, ())] for name in self.models}
        return self.function(sample, target, reference=reference, **models | self.options | options)


DISTANCE = "a distance on the columns as they are changes with their units"
CELLS = "all its columns are factors, and it names any cell that a source lacks"
AS_GIVEN = "a learner gets the columns as they are, and has no mini-bootstrap"
FEW = pn.Penalty(path_length=6, path_end=0.1, folds=3)

ESTIMATORS = {
    "ipw": Entry(pn.ipw, ("selection",)),
    "mass_impute": Entry(pn.mass_impute, ("outcome",)),
    "doubly_robust": Entry(pn.doubly_robust, ("selection", "outcome")),
    "ipw_two_arm": Entry(pn.ipw, ("selection",), {"method": "two_arm"}),
    "ipw_kernel": Entry(pn.ipw, ("selection",), {"method": "kernel"}),
    "calibrate": Entry(pn.calibrate, ("on",)),
    "poststratify": Entry(
        pn.poststratify,
        ("on",),
        coarse=True,
        exempt=dict.fromkeys(("numbers", "collinear", "overlap", "wide"), CELLS),
    ),
    "minimum_bias": Entry(pn.doubly_robust, ("selection", "outcome"), {"minimize_bias": True}),
    "learner": Entry(
        pn.doubly_robust,
        ("selection", "outcome"),
        {"model": pn.Learner(LinearRegression(), folds=2)},
        exempt=dict.fromkeys(("scale", "coding", "collinear", "replicates"), AS_GIVEN),
    ),
    "two_arm": Entry(
        pn.two_arm,
        ("selection",),
        {"chains": 1, "warmup": 30, "draws": 30, "imputations": 5, "smooth": False},
        exempt={
            **dict.fromkeys(("replicates", "bootstrap"), "its variance comes from its draws"),
            "coding": "its prior is on a number's standardised coefficient, but on a level's own",
        },
    ),
    "nn": Entry(
        pn.mass_impute,
        ("outcome",),
        {"model": pn.NN(bias_correction=True)},
        exempt={"scale": DISTANCE},
    ),
    "pmm": Entry(pn.mass_impute, ("outcome",), {"model": pn.PMM(bias_correction=True)}),
    "penalty": Entry(
        pn.mass_impute, ("outcome",), {"penalty": FEW}, exempt={"wide": "a penalty allows that"}
    ),
    "mrp": Entry(
        pn.mrp,
        ("outcome",),
        {"varying": "area"},
        exempt={"domains": "area is the varying factor, whose empty levels get estimates"},
    ),
    "heckman": Entry(
        pn.heckman,
        ("selection", "outcome"),
        extra={"selection": ["pull"]},
        exempt={"binary": "normal errors do not suit a binary target"},
    ),
    "nonignorable": Entry(
        pn.nonignorable,
        ("selection", "outcome"),
        {"method": "empirical_likelihood"},
        extra={"selection": ["y"], "outcome": ["lift"]},
        exempt=dict.fromkeys(("binary", "targets"), "selection names the target y"),
    ),
}


@dataclass(frozen=True)
class Case:
    """An estimator and its input, with ways to spoil the input."""

    name: str
    sample: pl.DataFrame
    rows: pl.DataFrame
    terms: object = "x + g + flag"

    def change(self, both=(), sample=(), rows=(), **fields):
        changed = {
            "sample": self.sample.with_columns(both).with_columns(sample),
            "rows": self.rows.with_columns(both).with_columns(rows),
        }
        return replace(self, **changed | fields)

    def fit(self, **options):
        options = {"reference": World.design(self.rows), "terms": self.terms} | options
        return ESTIMATORS[self.name](self.sample, **options)

    def mean(self, **options):
        return self.fit(**options).mean().select(NUMBERS)

    def unless(self, tag):
        if reason := ESTIMATORS[self.name].exempt.get(tag):
            pytest.skip(reason)
        return self
