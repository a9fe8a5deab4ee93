"""The settings of matching."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import polars as pl

from polars_nonprob.arguments.outcome import (
    OutcomeMethod,
    OutcomeOptions,
    glm,
    require_main_effects,
    require_no_family,
)
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.terms import Terms, factor
from polars_nonprob.errors import OptionError
from polars_nonprob.methods.loess import Loess
from polars_nonprob.options import checks
from polars_nonprob.options.penalty import Penalty
from polars_nonprob.options.variance import BRR, Jackknife

if TYPE_CHECKING:
    from polars_nonprob.models.outcome.model import OutcomeModel

Distance: TypeAlias = Literal["euclidean", "standardized", "mahalanobis", "gower"]
Search: TypeAlias = Literal["auto", "exact", "approximate"]
Ties: TypeAlias = Literal["average", "random"]
DonorWeights: TypeAlias = Literal["equal", "distance"]
Match: TypeAlias = Literal["predicted", "observed"]
_Columns: TypeAlias = str | pl.Expr | Sequence[str | pl.Expr] | None


_K_GRID = range(1, 21)


def _check_shared(model: NN | PMM) -> None:
    checks.choice("weights", model.weights, DonorWeights)
    checks.choice("ties", model.ties, Ties)
    checks.flag("bias_correction", model.bias_correction)


@dataclass(frozen=True, eq=False)
class NN(OutcomeMethod):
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

    def _model(self, inputs: Inputs, terms: Terms, options: OutcomeOptions) -> OutcomeModel:
        require_no_family(options, "pn.NN")
        inner = glm(inputs, terms, options)
        if isinstance(options.penalty, Penalty) and not options.penalty.refit:
            raise OptionError("refit=False does not apply to pn.NN, which uses no coefficients.")
        if self.distance == "gower":
            require_main_effects(terms, "distance='gower'")
        return _matching(inputs, inner, self, options)


@dataclass(frozen=True, eq=False)
class PMM(OutcomeMethod):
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

    @property
    def _started(self) -> bool:
        return self.model is None

    def _model(self, inputs: Inputs, terms: Terms, options: OutcomeOptions) -> OutcomeModel:
        inner = (glm if self.model is None else self.model._model)(inputs, terms, options)
        return _matching(inputs, inner, self, options)


def _matching(
    inputs: Inputs, inner: OutcomeModel, settings: NN | PMM, options: OutcomeOptions
) -> OutcomeModel:
    from polars_nonprob.methods.matching.model import Matching, Settings

    if options.alone:
        reason = "to matching, where a unit is its own nearest donor"
        checks.unused(reason, keep_observed=options.on_sample)
    if isinstance(variance := inputs.options.variance, Jackknife | BRR):
        raise OptionError(
            f"variance=pn.{type(variance).__name__}() is not valid for matching, whose estimate "
            "jumps when donors change. Use 'analytic', pn.Bootstrap() or pn.MiniBootstrap()."
        )
    shared = settings.weights == "distance", settings.ties, settings.bias_correction
    if isinstance(settings, NN):
        chosen = Settings((int(settings.k),), *shared, settings.distance, settings.search)
    else:
        observed = settings.match == "observed"
        if options.on_sample:
            checks.unused("where the model's residuals are used", match=observed and settings.match)
        grid = _K_GRID if settings.k_grid is None else settings.k_grid
        ks = sorted(set(grid)) if settings.k == "min_variance" else [int(settings.k)]
        chosen = Settings(tuple(ks), *shared, observed=observed)
    regression = isinstance(settings, PMM) and (settings.model is None or chosen.observed)
    if inputs.clusters and variance is not None and not (regression or settings.bias_correction):
        raise OptionError(
            "With clusters=, the variance of matching needs residuals from a regression, because "
            "a donor's nearest others may share its cluster. Give the model bias_correction=True."
        )
    if settings.ties == "random":
        # Equal rows of the reference must draw apart, so they may not collapse into one cell.
        inputs.column(pl.int_range(pl.len()).alias("row"), "reference", "ties")
    exact = (
        () if settings.exact is None else inputs.terms(factor(settings.exact), "exact").variables
    )
    return Matching(inner.terms, chosen, inner, exact, options.on_sample, bool(inputs.skipped))
