"""Results of `Fit` that only some estimators or models can make, and so make themselves."""

from __future__ import annotations

from abc import abstractmethod
from typing import Protocol, runtime_checkable

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.frames import EstimateOptions


@runtime_checkable
class Donors(Protocol):
    """Can say which sample rows serve each reference row."""

    @abstractmethod
    def donor_frame(self, analysis: Analysis, compact: bool) -> Frame:
        """The frame of `Fit.matches`."""


@runtime_checkable
class Profiled(Protocol):
    """May have a likelihood of the mean."""

    @abstractmethod
    def likelihood_interval(self, asked: EstimateOptions) -> Frame:
        """The frame of `Fit.likelihood_interval`."""


def not_profiled() -> OptionError:
    """The error for a fit that has none."""
    return OptionError(
        "likelihood_interval() needs a fit of calibrate(method='empirical_likelihood') with an "
        "intercept. Use mean() for other fits."
    )


@runtime_checkable
class Tiltable(Protocol):
    """Can be refitted for an assumed dependence of selection on the target."""

    @abstractmethod
    def require_tiltable(self) -> None:
        """Fail if some option rules that out."""

    @abstractmethod
    def tilted(self, target: Number, dependence: float) -> Estimator:
        """The estimator under that dependence."""
