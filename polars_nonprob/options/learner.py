"""A scikit-learn estimator as a model."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from polars_nonprob.errors import OptionError, require
from polars_nonprob.options import checks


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
        if isinstance(self.estimator, type) or not all(
            hasattr(type(self.estimator), m) for m in methods
        ):
            raise OptionError(
                f"{self.estimator!r} is not a model. Give a scikit-learn estimator, or as an "
                "outcome model pn.NN(), pn.PMM() or pn.Loess()."
            )
        # Until it is fitted, stacking hides the methods of its default final estimator.
        given = self.estimator.get_params()
        hidden = any(k.endswith("final_estimator") and v is None for k, v in given.items())
        if self.classifies and not (hidden or hasattr(self.estimator, "predict_proba")):
            raise OptionError(
                f"{self.estimator!r} has no predict_proba. Use one with probabilities."
            )

    @property
    def classifies(self) -> bool:
        """Whether the estimator is a classifier."""
        return bool(require("sklearn.base", "learn").is_classifier(self.estimator))
