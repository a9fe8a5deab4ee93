"""Weights reach every part of a composite estimator, or it is refused."""

import pickle

import numpy as np
import pytest
import sklearn
from sklearn import ensemble as en
from sklearn import linear_model as lm
from sklearn import model_selection as ms
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.metrics import make_scorer
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import polars_nonprob as pn
from polars_nonprob.models.learners.training import Trainer

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
X = np.random.default_rng(0).uniform(0.5, 2, (120, 2))
Y = np.arange(120) % 2.0
# A row's weight is its first column, so a spy can tell whether it got the right ones.
W = X[:, 0].copy()
SEEN = []


@pytest.fixture(autouse=True)
def forget():
    SEEN.clear()


def note(what, x, weight):
    if weight is None:
        SEEN.append((what, False))
    else:
        SEEN.append((what, np.isin(weight, W).all() if x is None else (weight == x[:, 0]).all()))


class Spy(BaseEstimator):
    def __init__(self, name="fit", knob=0):
        self.name, self.knob = name, knob

    def fit(self, X, y=None, sample_weight=None):
        note(self.name, None if self.name == "final" else X, sample_weight)
        self.classes_ = np.array([0, 1])
        return self


class Regressor(RegressorMixin, Spy):
    def predict(self, X):
        return X[:, -1]


class Scoring(Regressor):
    def score(self, X, y, sample_weight=None):
        note("score", X, sample_weight)
        return 0.0


class Classifier(ClassifierMixin, Spy):
    def predict(self, X):
        return (X[:, -1] > 1) * 1

    def predict_proba(self, X):
        return np.column_stack([1 - X[:, -1] / 3, X[:, -1] / 3])


class Step(TransformerMixin, Spy):
    def transform(self, X):
        return X


def metric(y, predicted, sample_weight=None):
    note("score", None, sample_weight)
    return 0.0


def function(estimator, x, y, sample_weight=None):
    note("score", x, sample_weight)
    return 0.0


def search(estimator, grid=None, **options):
    return ms.GridSearchCV(estimator, grid or {}, cv=2, error_score="raise", **options)


def requesting(part, method, request):
    with sklearn.config_context(enable_metadata_routing=True):
        return getattr(part, f"set_{method}_request")(sample_weight=request)


def train(estimator, weight=W):
    return Trainer(estimator, 0).train(X, Y, weight)


SCORER = make_scorer(metric)
PIPE = make_pipeline(Step("step"), Regressor())
PAIR = [("a", Classifier()), ("b", make_pipeline(Step("step"), Classifier()))]
COMPOSITES = {
    "nested pipelines": (make_pipeline(make_pipeline(Step("outer")), PIPE), "outer step fit"),
    "columns": (
        make_pipeline(ColumnTransformer([("a", Step("step"), [0, 1])]), Regressor()),
        "step fit",
    ),
    "search": (search(PIPE, scoring=SCORER), "step fit score"),
    "own score": (search(make_pipeline(Step("step"), Scoring())), "step fit score"),
    "function": (search(Regressor(), scoring=function), "fit score"),
    "two scores": (search(Regressor(), scoring={"a": SCORER, "b": "r2"}, refit="b"), "fit score"),
    "search of a search": (search(search(Regressor(), scoring=SCORER)), "fit score"),
    "candidates": (
        search(Pipeline([("m", Regressor())]), {"m": [Regressor("one"), PIPE]}),
        "one step fit",
    ),
    "random search": (
        ms.RandomizedSearchCV(Regressor(), {"knob": [0, 1]}, n_iter=2, scoring=SCORER),
        "fit score",
    ),
    "logistic": (make_pipeline(lm.LogisticRegressionCV(Cs=2, cv=2, scoring=SCORER)), "score"),
    "ridge": (lm.RidgeCV(scoring=SCORER), "score"),
    "ridge with folds": (make_pipeline(lm.RidgeCV(cv=2, scoring=SCORER)), "score"),
    "early stopping": (
        make_pipeline(
            en.HistGradientBoostingRegressor(max_iter=2, early_stopping=True, scoring=SCORER)
        ),
        "score",
    ),
    "voting": (search(en.VotingClassifier(PAIR, voting="soft"), scoring=SCORER), "step fit score"),
    "stacking": (en.StackingClassifier(PAIR, Classifier("final"), cv=2), "step fit final"),
    "stacking of searches": (
        en.StackingRegressor(
            [("a", search(PIPE, scoring=SCORER))], make_pipeline(Regressor("final")), cv=2
        ),
        "step fit score final",
    ),
    "calibration": (make_pipeline(CalibratedClassifierCV(PAIR[1][1], cv=2)), "step fit"),
    "target": (search(TransformedTargetRegressor(PIPE), scoring=SCORER), "step fit score"),
    "alias": (make_pipeline(Step("step"), requesting(Regressor(), "fit", "w")), "step fit"),
}


@pytest.mark.parametrize("enabled", [False, True])
@pytest.mark.parametrize("name", COMPOSITES)
def test_weights_arrive(name, enabled):
    estimator, expected = COMPOSITES[name]
    pickle.dumps(estimator)
    before = pickle.dumps(estimator)
    with sklearn.config_context(enable_metadata_routing=enabled):
        predict = train(estimator)
        assert sklearn.get_config()["enable_metadata_routing"] is enabled
    assert set(SEEN) == {(what, True) for what in expected.split()}
    assert pickle.dumps(estimator) == before
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(predict))(X), predict(X))


