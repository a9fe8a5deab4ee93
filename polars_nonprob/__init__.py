"""Population estimates from non-probability samples. Importing registers ``.nonprob`` on frames."""

from polars_nonprob import datasets
from polars_nonprob.api import namespace as _namespace  # noqa: F401
from polars_nonprob.api.calibration import calibrate, poststratify
from polars_nonprob.api.comparison import compare, plot_comparison
from polars_nonprob.api.estimators import doubly_robust, ipw, mass_impute
from polars_nonprob.api.heckman import heckman
from polars_nonprob.api.mrp import mrp
from polars_nonprob.api.nonignorable import nonignorable
from polars_nonprob.api.two_arm import two_arm
from polars_nonprob.data.references import Population, Replicates, Survey, Totals
from polars_nonprob.data.terms import factor, interaction, number, spline
from polars_nonprob.data.variables import Partitions
from polars_nonprob.errors import (
    ConvergenceError,
    InputError,
    MissingExtraError,
    NonprobError,
    NonprobWarning,
    OptionError,
    ResourceError,
)
from polars_nonprob.options.config import Config
from polars_nonprob.options.outcome_models import NN, PMM, Learner, Loess
from polars_nonprob.options.penalty import Penalty
from polars_nonprob.options.variance import BRR, Bootstrap, Jackknife, MiniBootstrap
from polars_nonprob.options.weighting import Classes, Kernel, Membership, Trim, TwoArm
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit_models import HeckmanFit, MrpFit
from polars_nonprob.results.fit_nonignorable import NonignorableFit
from polars_nonprob.results.fit_two_arm import TwoArmFit

__all__ = [
    "BRR",
    "NN",
    "PMM",
    "Bootstrap",
    "Classes",
    "Config",
    "ConvergenceError",
    "Fit",
    "HeckmanFit",
    "InputError",
    "Jackknife",
    "Kernel",
    "Learner",
    "Loess",
    "Membership",
    "MiniBootstrap",
    "MissingExtraError",
    "MrpFit",
    "NonignorableFit",
    "NonprobError",
    "NonprobWarning",
    "OptionError",
    "Partitions",
    "Penalty",
    "Population",
    "Replicates",
    "ResourceError",
    "Survey",
    "Totals",
    "Trim",
    "TwoArm",
    "TwoArmFit",
    "calibrate",
    "compare",
    "datasets",
    "doubly_robust",
    "factor",
    "heckman",
    "interaction",
    "ipw",
    "mass_impute",
    "mrp",
    "nonignorable",
    "number",
    "plot_comparison",
    "poststratify",
    "spline",
    "two_arm",
]
