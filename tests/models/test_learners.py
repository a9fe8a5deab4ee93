import numpy as np
import polars as pl
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import polars_nonprob as pn
from tests.support import TERMS, assert_same, design_variance, triple


def robust(world, **options):
    return pn.doubly_robust(
        world.sample,
        "y",
        **{"selection": TERMS, "outcome": TERMS, "reference": world.survey} | options,
    )


def test_odds_become_propensities(world):
    """In a saturated model π is n/N in each level, not n/(n + N)."""
    sample = pl.concat([world.sample] * 5)
    options = {"selection": "g", "reference": world.survey, "variance": None}
    expected = pn.ipw(sample, **options).weights()["propensity"]
    assert expected.max() > 0.5
    for learner in (
        DecisionTreeClassifier(min_samples_leaf=20),
        make_pipeline(StandardScaler(), LogisticRegression(C=1e6)),
    ):
        np.testing.assert_allclose(
            pn.ipw(sample, learner=learner, **options).weights()["propensity"], expected, rtol=0.01
        )


def test_no_row_is_predicted_from_itself(world):
    fit = robust(world, model=KNeighborsRegressor(1), learner=DummyClassifier())
    # A model that had seen the rows would leave no residual, and so no variance from the sample.
    assert fit.mean()["se_sample"].item() > 0.04


def test_the_variance_is_the_doubly_robust_one(world):
    fit = robust(
        world, model=pn.Learner(LinearRegression(), folds=20), learner=LogisticRegression(C=1e6)
    )
    imputed, d = fit.imputed()["y"].to_numpy(), world.rows["d"].to_numpy()
    rows = fit.weights()
    weight, residual = (
        rows["weight"].to_numpy(),
        (rows["y"] - fit.predict(world.sample, name="m")["m"]).to_numpy(),
    )
    of_sample = np.sum((weight**2 - weight) * residual**2) / weight.sum() ** 2
    of_survey = design_variance(world.rows, (imputed - np.average(imputed, weights=d)) / d.sum())
    assert triple(fit.mean())[1:] == pytest.approx(np.sqrt([of_sample, of_survey]), rel=0.02)
    assert triple(fit.mean()) == pytest.approx(triple(robust(world).mean()), rel=0.1)
    resampled = fit.update(model=LinearRegression(), variance=pn.Bootstrap(25)).mean(by="flag")
    assert resampled["se"].to_list() == pytest.approx(fit.mean(by="flag")["se"].to_list(), rel=0.4)


def test_a_learner_that_shrinks_is_reported(world):
    """Ridge shrinks a slope by S/(S + alpha), where S is the training rows' sum of squares."""
    squares = 0.8 * world.sample.height * world.sample["x"].var()
    fit = robust(world, outcome="x", model=Ridge(squares))
    with pytest.warns(pn.NonprobWarning, match=r"underfits 'y'.*only (49|50|51)%"):
        fit.mean()
    fit.update(model=Ridge(squares / 100)).mean()


def test_a_seed_fixes_the_fit_in_any_row_order(world):
    forest = RandomForestRegressor(3, min_samples_leaf=20)
    fit = robust(world, model=forest)
    assert_same(fit.update(frame=world.sample.reverse()).mean(), fit.mean())
    assert not fit.update(seed=1).mean().equals(fit.mean())
    assert forest.random_state is None


def test_a_classifier_imputes_probabilities(world):
    options = {"outcome": TERMS, "family": "binomial", "reference": world.survey, "variance": None}
    glm = pn.mass_impute(world.sample, "binary", **options)
    np.testing.assert_allclose(
        glm.update(model=LogisticRegression(C=1e6)).imputed()["binary"],
        glm.imputed()["binary"],
        atol=0.01,
    )


def test_refusals(world):
    tree = DecisionTreeClassifier()
    calls = {
        "Only doubly_robust": lambda: pn.ipw(
            world.sample, selection="x", learner=tree, reference=world.survey
        ),
        "not valid for mass_impute": lambda: pn.mass_impute(
            world.sample, "y", outcome="x", model=LinearRegression(), reference=world.survey
        ),
        "must be a classifier": lambda: robust(world, learner=LinearRegression()),
        "is not a model": lambda: robust(world, model="nn"),
        "link='probit'": lambda: robust(world, learner=tree, link="probit"),
        "penalty='scad'": lambda: robust(world, learner=tree, penalty="scad"),
        "Totals": lambda: robust(world, learner=tree, reference=world.totals),
        "probability of 0": lambda: robust(world, learner=tree).mean(),
        "takes no sample_weight": lambda: robust(world, learner=KNeighborsClassifier()).mean(),
        "must be 0 or 1": lambda: robust(world, model=tree).mean(),
    }
    for message, call in calls.items():
        with pytest.raises(pn.NonprobError, match=message):
            call()
