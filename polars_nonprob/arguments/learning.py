"""The arguments `penalty` and `learner`, which change how a model is fitted."""

from __future__ import annotations

from typing import Any

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.learner import Learner
from polars_nonprob.options.penalty import Kind, Penalty, PenaltyLike
from polars_nonprob.options.variance import Bootstrap, MiniBootstrap, Sandwich


def checked_penalty(inputs: Inputs, given: PenaltyLike, *, weights_alone: bool) -> Penalty | None:
    """A model's penalty. With `weights_alone`, the fit has no outcome model."""
    if given is None:
        return None
    if not isinstance(given, Penalty):
        checks.choice("penalty", given, Kind)
    penalty, variance = (
        given if isinstance(given, Penalty) else Penalty(given),
        inputs.options.variance,
    )
    if not isinstance(variance, Bootstrap | MiniBootstrap):
        checks.unused("without variance=pn.Bootstrap(...)", reselect=penalty.reselect)
    if not weights_alone:
        checks.unused(
            "outside ipw. In doubly_robust, use combine=True",
            keep_predictors=penalty.keep_predictors,
        )
    if not penalty.refit and variance is not None:
        raise OptionError(
            "Shrunken coefficients have no valid standard error: refit=False needs variance=None."
        )
    return penalty


def checked_learner(inputs: Inputs, given: Any, argument: str, *, alone_in: str | None) -> Learner:
    """Check a scikit-learn estimator. `alone_in` names the function if it is its only model."""
    learner, variance = (
        given if isinstance(given, Learner) else Learner(given),
        inputs.options.variance,
    )
    inputs.require_rows(f"A scikit-learn estimator as {argument}=")
    checks.unused(
        f"to a scikit-learn {argument}, which needs all rows at once", engine=inputs.options.engine
    )
    if not (
        variance is None
        or isinstance(variance, Bootstrap)
        or ((variance == "analytic" or isinstance(variance, Sandwich)) and not alone_in)
    ):
        other = "doubly_robust, which has an analytic one" if alone_in else "'analytic'"
        raise OptionError(
            f"variance={variance!r} is not valid for {alone_in or 'this fit'} with a scikit-learn "
            f"{argument}. Use variance=pn.Bootstrap(...) or None, or {other}."
        )
    return learner
