"""Trains copies of a scikit-learn estimator: seeded, on shuffled rows, and with their weights."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import PredefinedSplit
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from polars_nonprob.errors import OptionError, warn
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.learners.routing import Routing, is_router, parts, scored

Predictor = Callable[[Floats], Floats]
# Scores that stay the same when probabilities are shrunk towards a half.
_BLIND = ("accuracy", "roc_auc", "f1", "precision", "recall", "jaccard", "matthews")


@dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, x: Floats) -> Floats:
        return np.full(len(x), self.value)


@dataclass(frozen=True, eq=False)
class _Trained:
    model: Any
    classifies: bool

    def __call__(self, x: Floats) -> Floats:
        # A step with copy=False would change the rows for the next copy.
        x = x.copy()
        values = self.model.predict_proba(x)[:, 1] if self.classifies else self.model.predict(x)
        return np.asarray(values, np.float64).reshape(len(x))


class Trainer:
    """Trains copies of one estimator, which is itself left as it is."""

    def __init__(self, estimator: Any, seed: int) -> None:
        self.seed = seed
        # A clone alone may share objects with the original, such as a frozen estimator.
        self._plain = copy.deepcopy(clone(estimator))
        self._weighted: tuple[Any, bool] | None = None
        _settle(self._plain, seed % 2**32, final=True)

    def train(
        self, x: Floats, y: Floats, weight: Floats, copies: Integers | None = None
    ) -> Predictor:
        """Train a copy, and return what gives its mean, or its probability of a 1.

        The rows must come in an order that follows from their values. `copies` is the number of
        units that each stands for. An estimator without weights gets them side by side.
        """
        rows = np.random.default_rng([self.seed, len(y), 2]).permutation(len(y))
        rows = rows[weight[rows] > 0]
        if (y[rows] == y[rows[0]]).all():
            return _Constant(y[rows[0]])
        model, routed, options = self._plain, False, {}
        if (weight[rows] != 1).any():
            try:
                model, routed = self._with_weights()
                options = {"sample_weight": weight[rows]}
            except OptionError:
                if copies is None or (weight != copies).any():
                    raise
                rows = np.repeat(rows, copies[rows])
        model, classifies = clone(model), is_classifier(model)
        try:
            with config_context(enable_metadata_routing=True) if routed else nullcontext():
                model.fit(x[rows], y[rows].astype(int if classifies else float), **options)
        except UnsetMetadataPassedError as error:
            raise OptionError(
                f"{type(model).__name__} cannot route the weights to one of its parts. Give that "
                f"part explicitly, and not by default. scikit-learn says: {error}"
            ) from error
        return _Trained(model, classifies)

    def _with_weights(self) -> tuple[Any, bool]:
        """The estimator with its requests set, and whether it needs routing to be enabled."""
        if self._weighted is None:
            model = copy.deepcopy(self._plain)
            with config_context(enable_metadata_routing=True):
                for method in dict.fromkeys(Routing.through(model).declined):
                    warn(
                        "learner_settings",
                        f"{method} is set to decline sample_weight, so it ignores the weights, "
                        "and the estimate may be biased. Remove that request to weight it.",
                    )
                self._weighted = model, is_router(model)
        return self._weighted


def _settle(model: Any, seed: int, final: bool) -> None:
    """Fill in unset seeds and scores. `final` says that nothing recalibrates the probabilities."""
    given = model.get_params(deep=False)
    if given.get("random_state", 0) is None:
        model.set_params(random_state=seed)
    if (cv := given.get("cv")) is not None:
        _check_folds(model, cv)
        if getattr(cv, "random_state", 0) is None and getattr(cv, "shuffle", True):
            cv.random_state = seed
    if is_classifier(model) and hasattr(model, "predict_proba"):
        # Accuracy, the default, cannot tell good probabilities from shrunken ones.
        if given.get("scoring", "") in (None, "warn") and not _has_own_score(model):
            model.set_params(scoring="neg_log_loss")
        if final:
            _review_probabilities(model)
    final &= not isinstance(model, CalibratedClassifierCV)
    for part in parts(model):
        last = part
        if isinstance(model, Pipeline):
            last = model.steps[-1][1]
        elif isinstance(model, StackingClassifier):
            last = model.final_estimator
        _settle(part, seed, final and part is last)


def _has_own_score(model: Any) -> bool:
    """Whether the user wrote the `score` that an unset scoring falls back on."""
    score = getattr(scored(model), "score", None)
    return score is not None and not score.__module__.startswith("sklearn.")


def _check_folds(model: Any, cv: Any) -> None:
    listed = isinstance(cv, Iterable) and not isinstance(cv, str) and not hasattr(cv, "split")
    grouped = get_routing_for_object(cv).consumes("split", ["groups"])
    if listed or grouped or isinstance(cv, PredefinedSplit):
        raise OptionError(
            f"The cv of {type(model).__name__} needs row numbers or groups, but a learner gets "
            "other rows than the frame's, in a random order. Give cv a number of folds."
        )


def _review_probabilities(model: Any) -> None:
    name, scoring = type(model).__name__, getattr(model, "scoring", None)
    if isinstance(scoring, dict | list | tuple | set):
        refit = model.refit if isinstance(model.refit, str) else None
        scoring = scoring.get(refit) if isinstance(scoring, dict) else refit
    scoring = getattr(getattr(scoring, "_score_func", None), "__name__", scoring)
    if isinstance(scoring, str) and any(word in scoring for word in _BLIND):
        warn(
            "learner_settings",
            f"{name} is scored by {scoring!r}, which cannot tell good probabilities from shrunken "
            "ones, so much of the sample's bias may remain. Use scoring='neg_log_loss'.",
        )
    if isinstance(model, MLPClassifier | SGDClassifier) and model.early_stopping:
        warn(
            "learner_settings",
            f"{name} stops early by accuracy, which cannot tell good probabilities from shrunken "
            "ones, so much of the sample's bias may remain. Use early_stopping=False.",
        )
    if getattr(model, "class_weight", None) is not None:
        warn(
            "learner_settings",
            f"The class_weight of {name} can distort its probabilities, and so the estimate. "
            "Use class_weight=None.",
        )
