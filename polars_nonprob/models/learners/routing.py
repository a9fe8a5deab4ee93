"""Sets the metadata requests that take weights to every part of a scikit-learn estimator.

Everything here changes the estimator that it is given, and needs routing to be enabled.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from sklearn import config_context, ensemble
from sklearn.base import is_classifier, is_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RANSACRegressor, RidgeCV
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter, get_routing_for_object

from polars_nonprob.errors import OptionError

WEIGHT = "sample_weight"
_NEED = "which survey weights, fractional case weights and replicates need"


def parts(model: Any) -> list[Any]:
    """The estimators directly within one, with a search's candidates, but not frozen ones."""
    found = _estimators(model.get_params(deep=False))
    return [part for part in found if type(part).__name__ != "FrozenEstimator"]


def _estimators(value: Any) -> Iterator[Any]:
    if hasattr(value, "get_params") and hasattr(value, "fit") and not isinstance(value, type):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _estimators(item)


def is_router(model: Any) -> bool:
    """Whether an estimator hands metadata on to estimators, scorers or splitters."""
    try:
        return isinstance(get_routing_for_object(model), MetadataRouter)
    except NotImplementedError:
        # Either it or one of its parts has no routing.
        return not _takes(model.fit)


def _takes(function: Any) -> bool:
    return WEIGHT in inspect.signature(function).parameters


def _consumes(model: Any) -> bool:
    try:
        return bool(get_routing_for_object(model).consumes("fit", [WEIGHT]))
    except NotImplementedError:
        return False


def _request(model: Any, method: str) -> bool | None:
    """Ask for the weights. False if the user has declined them, None if they cannot be taken."""
    setter = getattr(model, f"set_{method}_request", None)
    if setter is None or not _takes(setter):
        return None
    if getattr(model._get_metadata_request(), method).requests.get(WEIGHT) is False:
        return False
    # There is one kind of weight, so an alias means it too.
    setter(sample_weight=True)
    return True


class _Unrouted:
    """AdaBoost takes weights, but only while routing is off."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        with config_context(enable_metadata_routing=False):
            return super().fit(X, y, sample_weight=sample_weight)  # type: ignore[misc]

    def get_metadata_routing(self) -> Any:
        return self._get_metadata_request()  # type: ignore[attr-defined]


class _AdaBoostClassifier(_Unrouted, ensemble.AdaBoostClassifier):  # type: ignore[misc]
    pass


class _AdaBoostRegressor(_Unrouted, ensemble.AdaBoostRegressor):  # type: ignore[misc]
    pass


_STAND_INS = {
    ensemble.AdaBoostClassifier: _AdaBoostClassifier,
    ensemble.AdaBoostRegressor: _AdaBoostRegressor,
}


def _use_stand_ins(model: Any) -> None:
    if type(model) in _STAND_INS:
        model.__class__ = _STAND_INS[type(model)]
    for part in parts(model):
        _use_stand_ins(part)


@dataclass(frozen=True)
class _Scorer:
    """Requests the weights for a plain function, or without one for the estimator's `score`."""

    function: Any = None

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        if self.function is None:
            return estimator.score(X, y, sample_weight=sample_weight)
        return self.function(estimator, X, y, sample_weight=sample_weight)

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner="scorer")
        request.score.add_request(param=WEIGHT, alias=True)
        return request


def scored(model: Any) -> Any:
    """The estimator whose `score` a pipeline or a search uses by default."""
    if isinstance(model, Pipeline):
        return scored(model.steps[-1][1])
    if hasattr(model, "estimator") and getattr(model, "scoring", "") is None:
        return scored(model.estimator)
    return model


