"""Outcome models other than the GLM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_nonprob.errors import OptionError, require
from polars_nonprob.options import checks

Distance: TypeAlias = Literal["euclidean", "standardized", "mahalanobis", "gower"]
Search: TypeAlias = Literal["auto", "exact", "approximate"]
Surface: TypeAlias = Literal["auto", "direct", "approximate"]
Ties: TypeAlias = Literal["average", "random"]
DonorWeights: TypeAlias = Literal["equal", "distance"]
Match: TypeAlias = Literal["predicted", "observed"]
_Columns: TypeAlias = str | pl.Expr | Sequence[str | pl.Expr] | None


@dataclass(frozen=True)
class Loess:
    """Local polynomial regression on one to four numeric terms, as R's ``loess``.

    Parameters
    ----------
    span
        The share of the sample that each local fit uses, with tricube weights.
    degree
        The degree of the local polynomials: 0, 1 or 2.
    surface
        ``"direct"`` fits at every point. ``"approximate"`` cuts the covariates into bins, and
        takes the kernel as constant within a bin, but not the polynomial. ``"auto"`` is direct
        while the sample's rows times the rows to predict are at most 50 million.
    """

    _: KW_ONLY
    span: float = 0.75
    degree: int = 2
    surface: Surface = "auto"

    def __post_init__(self) -> None:
        checks.between("span", self.span, 0)
        checks.whole("degree", self.degree, 0)
        checks.between("degree", self.degree, 0, 2, closed="both")
        checks.choice("surface", self.surface, Surface)


def _check_shared(model: NN | PMM) -> None:
    checks.choice("weights", model.weights, DonorWeights)
    checks.choice("ties", model.ties, Ties)
    checks.flag("bias_correction", model.bias_correction)


@dataclass(frozen=True, eq=False)
class NN:
    """Impute the mean of the `k` sample rows whose covariates are nearest.

    Parameters
    ----------
    distance
        On the model columns as they are (``"euclidean"``), each over its standard deviation in
        the sample (``"standardized"``), or whitened (``"mahalanobis"``). ``"gower"`` is the mean
        over variables of the difference over the range, or of 1 for unequal levels.
    exact
        Columns in which donors must equal the row that they serve.
    weights
        ``"distance"`` weights donors by 1/distance. Donors at distance 0 then take all.
    ties
        ``"average"`` lets all donors tied at the k-th distance share what weight is left.
        ``"random"`` draws among them for each row.
    search
        ``"exact"`` uses a k-d tree or brute force, and ``"approximate"`` pynndescent. ``"auto"``
        takes the one expected to be faster.
    bias_correction
        Impute a linear regression's prediction plus the donors' mean residual.
    """

    k: int = 5
    _: KW_ONLY
    distance: Distance = "euclidean"
    exact: _Columns = None
    weights: DonorWeights = "equal"
    ties: Ties = "average"
    search: Search = "auto"
    bias_correction: bool = False

    def __post_init__(self) -> None:
        checks.whole("k", self.k, 1)
        checks.choice("distance", self.distance, Distance)
        checks.choice("search", self.search, Search)
        _check_shared(self)


@dataclass(frozen=True, eq=False)
class PMM:
    """Predictive mean matching: impute the mean of the `k` sample rows nearest in prediction.

    Parameters
    ----------
    k
        A number, or ``"min_variance"`` for the one in `k_grid` that gives the mean of each target
        the smallest analytic variance.
    match
        Whether a row's prediction is compared with the donors' predictions or observed values.
    model
        `Loess`, or None for the GLM of the fit's `family`.
    k_grid
        The candidates for ``k="min_variance"``. By default, 1 to 20.
    exact, weights, ties, bias_correction
        As in `NN`.
    """

    k: int | Literal["min_variance"] = 5
    _: KW_ONLY
    match: Match = "predicted"
    model: Loess | None = None
    k_grid: Sequence[int] | None = None
    exact: _Columns = None
    weights: DonorWeights = "equal"
    ties: Ties = "average"
    bias_correction: bool = False

    def __post_init__(self) -> None:
        if self.k != "min_variance":
            checks.whole("k", self.k, 1)
            checks.unused("unless k='min_variance'", k_grid=self.k_grid)
        if self.k_grid is not None and not len(self.k_grid):
            raise OptionError("k_grid is empty. Give the values of k to try.")
        for k in () if self.k_grid is None else self.k_grid:
            checks.whole("k_grid", k, 1)
        checks.choice("match", self.match, Match)
        if not isinstance(self.model, Loess | None):
            raise OptionError(f"PMM: model={self.model!r} must be pn.Loess(), or None for a GLM.")
        _check_shared(self)
        if self.match == "observed":
            checks.unused("to match='observed'", bias_correction=self.bias_correction)


@dataclass(frozen=True, eq=False)
class Learner:
    """A scikit-learn estimator and how it is cross-fitted. A bare estimator gets the defaults.

    Parameters
    ----------
    estimator
        It is copied, never fitted itself. An unset ``random_state`` is set from the fit's seed,
        and a classifier's unset ``scoring`` is the log loss. Weights reach its parts and its
        scorers by scikit-learn's metadata routing.
    folds
        Each unit of the sample is predicted by a copy trained on the other folds.
    """

    estimator: Any
    _: KW_ONLY
    folds: int = 5

    def __post_init__(self) -> None:
        checks.whole("folds", self.folds, 2)
        methods = ("fit", "predict", "get_params")
        if isinstance(self.estimator, type) or not all(hasattr(self.estimator, m) for m in methods):
            raise OptionError(
                f"{self.estimator!r} is not a model. Give a scikit-learn estimator, or as an "
                "outcome model pn.NN(), pn.PMM() or pn.Loess()."
            )
        if self.classifies and not hasattr(self.estimator, "predict_proba"):
            raise OptionError(
                f"{self.estimator!r} has no predict_proba. Use one with probabilities."
            )

    @property
    def classifies(self) -> bool:
        """Whether the estimator is a classifier."""
        return bool(require("sklearn.base", "learn").is_classifier(self.estimator))
