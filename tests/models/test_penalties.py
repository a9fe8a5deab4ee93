import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.models.folds import FoldKeys, reference_folds
from tests.methods.test_dense import FAMILIES, selection_terms
from tests.support import TERMS, World, assert_same, dense

NOISE = [f"n{j}" for j in range(4)]
NAMES = ["Intercept", "x", "g[b]", "g[c]", "flag", *NOISE]
ALL = [TERMS, *NOISE]


@pytest.fixture(scope="module")
def noisy(world):
    rng = np.random.default_rng(3)
    frames = (world.population, world.sample, world.rows)
    return World(
        *(f.hstack(pl.DataFrame(5 + 3 * rng.normal(size=(f.height, 4)), NOISE)) for f in frames)
    )


def matrix(frame):
    return np.c_[dense(frame), frame.select(NOISE).to_numpy()]


def solutions(fit, model, names=NAMES):
    rows = fit.path(coefficients=True).filter(model=model)
    for (strength,), own in rows.group_by("strength", maintain_order=True):
        known = dict(own.select("term", "estimate").rows())
        yield strength, np.array([known.get(name, 0.0) for name in names])


def slope(kind, size, strength):
    if kind == "mcp":
        return np.maximum(strength - size / 3, 0)
    return (
        np.minimum(strength, np.maximum(3.7 * strength - size, 0) / 2.7)
        if kind == "scad"
        else strength + 0 * size
    )


def assert_stationary(gradient, theta, x, kind, strength, ridge=0.0):
    """`gradient` is that of the mean log-likelihood, and column 0 the intercept."""
    sd = x.std(axis=0)[1:]
    scaled = theta[1:] * sd
    pull = (gradient[1:] - gradient[0] * x.mean(axis=0)[1:]) / sd - strength * ridge * scaled
    limit = slope(kind, np.abs(scaled), strength * (1 - ridge))
    excess = np.where(scaled != 0, np.abs(pull - np.sign(scaled) * limit), np.abs(pull) - limit)
    assert max(excess.max(), abs(gradient[0])) < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("kind", "ridge"), [("lasso", 0), ("lasso", 0.4), ("scad", 0), ("mcp", 0), ("mcp", 0.2)]
)
def test_outcome_paths_are_optimal(noisy, family, kind, ridge):
    target, mean, _ = FAMILIES[family]
    sample = noisy.sample.with_columns(k=1 + pl.int_range(pl.len()) % 3)
    penalty = pn.Penalty(kind, ridge=ridge, path_length=30, folds=3)
    fit = pn.mass_impute(
        sample,
        target,
        outcome=ALL,
        family=family,
        penalty=penalty,
        reference=noisy.survey,
        case_weights="k",
    )
    rows = np.repeat(np.arange(sample.height), sample["k"])
    x, y, found = (
        matrix(sample)[rows],
        sample[target].to_numpy()[rows],
        list(solutions(fit, "outcome")),
    )
    assert len(found) == 30
    assert [np.count_nonzero(found[k][1]) for k in (0, 1)] == [1, 2]
    for strength, theta in found:
        assert_stationary(x.T @ (y - mean(x @ theta)) / len(y), theta, x, kind, strength, ridge)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize(
    ("method", "kind"), [("mle", "scad"), ("mle", "lasso"), ("gee", "mcp"), ("calibrated", "scad")]
)
def test_selection_paths_are_optimal(noisy, method, link, kind):
    penalty = pn.Penalty(kind, path_length=20, folds=3)
    fit = pn.ipw(
        noisy.sample,
        selection=ALL,
        method=method,
        link=link,
        penalty=penalty,
        reference=noisy.survey,
    )
    a, b, d = matrix(noisy.sample), matrix(noisy.rows), noisy.rows["d"].to_numpy()
    found = list(solutions(fit, "selection"))
    assert len(found) == 20
    for strength, theta in found:
        of_a, of_b = selection_terms(a, b, theta, method, link)
        gradient = (of_a.sum(axis=0) + d @ of_b) / (d.sum() if method == "calibrated" else len(a))
        assert_stationary(gradient, theta, a, kind, strength)


