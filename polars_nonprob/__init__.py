"""Population estimates from non-probability samples. Importing registers ``.nonprob`` on frames."""

from polars_nonprob import datasets
from polars_nonprob import namespace as _namespace
from polars_nonprob import released as _released  # noqa: F401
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
    WarningKind,
)
from polars_nonprob.files import read
from polars_nonprob.methods.calibrate import calibrate, poststratify
from polars_nonprob.methods.doubly_robust import doubly_robust
from polars_nonprob.methods.heckman import HeckmanFit, heckman
from polars_nonprob.methods.ipw import ipw
from polars_nonprob.methods.loess import Loess
from polars_nonprob.methods.mass_impute import mass_impute
from polars_nonprob.methods.matching import NN, PMM
from polars_nonprob.methods.mrp import MrpFit, mrp
from polars_nonprob.methods.nonignorable import NonignorableFit, nonignorable
from polars_nonprob.methods.two_arm import TwoArmFit, two_arm
from polars_nonprob.methods.weighted import weighted
from polars_nonprob.options.config import Config
from polars_nonprob.options.learner import Learner
from polars_nonprob.options.penalty import Penalty
from polars_nonprob.options.variance import BRR, Bootstrap, Jackknife, MiniBootstrap, Sandwich
from polars_nonprob.options.weighting import Classes, Kernel, Membership, Trim, TwoArm
from polars_nonprob.results.comparison import compare, plot_comparison
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.saved.model import Model, load
from polars_nonprob.results.tables.questions import multiple, net
from polars_nonprob.results.tables.wide import wide

_namespace.register(
    calibrate,
    doubly_robust,
    heckman,
    ipw,
    mass_impute,
    mrp,
    nonignorable,
    poststratify,
    two_arm,
    weighted,
)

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
    "Model",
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
    "Sandwich",
    "Survey",
    "Totals",
    "Trim",
    "TwoArm",
    "TwoArmFit",
    "WarningKind",
    "calibrate",
    "compare",
    "datasets",
    "doubly_robust",
    "factor",
    "heckman",
    "interaction",
    "ipw",
    "load",
    "mass_impute",
    "mrp",
    "multiple",
    "net",
    "nonignorable",
    "number",
    "plot_comparison",
    "poststratify",
    "read",
    "spline",
    "two_arm",
    "weighted",
    "wide",
]
