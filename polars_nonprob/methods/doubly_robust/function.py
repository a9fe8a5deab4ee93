"""The function `doubly_robust`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.arguments.outcome import Family, Model, OutcomeOptions, outcome_model
from polars_nonprob.arguments.selection import (
    Link,
    Method,
    SelectionOptions,
    selection_model,
    trimmed,
)
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.options.penalty import Penalties, PenaltyLike
from polars_nonprob.options.weighting import TrimLike
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT

if TYPE_CHECKING:
    from polars_nonprob.models.outcome.model import OutcomeModel
    from polars_nonprob.models.selection.model import SelectionModel


@estimator_function
def doubly_robust(
    frame: FrameT,
    target: ColumnList,
    *,
    selection: TermsLike,
    outcome: TermsLike,
    reference: Reference,
    method: Method | None = None,
    link: Link = "logit",
    penalty: Penalties = None,
    learner: Any = None,
    trim: TrimLike = None,
    family: Family = "gaussian",
    model: Model = None,
    combine: bool = False,
    minimize_bias: bool = False,
    **common: Unpack[Common],
) -> Fit[FrameT]:
    """Mass imputation plus the inverse-probability-weighted mean of its residuals.

    The estimate is consistent if either model is right.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    selection
        The terms that explain who is in the sample.
    method
        How π is fitted. ``"mle"``, the default, maximises the pseudo-likelihood. ``"calibrated"``,
        the default with `Totals`, makes the weighted totals of the terms equal the reference's.
        ``"gee"`` makes the sample's totals equal those that π predicts. ``"wvl"`` maximises the
        pseudo-likelihood of the sample stacked on the population, and ``"two_arm"`` the exact
        likelihood of the sample stacked on the survey. ``"membership"`` regresses the reference's
        column ``in_sample``, which says who is also in the sample. ``"classes"`` and ``"kernel"``
        share out the reference's weights among sample units of like propensity. `TwoArm`,
        `Membership`, `Classes` and `Kernel` hold the settings of these four.
    link
        The link of π.
    trim
        A cap on the weight of a unit, a pair of quantiles of the weights, or a `Trim`. The other
        weights are scaled up to keep the sum, and none ends beyond a limit. A warning names the
        margins that this breaks.
    outcome
        The terms that predict the targets.
    family
        The family of the GLM, which has its canonical link.
    model
        None for a GLM; `NN`, `PMM` or `Loess`; or a scikit-learn estimator or `Learner`.
    penalty
        ``"scad"``, ``"lasso"``, ``"mcp"`` or a `Penalty`, to choose the columns and refit on them.
        A dict gives the ``"selection"`` and the ``"outcome"`` model each its own.
    learner
        A scikit-learn classifier or a `Learner`, to estimate π by cross-fitting instead.
    combine
        Give both models the union of their terms, and with a penalty of the columns they keep.
    minimize_bias
        Solve both models together, on the union of their terms, so that the estimate is flat in
        all their coefficients. Each target then has a selection model of its own.
    variance
        ``"analytic"``, `Sandwich`, `Bootstrap`, `Jackknife`, `BRR`, `MiniBootstrap`, or None for no
        standard errors.
    pop_size
        If given, means divide by it (Horvitz-Thompson), not by the sum of weights (Hájek).
    case_weights
        Frequencies: a row of weight 2 counts exactly as two rows.
    clusters
        Columns that together identify groups of dependent sample rows, such as households.
    nulls
        ``"error"``; ``"drop"`` to leave out rows with a null or NaN in a used column; or
        ``"indicator"`` to give missing covariates model columns of their own.
    target_nulls
        ``"skip"``: a row with a null target leaves that target's base, and changes no weight and no
        other target. An outcome model is fitted on the rows that answered.
    over
        Columns whose groups each get a fit of their own, and which lead every result. A reference
        that has them is split by them, and one that lacks them is shared.
    on_failure
        With `over`, ``"null"`` gives a group that fails nulls and a warning instead of an error.
    seed
        Fixes every random choice, on any number of threads.
    progress
        Whether to show progress bars. By default they appear on long work in a terminal or
        notebook.
    engine
        A ``distributed.Client``, whose workers then read and keep the rows.
    start
        Starting coefficients: another fit's ``coefficients()``, or a dict by column name, under
        ``"selection"`` and ``"outcome"`` if there are two models. Columns left out start at 0.
    tol
        The solver stops once a step changes the linear predictors by less, as a root mean square.
    max_iter
        The most Newton steps for each model.
    """
    from polars_nonprob.methods.doubly_robust.estimator import DoublyRobust, MinimumBias
    from polars_nonprob.models.outcome.model import Glm
    from polars_nonprob.models.selection.model import Propensity

    checks.flag("combine", combine)
    checks.flag("minimize_bias", minimize_bias)
    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    first, second = inputs.terms(selection, "selection"), inputs.terms(outcome, "outcome")
    if combine or minimize_bias:
        first = second = first.union(second)
    if minimize_bias:
        checks.unused(
            "with minimize_bias=True, which has its own equations",
            method=method,
            trim=trim,
            model=model,
            learner=learner,
        )
    penalties = _by_model(penalty)
    of_chance = SelectionOptions(method, link, penalties.get("selection"), learner, alone=False)
    of_mean = OutcomeOptions(family, model, penalties.get("outcome"), alone=False, on_sample=True)
    chance, mean = selection_model(inputs, first, of_chance), outcome_model(inputs, second, of_mean)
    if (combine or minimize_bias) and any(penalties.values()):
        chance, mean = _joined(chance, mean)
    estimator = DoublyRobust(trimmed(chance, trim), mean)
    if minimize_bias:
        assert isinstance(chance, Propensity) and isinstance(mean, Glm)
        estimator = MinimumBias(chance, mean)
    return Fit(analysis(inputs, estimator, of_chance.started + of_mean.started))


def _by_model(penalty: Penalties) -> Mapping[str, PenaltyLike]:
    if not isinstance(penalty, Mapping):
        return {"selection": penalty, "outcome": penalty}
    if not penalty.keys() <= {"selection", "outcome"}:
        raise OptionError("penalty, as a dict, has the keys 'selection' and 'outcome'.")
    return penalty


def _joined(chance: SelectionModel, mean: OutcomeModel) -> tuple[SelectionModel, OutcomeModel]:
    """Make two models on the same terms keep the union of the columns that they choose."""
    from polars_nonprob.models.penalised.choice import PenalisedGlm, PenalisedPropensity
    from polars_nonprob.models.protocols import offered

    if not isinstance(chance, PenalisedPropensity) or (glm := offered(mean, PenalisedGlm)) is None:
        raise OptionError(
            "combine=True and minimize_bias=True give both models the same columns, so a penalty "
            "must be on both or on neither."
        )
    checks.unused(
        "where models share columns",
        refit=not (chance.penalty.refit and glm.penalty.refit) and "False",
    )
    return replace(chance, joined=glm), mean.around(replace(glm, joined=chance))