@pytest.mark.parametrize(
    "estimator",
    [
        TransformedTargetRegressor(),
        make_pipeline(StandardScaler(), lm.LassoCV(cv=2)),
        make_pipeline(StandardScaler(), lm.RidgeCV()),
        en.StackingRegressor([("a", lm.Ridge())], cv=2),
        en.StackingClassifier([("a", lm.LogisticRegression())], cv=2),
        make_pipeline(CalibratedClassifierCV(cv=2)),
        en.BaggingRegressor(make_pipeline(StandardScaler(), KNeighborsRegressor(30))),
        make_pipeline(en.BaggingRegressor(make_pipeline(StandardScaler(), lm.Ridge()))),
        search(en.BaggingRegressor(max_samples=0.05)),
        en.AdaBoostRegressor(lm.Ridge(), n_estimators=1),
        search(make_pipeline(StandardScaler(), en.AdaBoostClassifier(n_estimators=1))),
    ],
    ids=lambda estimator: "".join(repr(estimator).split())[:50],
)
def test_weights_move_the_predictions(estimator):
    """Half the rows are 1, and they have nine tenths of the weight."""
    assert pickle.loads(pickle.dumps(train(estimator, 1 + 8 * Y)))(X).mean() > 0.75


def test_the_default_score_of_a_composite_is_weighted():
    """scikit-learn routes nothing to the `score` of a voting estimator."""
    voting = en.VotingRegressor([("a", DummyRegressor(strategy="constant", constant=0))])
    predict = train(search(voting, {"a__constant": [0.5, 0.9]}), 1 + 8 * Y)
    assert predict(X) == pytest.approx(0.9)


def test_requests_to_do_without_weights_are_kept():
    train(make_pipeline(requesting(Step("step"), "fit", False), Regressor()))
    assert set(SEEN) == {("step", False), ("fit", True)}
    for estimator in (
        search(Regressor(), scoring=requesting(make_scorer(metric), "score", False)),
        search(requesting(Scoring(), "score", False)),
        en.VotingRegressor(
            [("a", Regressor()), ("b", requesting(Regressor("score"), "fit", False))]
        ),
    ):
        SEEN.clear()
        with pytest.warns(pn.NonprobWarning, match="set to decline sample_weight"):
            train(estimator)
        assert set(SEEN) == {("score", False), ("fit", True)}


NEAR = KNeighborsRegressor()
REFUSED = [
    (make_pipeline(StandardScaler(), NEAR), "KNeighborsRegressor.fit takes no"),
    (search(NEAR), "KNeighborsRegressor.fit takes no"),
    (search(Pipeline([("m", Regressor())]), {"m": [NEAR]}), "KNeighborsRegressor.fit takes no"),
    (en.VotingRegressor([("a", Regressor()), ("b", NEAR)]), "KNeighborsRegressor.fit takes no"),
    (en.StackingRegressor([("a", Regressor())], NEAR), "KNeighborsRegressor.fit takes no"),
    (CalibratedClassifierCV(KNeighborsClassifier()), "KNeighborsClassifier.fit takes no"),
    (search(en.BaggingRegressor(NEAR)), "routes no sample_weight"),
    (en.BaggingRegressor(bootstrap=False), "bootstrap=True"),
    (en.BaggingRegressor(make_pipeline(Step(), requesting(Regressor(), "fit", False))), "decline"),
    (search(Regressor(), scoring=lambda model, x, y: 0.0), "scoring of GridSearchCV takes no"),
    (search(Regressor(), scoring=make_scorer(lambda y, p: 0.0)), "scoring of GridSearchCV takes"),
    (make_pipeline(StandardScaler(), requesting(Regressor(), "fit", False)), "set to decline"),
]


@pytest.mark.parametrize(("estimator", "message"), REFUSED)
def test_what_cannot_be_weighted_is_refused(estimator, message):
    with pytest.raises(pn.OptionError, match=message):
        train(estimator)
    assert np.isfinite(train(estimator, np.ones(120))(X)).all()


@pytest.mark.parametrize("cv", [[([0], [1])], ms.GroupKFold(2), ms.PredefinedSplit([0, 1])])
def test_folds_that_name_rows_are_refused(cv):
    with pytest.raises(pn.OptionError, match="row numbers or groups"):
        train(lm.LassoCV(cv=cv))


def test_splitters_and_candidates_are_seeded():
    grid = {"m": [en.ExtraTreesRegressor(2, max_depth=2)]}
    model = ms.GridSearchCV(Pipeline([("m", Regressor())]), grid, cv=ms.KFold(2, shuffle=True))
    first, second = (train(model).model.cv_results_["mean_test_score"] for _ in range(2))
    assert first == second


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (search(Classifier(), scoring="accuracy"), "scored by 'accuracy'"),
        (search(Classifier(), scoring=["roc_auc"], refit="roc_auc"), "scored by 'roc_auc'"),
        (lm.SGDClassifier("log_loss", early_stopping=True), "stops early by accuracy"),
        (make_pipeline(lm.LogisticRegression(class_weight="balanced")), "class_weight"),
    ],
)
def test_settings_that_spoil_probabilities_are_reported(estimator, message):
    with pytest.warns(pn.NonprobWarning, match=message):
        train(estimator)
    train(CalibratedClassifierCV(estimator, cv=2))


def test_a_step_that_works_in_place_leaves_the_rows_alone():
    rows = X.copy()
    train(make_pipeline(StandardScaler(copy=False), lm.Ridge()))(rows)
    np.testing.assert_array_equal(rows, X)