def test_fixed_strengths_agree_with_glmnet(noisy, r):
    cases = [("gaussian", 0), ("binomial", 0), ("binomial", 0.5), ("poisson", 0.2)]
    calls = [
        f'as.numeric(coef(glmnet(x, s${FAMILIES[family][0]}, "{family}", '
        f"alpha = {1 - ridge}, lambda = 0.02, thresh = 1e-18)))"
        for family, ridge in cases
    ]
    code = f"library(glmnet); x <- model.matrix(~ {' + '.join(ALL)}, s)[, -1]; "
    code += f"list({', '.join(calls)})"
    for (family, ridge), expected in zip(
        cases, r(code, s=noisy.sample).reshape(4, -1), strict=True
    ):
        penalty = pn.Penalty("lasso", strength=0.02, ridge=ridge, refit=False)
        options = {"family": family, "penalty": penalty, "variance": None}
        found = pn.mass_impute(
            noisy.sample, FAMILIES[family][0], outcome=ALL, reference=noisy.survey, **options
        ).coefficients()
        assert found["term"].to_list() == [
            name for name, value in zip(NAMES, expected, strict=True) if value
        ]
        np.testing.assert_allclose(found["estimate"], expected[expected != 0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:The weights are extreme")
@pytest.mark.parametrize(("family", "target"), [("gaussian", "y"), ("binomial", "employed")])
def test_more_columns_than_rows(family, target):
    data = pn.datasets.simulate(noise=300, sample_size=200, population_size=3000)
    names = [f"x{j + 1}" for j in range(303)]
    penalty = pn.Penalty("mcp" if family == "gaussian" else "lasso", path_length=15, folds=4)
    fit = pn.mass_impute(
        data.sample, target, outcome=names, family=family, penalty=penalty, reference=data.survey
    )
    assert "x1" in fit.coefficients()["term"]
    x, y = (
        np.c_[np.ones(data.sample.height), data.sample.select(names)],
        data.sample[target].to_numpy(),
    )
    for strength, theta in solutions(fit, "outcome", ["Intercept", *names]):
        assert_stationary(
            x.T @ (y - FAMILIES[family][1](x @ theta)) / len(y), theta, x, penalty.kind, strength
        )
    weighted = pn.ipw(data.sample, target, selection=names, penalty=penalty, reference=data.survey)
    assert "x1" in weighted.coefficients()["term"]


def imputation(world, penalty, **options):
    return pn.mass_impute(
        world.sample, "y", outcome=ALL, penalty=penalty, **{"reference": world.survey} | options
    )


def test_groups_enter_whole_and_are_optimal(noisy):
    fit = imputation(noisy, pn.Penalty("lasso", grouped=True, keep=["n0"], path_length=30))
    x, y = matrix(noisy.sample), noisy.sample["y"].to_numpy()
    covariance, entered = np.cov(x[:, 2:4].T, ddof=0), set()
    for strength, theta in solutions(fit, "outcome"):
        gradient = x.T @ (y - x @ theta) / len(y)
        pull = np.sqrt(gradient[2:4] @ np.linalg.solve(covariance, gradient[2:4]) / 2)
        entered.add(np.count_nonzero(theta[2:4]))
        assert pull == pytest.approx(strength, abs=1e-7) if theta[2] else pull < strength
        assert theta[5] != 0 == pytest.approx(gradient[5], abs=1e-8)
    assert entered == {0, 2}


def test_the_fit_is_the_refit_on_the_chosen_columns(noisy):
    fit = imputation(noisy, pn.Penalty(rule="1se"))
    assert fit.coefficients()["term"].to_list() == NAMES[:5]
    assert_same(fit.mean(), fit.update(penalty=None, outcome=TERMS).mean())
    path = fit.path()
    best, chosen = path.sort("loss").row(0, named=True), path.filter("chosen").row(0, named=True)
    assert (
        chosen["strength"]
        == path.filter(pl.col("loss") <= best["loss"] + best["se"])["strength"].max()
    )
    assert (chosen["terms"], fit.summary()["outcome_strength"].item()) == (4, chosen["strength"])
    assert path["loss"][0] == pytest.approx(noisy.sample["y"].var(), rel=0.02)
    assert best["loss"] == pytest.approx(1.09, rel=0.1)
    assert fit.update().path().equals(path)
    assert not fit.update(seed=1).path().equals(path)


@pytest.mark.parametrize("reference", ["survey", "population", "totals"])
def test_ipw_keeps_what_predicts_the_target(noisy, reference):
    totals = noisy.totals.margins() | noisy.population.select(NOISE).sum().row(0, named=True)
    known = {
        "survey": noisy.survey,
        "population": pn.Population(noisy.population),
        "totals": pn.Totals(totals, size=6000),
    }
    fit = pn.ipw(
        noisy.sample,
        "y",
        selection=[*ALL, "z"],
        penalty=pn.Penalty(rule="1se"),
        reference=known[reference],
    )
    alone = fit.update(penalty=pn.Penalty(rule="1se", keep_predictors=False))
    chosen = fit.path(coefficients=True).filter("chosen")
    assert set(fit.coefficients()["term"]) == set(chosen["term"]) >= {"x", "z"}
    assert (
        set(alone.coefficients()["term"]) == set(chosen.filter(model="selection")["term"]) > {"x"}
    )
    # With totals, the selection model's own choice already holds every predictor.
    assert (alone.coefficients().height < fit.coefficients().height) == (reference != "totals")


def test_each_model_has_its_own_penalty_or_the_union(noisy):
    terms, strict = [*ALL, "z"], pn.Penalty(rule="1se")
    fit = pn.doubly_robust(
        noisy.sample, "y", selection=terms, outcome=terms, penalty=strict, reference=noisy.survey
    )

    def kept(fit, model):
        return fit.coefficients().filter(model=model)["term"].to_list()

    assert "z" in set(kept(fit, "outcome")) - set(kept(fit, "selection"))
    assert len(kept(fit.update(penalty={"outcome": strict}), "selection")) == 10
    assert set(fit.coefficients()["term"]) == {"Intercept", "x", "g[c]", "flag", "z"}
    union = ["x", pl.col("g") == "c", "flag", "z"]
    plain = fit.update(penalty=None, selection=union, outcome=union)
    for option in ("combine", "minimize_bias"):
        assert_same(
            fit.update(**{option: True}).mean(), plain.update(**{option: True}).mean(), 1e-7
        )


@pytest.mark.filterwarnings("ignore:The matching bias")
@pytest.mark.parametrize("model", [pn.NN(), pn.PMM()])
def test_matching_uses_the_chosen_columns(noisy, model):
    fit = imputation(noisy, pn.Penalty(rule="1se"), model=model)
    assert_same(fit.mean(), fit.update(penalty=None, outcome=TERMS).mean())
    assert fit.path()["chosen"].sum() == 1


def test_the_bootstrap_can_select_again(noisy):
    fixed, again = (
        imputation(
            noisy,
            pn.Penalty("lasso", path_length=10, folds=3, reselect=flag),
            variance=pn.Bootstrap(20),
        )
        for flag in (False, True)
    )
    assert again.mean()["estimate"].equals(fixed.mean()["estimate"])
    assert (
        1e-6 < (again.replicates()["estimate"] - fixed.replicates()["estimate"]).abs().max() < 0.05
    )
    assert again.coefficients()["se"].null_count() == 0


def test_folds_keep_clusters_whole_and_share_strata(noisy):
    solved = imputation(noisy, None)._analysis.run(lambda solved: solved)
    table, design = solved.solver.tables.reference, solved.data.base.design
    keys = FoldKeys(solved.solver, solved.data.layout(solved.estimator.terms), None)
    fold = reference_folds(table, design, keys, 5).weights.argmax(axis=0)[design.cell]
    rows = noisy.rows.with_columns(fold=fold).unique(["stratum", "psu", "fold"])
    assert rows.height == 60
    assert set(rows.group_by("stratum", "fold").len()["len"]) == {3}


def test_vacancies(vacancies):
    v = vacancies
    options = {"outcome": v.terms, "family": "binomial", "penalty": "scad", "reference": v.survey}
    imputed = pn.mass_impute(v.sample, v.target, **options)
    robust = pn.doubly_robust(v.sample, v.target, selection=v.terms, minimize_bias=True, **options)
    found = [fit.mean()["estimate"].item() for fit in (imputed, robust)]
    assert found == pytest.approx([0.7028, 0.7037], abs=0.003)


def test_refusals(noisy):
    calls = {
        "Did you mean 'scad'": lambda: imputation(noisy, "SCAD"),
        "concavity=3 does not apply": lambda: pn.Penalty("lasso", concavity=3),
        "folds=5 does not apply": lambda: pn.Penalty(strength=0.1, folds=5),
        "reselect": lambda: imputation(noisy, pn.Penalty(reselect=True)),
        "variance=None": lambda: imputation(noisy, pn.Penalty(refit=False)),
        "keep_predictors": lambda: imputation(noisy, pn.Penalty(keep_predictors=True)),
        "no term or column 'm0'": lambda: imputation(noisy, pn.Penalty(keep="m0")).mean(),
        "needs a fit .* with a penalty": lambda: imputation(noisy, None).path(),
        "folds=70 is too many": lambda: pn.ipw(
            noisy.sample, selection="x", penalty=pn.Penalty(folds=70), reference=noisy.survey
        ).path(),
    }
    for message, call in calls.items():
        with pytest.raises(pn.NonprobError, match=message):
            call()