@dataclass
class Routing:
    """A walk through an estimator that requests the weights wherever the user has not decided.

    What predicts must take them. A transformer, with all that is in it, gets them if it can.

    Attributes
    ----------
    declined
        The methods that would need the weights, but whose request the user set to False.
    weighted
        Whether something that predicts gets them.
    """

    declined: list[str] = field(default_factory=list)
    weighted: bool = False

    @classmethod
    def through(cls, model: Any) -> Routing:
        """Make ``model.fit(x, y, sample_weight=...)`` weight all its parts, or refuse it."""
        routing = cls()
        _use_stand_ins(model)
        if is_router(model):
            routing._within(model, needed=True)
            if not routing.weighted and routing.declined:
                raise OptionError(
                    f"{routing.declined[0]} is set to decline sample_weight, {_NEED}. "
                    "Remove that request, or set it to True."
                )
            takes = _takes(model.fit) or _consumes(model)
        else:
            takes = _takes(model.fit) or bool(_request(model, "fit"))
        if not takes:
            raise _refusal(model)
        return routing

    def _part(self, model: Any, needed: bool) -> None:
        own, before = _request(model, "fit"), len(self.declined)
        _request(model, "score")
        if needed and own is False:
            self.declined.append(f"{type(model).__name__}.fit")
        if is_router(model):
            self._within(model, needed and own is not False)
        elif needed and own:
            self.weighted = True
        if needed and len(self.declined) == before and not (own is False or _consumes(model)):
            raise _refusal(model)

    def _within(self, model: Any, needed: bool) -> None:
        if isinstance(model, TransformedTargetRegressor) and model.regressor is None:
            model.regressor = LinearRegression()
        if isinstance(model, RANSACRegressor) and model.estimator is None:
            model.estimator = LinearRegression()
        if getattr(model, "final_estimator", "") is None:
            model.final_estimator = LogisticRegression() if is_classifier(model) else RidgeCV()
        if hasattr(model, "scoring"):
            self._scoring(model, needed)
        if isinstance(model, ensemble.BaggingClassifier | ensemble.BaggingRegressor):
            self._bagging(model, needed)
            return
        predictors = False
        for part in parts(model):
            if isinstance(model, Pipeline):
                predicts = part is model.steps[-1][1]
            else:
                predicts = is_classifier(part) or is_regressor(part)
                predicts |= hasattr(part, "predict") and not hasattr(part, "transform")
            predictors |= predicts
            self._part(part, needed and predicts)
        self.weighted |= needed and not predictors and _takes(model.fit)

    def _bagging(self, model: Any, needed: bool) -> None:
        """Bagging draws rows by their weights, so its estimator may do without them."""
        if needed and not model.bootstrap:
            raise OptionError(
                f"{type(model).__name__} with bootstrap=False does not honour sample_weight, "
                f"{_NEED}. Set bootstrap=True."
            )
        base = model._get_estimator()
        inner, trial = Routing(), copy.deepcopy(base)
        # If any part takes weights, the draws go to it as weights, and no rows are resampled.
        try:
            inner._part(trial, needed=True)
        except OptionError:
            if needed and _consumes(base):
                raise
            trial = base
        model.estimator = trial
        if needed and _consumes(trial):
            self.declined += inner.declined
        self.weighted |= needed and (inner.weighted or not _consumes(trial))

    def _scoring(self, model: Any, needed: bool) -> None:
        scoring = model.scoring
        if isinstance(scoring, list | tuple | set):
            scoring = {name: name for name in scoring}
        if isinstance(scoring, dict):
            model.scoring = {k: self._scorer(model, v, needed) for k, v in scoring.items()}
        elif scoring is not None and scoring != "warn":
            model.scoring = self._scorer(model, scoring, needed)
        elif hasattr(model, "estimator"):
            own = scored(model.estimator)
            if (request := _request(own, "score")) is False:
                self.declined += [f"{type(own).__name__}.score"] * needed
            elif request or (is_router(own) and hasattr(own, "scoring")):
                model.scoring = _Scorer()
            elif needed:
                raise _scorer_refusal(model)

    def _scorer(self, model: Any, scoring: Any, needed: bool) -> Any:
        scorer = get_scorer(scoring)
        if isinstance(scorer, _Scorer):
            return scorer
        if not hasattr(scorer, "set_score_request"):
            if _takes(scorer):
                return _Scorer(scorer)
        elif (request := get_routing_for_object(scorer).score.requests.get(WEIGHT)) is False:
            self.declined += [f"The scorer of {type(model).__name__}"] * needed
            return scorer
        elif request is not None or _takes(getattr(scorer, "_score_func", scorer)):
            return scorer.set_score_request(sample_weight=True)
        if needed:
            raise _scorer_refusal(model)
        return scorer


def _refusal(model: Any) -> OptionError:
    name = type(model).__name__
    if _takes(model.fit):
        return OptionError(
            f"Within another estimator, scikit-learn routes no sample_weight to this {name}, "
            f"{_NEED}. Use it by itself, or use another."
        )
    return OptionError(f"{name}.fit takes no sample_weight, {_NEED}. Use an estimator that does.")


def _scorer_refusal(model: Any) -> OptionError:
    return OptionError(
        f"The scoring of {type(model).__name__} takes no sample_weight, {_NEED}. Use one that "
        "does, such as scoring='neg_log_loss' or 'neg_mean_squared_error'."
    )
