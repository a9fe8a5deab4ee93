"""From an estimator's arguments to its outcome model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from polars_nonprob.arguments.learning import checked_learner, checked_penalty
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.options import checks
from polars_nonprob.options.learner import Learner
from polars_nonprob.options.penalty import PenaltyLike

if TYPE_CHECKING:
    from polars_nonprob.models.outcome.model import Glm, OutcomeModel

Family: TypeAlias = Literal["gaussian", "binomial", "poisson"]


class OutcomeMethod(ABC):
    """Base class of the settings that ``model=`` takes. Each makes its own model."""

    @property
    def _started(self) -> bool:
        """Whether the model is solved from starting values."""
        return False

    @abstractmethod
    def _model(self, inputs: Inputs, terms: Terms, options: OutcomeOptions) -> OutcomeModel:
        """Check the rest of the call, and make the model."""


Model: TypeAlias = OutcomeMethod | Learner | Any


@dataclass(frozen=True, eq=False)
class OutcomeOptions:
    """The arguments that shape an outcome model.

    Attributes
    ----------
    alone
        Whether the fit has no selection model.
    on_sample
        Whether the estimator also uses the model's residuals.
    """

    family: Family
    model: Model
    penalty: PenaltyLike
    alone: bool
    on_sample: bool

    @property
    def started(self) -> list[str]:
        """The model's name, if it takes starting values."""
        model = self.model
        return ["outcome"] * (
            model is None or (isinstance(model, OutcomeMethod) and model._started)
        )


def outcome_model(inputs: Inputs, terms: Terms, options: OutcomeOptions) -> OutcomeModel:
    """Check the options, and make the model."""
    inputs.require_targets("An outcome model")
    checks.choice("family", options.family, Family)
    if (model := options.model) is None:
        require_linear_for_totals(inputs, options.family)
        return glm(inputs, terms, options)
    if not isinstance(model, OutcomeMethod):
        return _learned(inputs, terms, options)
    inputs.require_rows(f"model=pn.{type(model).__name__}(), a non-linear outcome model,", "a GLM")
    return model._model(inputs, terms, options)


def require_linear_for_totals(inputs: Inputs, family: str) -> None:
    """Fail if the family's predictions cannot be averaged over the reference."""
    if family != "gaussian":
        inputs.require_rows(f"family={family!r}, a non-linear outcome model,", "family='gaussian'")


def glm(inputs: Inputs, terms: Terms, options: OutcomeOptions) -> Glm:
    """The GLM of the family, with its penalty."""
    from polars_nonprob.models.outcome.model import Glm

    if (penalty := checked_penalty(inputs, options.penalty, weights_alone=False)) is None:
        return Glm(terms, options.family)
    from polars_nonprob.models.penalised.choice import PenalisedGlm

    return PenalisedGlm(terms, options.family, penalty)


def _learned(inputs: Inputs, terms: Terms, options: OutcomeOptions) -> OutcomeModel:
    from polars_nonprob.models.learners.cross_fitting import LearnedOutcome

    learner = checked_learner(
        inputs, options.model, "model", alone_in="mass_impute" if options.alone else None
    )
    family = options.family not in ("gaussian", "binomial" * learner.classifies) and options.family
    checks.unused("to a scikit-learn model", family=family, penalty=options.penalty)
    return LearnedOutcome(terms, learner)


def require_no_family(options: OutcomeOptions, user: str) -> None:
    """Fail if a family was given to a model that has none."""
    family = options.family != "gaussian" and options.family
    checks.unused(f"to {user}, which has no family", family=family)


def require_main_effects(terms: Terms, user: str) -> None:
    """Fail for interactions and splines."""
    if other := [":".join(v.name for v in p) for p in terms.products if len(p) > 1 or p[0].basis]:
        raise OptionError(f"{user} takes no interactions or splines. Drop {listing(other)}.")
