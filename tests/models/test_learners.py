import pickle

import numpy as np
import polars as pl
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, LogisticRegressionCV, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import polars_nonprob as pn
from polars_nonprob.models.learners import cross_fitting as learners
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


@pytest.mark.filterwarnings("ignore:Under the learner's weights")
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
        "doubly_robust, which has an analytic": lambda: pn.ipw(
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


@pytest.fixture(scope="module")
def data():
    return pn.datasets.simulate(population_size=60_000, sample_size=3000, survey_size=2000)


def weighted_mean(data, learner, **options):
    given = {"selection": "x1 + x2", "reference": data.survey, "variance": None} | options
    return pn.ipw(data.sample, "y", learner=learner, **given).mean()["estimate"].item()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_learner_with_folds_of_its_own(data):
    tuned = LogisticRegressionCV(Cs=5, scoring="neg_log_loss")
    assert abs(weighted_mean(data, tuned) - weighted_mean(data, LogisticRegression())) < 0.05


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "learner",
    [
        LogisticRegressionCV(Cs=[1e-4, 1], cv=3),
        GridSearchCV(LogisticRegression(), {"C": [1e-4, 1]}, cv=KFold(3)),
        HistGradientBoostingClassifier(learning_rate=0.3, max_depth=2, early_stopping=True),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_tuned_learners_remove_the_bias(data, learner):
    bias = data.sample["y"].mean() - data.truth()
    assert abs(weighted_mean(data, pn.Learner(learner, folds=2)) - data.truth()) < 0.25 * bias


SEEN = []


class Watching:
    def fit(self, X, y, sample_weight=None):
        SEEN.append(
            np.column_stack([X, y, np.ones(len(y)) if sample_weight is None else sample_weight])
        )
        return super().fit(X, y, sample_weight=sample_weight)


class WatchedClassifier(Watching, LogisticRegression):
    pass


class WatchedRegressor(Watching, LinearRegression):
    pass


def seen(sample, reference, terms, **options):
    """The columns, target and weights of each copy's rows: the classifiers', then the others'."""
    SEEN.clear()
    models = {"learner": WatchedClassifier(), "model": WatchedRegressor()}
    pn.doubly_robust(
        sample, "y", selection=terms, outcome=terms, reference=reference, **models | options
    ).mean()
    return sorted(SEEN, key=lambda rows: np.unique(rows[:, -2]).size > 2)


@pytest.mark.parametrize("terms", ["x + g", "g"])
def test_rows_come_in_one_random_order(world, terms):
    first = seen(world.sample.sort("y"), pn.Survey(world.rows.sort("x"), weights="d"), terms)
    second = seen(world.sample.sort("g"), pn.Survey(world.rows.reverse(), weights="d"), terms)
    assert len(first) == 10
    for rows, again in zip(first, second, strict=True):
        np.testing.assert_allclose(rows, again, atol=1e-9)
        for column in rows.T[rows.std(axis=0) > 1e-9]:
            for other in (np.arange(len(rows)), np.roll(column, 1)):
                assert abs(np.corrcoef(column, other)[0, 1]) < 4.5 / np.sqrt(len(rows))


def test_copies_of_a_row_are_not_predicted_from_each_other(world):
    """A search that was scored on copies of its rows would choose the tree that memorises."""
    sample = world.sample.with_columns(w=5)
    search = GridSearchCV(
        DecisionTreeRegressor(), {"max_depth": [3, None]}, cv=KFold(3, shuffle=True)
    )
    options = {"outcome": "x", "reference": world.survey, "variance": None}

    def error(frame, model, **more):
        fit = pn.mass_impute(frame, "y", model=model, **options | more)
        return (fit.predict(world.sample, name="m")["m"] - world.sample["y"]).std()

    # The second takes no weights, and gets the copies themselves.
    for single, copied in [(search, search), (KNeighborsRegressor(2), KNeighborsRegressor(10))]:
        expected = error(sample, single)
        assert error(sample, copied, case_weights="w") == pytest.approx(expected, rel=0.03)
        assert error(pl.concat([sample] * 5), copied) == pytest.approx(expected, rel=0.03)


def test_a_table_of_cells_is_in_each_of_the_learners_folds(world):
    cells = world.rows.group_by("g").agg(n=pl.col("d").sum() * 1000)
    reference = pn.Population(cells, count="n")
    for rows in seen(world.sample, reference, "g")[:5]:
        assert rows[:, -1].max() < 2
        for part in np.array_split(rows, 5):
            assert (part[part[:, -2] == 0, :-2].max(axis=0) > 0.5).all()
    options = {"selection": "g", "reference": reference, "variance": None}
    search = GridSearchCV(LogisticRegression(), {"C": [1e-4, 100]})
    np.testing.assert_allclose(
        pn.ipw(world.sample, learner=search, **options).weights()["weight"],
        pn.ipw(world.sample, **options).weights()["weight"],
        rtol=0.25,
    )


def test_what_a_learner_leaves_can_be_pickled(world, monkeypatch):
    left, cross_fitted = [], learners._cross_fitted

    def keeping(fitter, *arguments):
        left.append((fitter, cross_fitted(fitter, *arguments)))
        return left[-1][1]

    monkeypatch.setattr(learners, "_cross_fitted", keeping)
    search = GridSearchCV(make_pipeline(StandardScaler(), LogisticRegression()), {}, cv=2)
    robust(world, learner=search, model=Ridge()).mean()
    assert len(left) == 2
    for fitter, curve in left:
        again, _ = pickle.loads(pickle.dumps((curve, fitter._memo)))
        x = np.ones((1, curve.others.features.layout.width - 1))
        assert again.others.copies[0][0](x) == curve.others.copies[0][0](x)
