"""Population estimates from non-probability samples. Importing registers ``.nonprob`` on frames."""

from polars_nonprob import datasets
from polars_nonprob.api import namespace as _namespace  # noqa: F401
from polars_nonprob.api.calibration import *  # noqa: F403
from polars_nonprob.api.comparison import compare, plot_comparison
from polars_nonprob.api.estimators import doubly_robust, ipw, mass_impute
from polars_nonprob.api.heckman import *  # noqa: F403
from polars_nonprob.api.mrp import *  # noqa: F403
from polars_nonprob.api.nonignorable import *  # noqa: F403
from polars_nonprob.api.two_arm import *  # noqa: F403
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
from polars_nonprob.results.fit import Fit

__all__ = [
    "BRR",
    "compare",
    "plot_comparison",
    "Partitions",
    "Learner",
    "Penalty",
    "NN",
    "PMM",
    "Loess",
    "MiniBootstrap",
    "Bootstrap",
    "Config",
    "ConvergenceError",
    "Fit",
    "InputError",
    "Jackknife",
    "MissingExtraError",
    "NonprobError",
    "NonprobWarning",
    "OptionError",
    "Population",
    "Replicates",
    "ResourceError",
    "Survey",
    "Totals",
    "datasets",
    "doubly_robust",
    "factor",
    "interaction",
    "ipw",
    "mass_impute",
    "number",
    "spline",
]
