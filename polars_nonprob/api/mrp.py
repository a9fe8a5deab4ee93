"""Multilevel regression and post-stratification."""

from __future__ import annotations

from typing import Any, Literal

from polars_nonprob.api.common import Call, Start, estimator_function
from polars_nonprob.data.inputs import Inputs, Nulls
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import Terms, TermsLike, factor, interaction
from polars_nonprob.data.variables import Column, ColumnList, Variable
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.variance import VarianceMethod
from polars_nonprob.results.fit_base import FrameT
from polars_nonprob.results.fit_models import MrpFit

MrpFamily = Literal["gaussian", "binomial"]


@estimator_function
def mrp(
    frame: FrameT,
    target: ColumnList,
    *,
    outcome: TermsLike,
    varying: TermsLike,
    reference: Reference,
    family: MrpFamily = "gaussian",
    variance: VarianceMethod = "analytic",
    pop_size: float | None = None,
    case_weights: Column | None = None,
    nulls: Nulls = "error",
    seed: int = 0,
    progress: bool | None = None,
    engine: Any = None,
    start: Start = None,
    tol: float = 1e-8,
    max_iter: int = 100,
) -> MrpFit[FrameT]:
    """Fit a regression with varying intercepts, and average its predictions over the reference.

    Levels with few rows are shrunk towards the rest, so small domains, and those with no sample
    rows, get estimates and intervals. ``coefficients()`` has the intercepts and their SDs.

    Parameters
    ----------
    {first}
    outcome
        The terms with fixed effects, or ``"1"`` for none but the intercept.
    varying
        The factors whose levels have normal intercepts, each with an SD of its own. They may be
        crossed, as in ``"region:size"``, and may have levels that only the reference has.
    family
        ``"gaussian"``, fitted by REML, or ``"binomial"``, with the logit link and Laplace's
        approximation.
    {last}
    """
    call = Call(mrp, locals())
    from polars_nonprob.estimators.mrp import Mrp
    from polars_nonprob.models.multilevel import Multilevel
    from polars_nonprob.results.multilevel import MultilevelStudy

    inputs = call.inputs
    inputs.require_targets("mrp()")
    checks.choice("family", family, MrpFamily)
    if family != "gaussian":
        inputs.require_rows(f"family={family!r}, a non-linear outcome model,", "family='gaussian'")
    model = Multilevel(inputs.terms(outcome, "outcome"), _varying(inputs, varying), family)
    return call.fit(Mrp(model), ["outcome"], MultilevelStudy, MrpFit)


def _varying(inputs: Inputs, given: TermsLike) -> Terms:
    """The varying terms, with every variable as a factor."""
    terms = inputs.resolve(given, "varying")
    if not terms.products:
        raise OptionError("varying has no terms. Name at least one factor, or use mass_impute.")
    for variable in terms.variables:
        if variable.role == "number":
            raise OptionError(
                f"varying: {variable.name!r} is given as a number, but only the levels of factors "
                "have varying intercepts. Move it to outcome=."
            )
    crossed = [interaction(*(factor(_item(v)) for v in product)) for product in terms.products]
    return inputs.terms(crossed, "varying")


def _item(variable: Variable) -> Column:
    plain = variable.plain and variable.roots == (variable.name,)
    return variable.name if plain else variable.expr.alias(variable.name)
