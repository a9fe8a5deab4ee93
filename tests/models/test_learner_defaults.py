"""Learners whose parts are left at their defaults, and one whose chances are not calibrated."""

import pytest
from sklearn import ensemble, linear_model
from sklearn.calibration import CalibratedClassifierCV

import polars_nonprob as pn
from tests.support import assert_same, make_world

RIDGE, LOGISTIC = [("a", linear_model.Ridge())], [("a", linear_model.LogisticRegression())]


@pytest.mark.parametrize(
    ("kind", "arguments", "default"),
    [
        (ensemble.StackingRegressor, [RIDGE], linear_model.RidgeCV()),
        (ensemble.StackingClassifier, [LOGISTIC], linear_model.LogisticRegression()),
        (linear_model.RANSACRegressor, [], linear_model.LinearRegression()),
    ],
)
def test_a_default_part_is_the_same_as_a_given_one(world, kind, arguments, default):
    target = "binary" if kind is ensemble.StackingClassifier else "y"
    options = {"outcome": "x + g", "reference": world.survey, "variance": pn.Bootstrap(2)}
    left, right = (
        pn.mass_impute(world.sample, target, model=pn.Learner(model, folds=2), **options).mean()
        for model in (kind(*arguments), kind(*arguments, default))
    )
    assert_same(left, right)


def test_weights_that_do_not_balance_get_a_warning_whose_remedy_works():
    world = make_world(size=40_000, survey_size=3000)
    boosted = ensemble.AdaBoostClassifier(n_estimators=10)
    fit = pn.ipw(world.sample, "y", selection="x + g", reference=world.survey, variance=None)
    with pytest.warns(pn.NonprobWarning, match="'x' is still.*CalibratedClassifierCV"):
        fit.update(learner=pn.Learner(boosted, folds=2)).mean()
    found = fit.update(learner=pn.Learner(CalibratedClassifierCV(boosted, cv=2), folds=2)).mean()
    assert found["estimate"].item() == pytest.approx(fit.mean()["estimate"].item(), abs=0.08)
