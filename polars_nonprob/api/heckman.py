"""The sample-selection model."""

from __future__ import annotations

from typing import Any, Literal

from polars_nonprob.api.common import Call, Start, estimator_function
from polars_nonprob.data.inputs import Nulls
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import Column, ColumnList
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Resampling, VarianceMethod
from polars_nonprob.results.fit_base import FrameT
from polars_nonprob.results.fit_models import HeckmanFit

HeckmanFamily = Literal["gaussian", "binomial"]


@estimator_function
def heckman(
    frame: FrameT,
    target: ColumnList,
    *,
    selection: TermsLike,
    outcome: TermsLike,
    reference: Reference,
    family: HeckmanFamily = "gaussian",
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
) -> HeckmanFit[FrameT]:
    """Impute from a model whose normal errors are correlated with those of selection.

    This corrects for selection that depends on the target itself. ``correlation()`` gives the
    correlation. The reference must be a `Survey` or a `Population` that includes the sample's
    units.

    Parameters
    ----------
    {first}
    selection
        The terms of a probit for who is in the sample. At least one should affect that but not
        the target, and be left out of `outcome`.
    outcome
        The terms that predict the targets.
    family
        ``"gaussian"``, or ``"binomial"`` for targets of 0 and 1, with the probit link.
    {last}
    """
    call = Call(heckman, locals())
    from polars_nonprob.estimators.heckman import Heckman

    inputs = call.inputs
    inputs.require_targets("heckman()")
    inputs.require_rows("heckman()")
    checks.choice("family", family, HeckmanFamily)
    terms = inputs.terms(selection, "selection"), inputs.terms(outcome, "outcome")
    estimator = Heckman(*terms, family, fpc=isinstance(variance, Resampling) and variance.fpc)
    return call.fit(estimator, ["selection", "outcome"], kind=HeckmanFit)
