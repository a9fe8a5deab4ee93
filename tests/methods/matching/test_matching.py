import warnings

import numpy as np
import polars as pl
import pytest
from scipy.spatial.distance import cdist

import polars_nonprob as pn
from polars_nonprob.methods.matching import indexes
from tests.support import TERMS, assert_same, dense, design_variance, triple

pytestmark = pytest.mark.filterwarnings("ignore:The matching bias")

REFERENCE = [
    (pn.NN(1), 0.7052032341),
    (pn.NN(5), 0.7037101582),
    (pn.PMM(1), 0.7076288314),
    (pn.PMM(5), 0.7078012194),
    (pn.PMM(match="observed"), 0.8557740505),
]


@pytest.mark.parametrize(("model", "expected"), REFERENCE)
def test_reference_values_in_any_row_order(vacancies, model, expected):
    v, family = vacancies, "gaussian" if isinstance(model, pn.NN) else "binomial"
    for sample in (
        v.sample,
        v.sample.sort(v.target),
        v.sample.sample(fraction=1, shuffle=True, seed=1),
    ):
        fit = pn.mass_impute(
            sample, v.target, outcome=v.terms, reference=v.survey, model=model, family=family
        )
        assert fit.mean()["estimate"].item() == pytest.approx(expected, abs=1e-9)


def impute(world, model, terms=TERMS, target="y", **options):
    return pn.mass_impute(
        world.sample, target, outcome=terms, model=model, **{"reference": world.survey} | options
    )


def dense_shares(distance, k):
    limit = np.sort(distance, axis=1)[:, k - 1 : k]
    tied = np.isclose(distance, limit, rtol=1e-9, atol=1e-12)
    closer = (distance < limit) & ~tied
    return (closer + tied * (k - closer.sum(1, keepdims=True)) / tied.sum(1, keepdims=True)) / k


def points(world, model):
    a, b, y = dense(world.sample), dense(world.rows), world.sample["y"].to_numpy()
    if isinstance(model, pn.NN):
        return a, b
    beta = np.linalg.lstsq(a, y, rcond=None)[0]
    return (a @ beta)[:, None], (b @ beta)[:, None]


@pytest.fixture(scope="module")
def coarse(world):
    """Covariates with many ties, and some points with one donor."""
    rounded = (pl.col("x") * 5).round() / 10
    return type(world)(
        world.population, world.sample.with_columns(rounded), world.rows.with_columns(rounded)
    )


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize(("kind", "k"), [(pn.NN, 1), (pn.NN, 4), (pn.PMM, 3)])
@pytest.mark.parametrize("tied", [False, True])
def test_estimate_weights_and_variance_agree_with_dense_formulas(
    world, coarse, tied, kind, k, corrected
):
    world, model = coarse if tied else world, kind(k, bias_correction=corrected)
    (donors, queries), y = points(world, model), world.sample["y"].to_numpy()
    a, b, shares = dense(world.sample), dense(world.rows), dense_shares(cdist(queries, donors), k)
    if corrected:
        hat = np.linalg.pinv(a)
        noise, smoother = (y - a @ hat @ y) ** 2, shares + (b - shares @ a) @ hat
    else:
        others = dense_shares(cdist(donors, donors) + np.diag(np.full(y.size, np.inf)), 1)
        noise, smoother = (others * (y[:, None] - y) ** 2).sum(axis=1) / 2, shares
    fit, d, imputed = impute(world, model), world.rows["d"].to_numpy(), smoother @ y
    np.testing.assert_allclose(fit.imputed()["y"], imputed)
    np.testing.assert_allclose(fit.weights()["weight"], d @ smoother, atol=1e-9)
    for inside, found in (
        (d > 0, fit.mean()),
        ((world.rows["area"] == "east").to_numpy(), fit.mean(by="area")),
    ):
        c = inside * d / d[inside].sum()
        mean = c @ imputed
        donor_term = ((c @ smoother) ** 2 - c**2 @ shares**2) @ noise
        if kind is pn.PMM and not corrected:
            # The matches move with the regression, in which each row has the leverage h.
            h, residual = c @ (b - shares @ a) @ np.linalg.pinv(a), y - a @ np.linalg.pinv(a) @ y
            donor_term += 2 * (c @ shares * h) @ noise + h**2 @ residual**2
        design = design_variance(world.rows, c / d * (imputed - mean))
        assert triple(found) == pytest.approx(
            (mean, np.sqrt(donor_term), np.sqrt(design)), rel=1e-7
        )


@pytest.mark.parametrize("distance", ["standardized", "mahalanobis", "gower"])
def test_distances(world, distance):
    a, b = dense(world.sample)[:, 1:], dense(world.rows)[:, 1:]
    if distance == "gower":
        unequal = lambda name: world.rows[name].to_numpy()[:, None] != world.sample[name].to_numpy()  # noqa: E731
        gaps = cdist(b[:, :1], a[:, :1]) / np.ptp(np.r_[a[:, 0], b[:, 0]])
        expected = (gaps + unequal("g") + unequal("flag")) / 3
    elif distance == "standardized":
        expected = cdist(b, a, "seuclidean", V=a.var(axis=0))
    else:
        expected = cdist(b, a, "mahalanobis", VI=np.linalg.inv(np.cov(a.T, ddof=0)))
    found = impute(world, pn.NN(2, distance=distance)).matches()
    np.testing.assert_allclose(
        found["distance"], np.sort(expected, axis=1)[:, :2].ravel(), atol=1e-12
    )


def test_brute_force_agrees_with_the_tree(coarse, monkeypatch):
    for distance in ("euclidean", "gower"):
        tree = impute(coarse, pn.NN(3, distance=distance))
        expected, search = tree.mean(), tree.summary()["search"].item()
        with monkeypatch.context() as patch:
            patch.setattr(indexes, "_TREE_DIMENSIONS", 1)
            brute = tree.update()
            assert_same(brute.mean(), expected)
            assert (search, brute.summary()["search"].item()) == ("tree", "brute force")


def test_approximate_search_reports_its_recall(world):
    exact = impute(world, pn.NN(), "x + z + g")
    approximate = exact.update(model=pn.NN(search="approximate"))
    assert approximate.summary()["search"].item() == "approximate"
    same = approximate.matches().join(exact.matches(), on=["reference_row", "donor_row"]).height
    assert approximate.summary()["recall"].item() == pytest.approx(
        same / (5 * world.rows.height), abs=0.02
    )
    assert approximate.mean()["estimate"].item() == pytest.approx(
        exact.mean()["estimate"].item(), abs=0.01
    )
    assert indexes.graph_is_faster(10**6, 10**6, 50) > indexes.graph_is_faster(10**5, 10**4, 50)


@pytest.mark.filterwarnings("ignore:The approximate search finds only")
def test_approximate_search_does_not_depend_on_the_order_of_rows():
    rng = np.random.default_rng(0)
    # Binary columns tie, and in so many others the search misses some neighbours.
    rows = pl.DataFrame(np.hstack([rng.integers(2, size=(5000, 4)), rng.normal(size=(5000, 40))]))
    sample = rows.head(4000).with_columns(y=rng.normal(size=4000))
    survey = rows.tail(1000).with_columns(d=rng.uniform(5, 15, 1000))
    options = {"outcome": rows.columns, "model": pn.NN(search="approximate")}
    fit = pn.mass_impute(sample, "y", reference=pn.Survey(survey, weights="d"), **options)
    assert fit.summary()["recall"].item() < 1
    other = fit.update(frame=sample.reverse(), reference=pn.Survey(survey.reverse(), weights="d"))
    assert_same(other.mean(), fit.mean())


def test_approximate_search_finds_more_donors_than_its_graph_reaches():
    rng = np.random.default_rng(0)
    # Forty points in each of a hundred clusters, which no edge of the graph joins.
    points = rng.normal(size=(4000, 3)) + 1000 * np.repeat(rng.normal(size=(100, 3)), 40, axis=0)
    _, found = indexes.Graph(points, 2, 0).query(points[::7] + 0.1, 200)
    assert all(np.unique(row).size == 200 for row in found)


def test_new_rows_get_the_mean_of_donors_that_are_tied_at_random(world):
    averaged = impute(world, pn.NN(), "g + flag")
    drawn = averaged.update(model=pn.NN(ties="random"))
    assert_same(drawn.predict(world.rows), averaged.predict(world.rows))


def test_columns_that_the_fit_did_not_read(world):
    top, bottom = pl.col("y"), (pl.col("count") + 1).alias("more")
    for options in ({}, {"variance": pn.Bootstrap(3)}):
        fit = impute(world, pn.PMM("min_variance", k_grid=[1, 6]), TERMS).update(**options)
        means = fit.update(target=[top, bottom]).mean(by="area")["estimate"].to_numpy()
        found = fit.ratio(top, bottom, by="area")
        np.testing.assert_allclose(found["estimate"], means[::2] / means[1::2])
        assert (found["se"] > 0).all()
        assert fit.proportion("party")["estimate"].sum() == pytest.approx(1)
    with pytest.raises(pn.InputError, match="'more' must be a target"):
        impute(world, pn.PMM(match="observed"), TERMS).ratio(top, bottom)


def test_the_bootstrap_is_raised_to_the_donors_own_noise(world):
    """With y as pure noise of variance 1, the true variance is the sum of squared shares."""
    sample = world.sample.with_columns(y=np.random.default_rng(0).normal(size=world.sample.height))
    options = {"reference": pn.Population(world.population.drop("y")), "model": pn.NN(1)}
    fit = pn.mass_impute(sample, "y", outcome="x + z", variance=pn.Bootstrap(60), **options)
    weights = fit.weights()["weight"]
    true = np.sqrt((weights**2).sum()) / weights.sum()
    found = fit.mean(interval="percentile")
    assert found["se"].item() == pytest.approx(true, rel=0.15)
    assert (found["ci_upper"] - found["ci_lower"]).item() == pytest.approx(3.92 * true, rel=0.25)
    with pytest.warns(pn.NonprobWarning, match="vary too little"):
        assert fit.replicates()["estimate"].std() < 0.75 * true


def test_the_bootstrap_serves_responses_with_different_donors(world):
    penalty = pn.Penalty("lasso", strength=0.15)
    fit = impute(world, pn.NN(), "x + z + g").update(target=["y", "binary"], penalty=penalty)
    with pytest.raises(pn.OptionError, match="different sets of donors"):
        fit.ratio("y", "binary")
    found = fit.update(variance=pn.Bootstrap(10)).ratio("y", "binary").row(0, named=True)
    assert found["se"] > 0 and found["se_sample"] is None


def test_the_bootstrap_serves_loess_in_more_domains_than_the_sandwich_can_hold(world):
    survey = world.design(world.rows.with_columns(place=pl.int_range(pl.len()) % 400))
    fit = impute(world, pn.Loess(), "x + z").update(reference=survey)
    with pn.Config(memory_budget=0), pytest.raises(pn.ResourceError, match=r"pn\.Bootstrap"):
        fit.mean(by="place")
    with pn.Config(memory_budget=0), warnings.catch_warnings(action="ignore"):
        assert fit.update(variance=pn.Bootstrap(3)).total(by="place")["se"].max() > 0


@pytest.mark.parametrize("scale", [1.0, 1e-15, 1e-320])
@pytest.mark.parametrize("centre", [0.0, -3.0, 3.0])
def test_a_line_is_sorted_to_the_last_bit(centre, scale):
    rng = np.random.default_rng(0)
    points = np.append(centre + scale * rng.normal(size=3000), [0.0, -0.0, 0.0, 1e300, -1e300])
    queries = centre + scale * rng.normal(size=40)
    distance, found = indexes.Line(points[:, None]).query(queries[:, None], points.size)
    gaps = np.abs(points - queries[:, None])
    assert (np.sort(found) == np.arange(points.size)).all()
    np.testing.assert_array_equal(distance, np.sort(gaps))
    np.testing.assert_array_equal(distance, np.take_along_axis(gaps, found, 1))


def test_exact_matching(world):
    fit = impute(world, pn.NN(2, exact=["area", "g"]), "x")
    found = fit.matches()
    for name in ("area", "g"):
        assert world.rows[name][found["reference_row"]].equals(
            world.sample[name][found["donor_row"]]
        )
    with pytest.raises(pn.InputError, match=r"k=60 is above.*area=east, g=a"):
        fit.update(model=pn.NN(60, exact=["area", "g"])).mean()
    with pytest.raises(pn.InputError, match="k=5000 is above"):
        fit.update(model=pn.PMM(5000)).mean()


def test_distance_weights():
    sample = pl.DataFrame({"x": [0.0, 0.0, 1.0, 3.0, 9.0], "y": [1.0, 2.0, 10.0, 40.0, 0.0]})
    population = pn.Population(pl.DataFrame({"x": [0.0, 1.5], "n": [10, 10]}), count="n")
    fit = pn.mass_impute(
        sample, "y", outcome="x", reference=population, model=pn.NN(3, weights="distance")
    )
    # At 1.5, three donors at distance 1.5 share two places.
    far = (10 / 0.5 + 2 / 3 * 43 / 1.5) / (1 / 0.5 + 2 / 1.5)
    assert fit.imputed()["y"].to_list() == pytest.approx([1.5, far])


@pytest.mark.parametrize("ties", ["average", "random"])
def test_matches_give_the_imputations_and_weights(coarse, ties):
    fit = impute(coarse, pn.NN(3, ties=ties), target=["y", "binary"])
    found = fit.matches().filter(target="y")
    found = found.with_columns(
        y=coarse.sample["y"][found["donor_row"]], d=coarse.rows["d"][found["reference_row"]]
    )
    imputed = found.group_by("reference_row").agg(pl.col("share").dot("y")).sort("reference_row")
    np.testing.assert_allclose(imputed["share"], fit.imputed()["y"])
    carried = np.bincount(found["donor_row"], found["d"] * found["share"], coarse.sample.height)
    np.testing.assert_allclose(carried, fit.weights()["weight"], atol=1e-9)
    compact = fit.matches(compact=True).filter(target="y")
    assert compact["donors"].sum() == found.height
    assert compact["share"].sum() == pytest.approx(coarse.rows.height)
    assert (found.height == 3 * coarse.rows.height) == (ties == "random")


def test_random_ties_draw_among_all_and_follow_the_seed(world):
    fit = impute(world, pn.NN(1, ties="random"), "flag")
    donors = fit.matches()["donor_row"]
    assert donors.n_unique() > 0.4 * world.sample.height
    assert abs(donors.mean() / world.sample.height - 0.5) < 0.05
    assert fit.update().matches()["donor_row"].equals(donors)
    assert not fit.update(seed=1).matches()["donor_row"].equals(donors)
    assert_same(fit.update(frame=world.sample.lazy()).imputed().collect(), fit.imputed())


def test_min_variance_is_the_best_of_its_grid(world):
    fit = impute(world, pn.PMM("min_variance", k_grid=[1, 3, 9, 27]))
    each = {k: fit.update(model=pn.PMM(k)).mean() for k in (1, 3, 9, 27)}
    best = min(each, key=lambda k: each[k]["se"].item())
    assert fit.summary()["k"].item() == best
    assert_same(fit.mean(), each[best])


@pytest.mark.filterwarnings("error")
def test_bias_warnings(world):
    with pytest.warns(pn.NonprobWarning, match="matching bias.*bias_correction=True"):
        impute(world, pn.NN(150)).mean()
    impute(world, pn.NN(150, bias_correction=True)).mean()
    with pytest.warns(pn.NonprobWarning, match="binary"):
        impute(world, pn.PMM(match="observed"), target="binary", family="binomial").mean()


def test_matching_to_observed_values_has_the_models_variance(world):
    assert triple(impute(world, pn.PMM(1, match="observed")).mean()) == pytest.approx(
        triple(impute(world, None).mean()), rel=0.01
    )


def test_doubly_robust_leaves_each_row_out(coarse):
    options = {"selection": TERMS, "outcome": TERMS, "reference": coarse.survey}
    fit = pn.doubly_robust(coarse.sample, "y", model=pn.NN(2), **options)
    a, y = dense(coarse.sample), coarse.sample["y"].to_numpy()
    residual = y - dense_shares(cdist(a, a) + np.diag(np.full(y.size, np.inf)), 2) @ y
    imputed = impute(coarse, pn.NN(2)).mean()["estimate"].item()
    expected = imputed + np.average(residual, weights=fit.weights()["weight"])
    assert fit.mean()["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "robust"),
    [
        (pn.NN(), False),
        (pn.NN(), True),
        (pn.PMM(bias_correction=True), False),
        (pn.Loess(degree=1), True),
    ],
)
@pytest.mark.filterwarnings("ignore:The outcome model misses how 'y' differs by 'flag'")
def test_every_statistic_agrees_with_the_bootstrap(world, model, robust):
    fit = impute(world, model, "x + z")
    if robust:
        fit = pn.doubly_robust(
            world.sample, "y", selection=TERMS, outcome="x + z", model=model, reference=world.survey
        )
    resampled = fit.update(variance=pn.Bootstrap(40))
    for result in (lambda f: f.contrast("flag"), lambda f: f.ratio("count", "y")):
        # Matching again adds noise of its own, so the bootstrap runs high.
        assert 0.75 < result(resampled)["se"].item() / result(fit)["se"].item() < 1.6
    quartile = fit.quantile(0.25, level=0.999)
    assert (
        quartile["ci_lower"].item()
        < world.population["y"].quantile(0.25)
        < quartile["ci_upper"].item()
    )
    assert fit.proportion("party")["estimate"].sum() == pytest.approx(1)


def test_a_ratio_of_a_target_to_itself_has_no_variance(world):
    for model in (pn.NN(), pn.NN(bias_correction=True), pn.PMM(), pn.Loess()):
        found = impute(world, model, "x + z").ratio((2 * pl.col("y")).alias("twice"), "y")
        assert triple(found) == pytest.approx((2, 0, 0), abs=1e-7)


def test_mini_bootstrap_and_predict(world):
    fit = impute(world, pn.PMM())
    analytic, mini = fit.mean(), fit.update(variance=pn.MiniBootstrap(100)).mean()
    assert mini["se_reference"].item() == analytic["se_reference"].item()
    assert 0.9 < mini["se_sample"].item() / analytic["se_sample"].item() < 1.5
    moved = world.rows.with_columns(pl.col("x") + 1e-12)
    np.testing.assert_allclose(fit.predict(moved)["y"], fit.imputed()["y"])


def test_refusals(world):
    calls = {
        "Jackknife": lambda: impute(world, pn.NN(), variance=pn.Jackknife()),
        "family='binomial' does not apply": lambda: impute(world, pn.NN(), family="binomial"),
        "Totals": lambda: impute(world, pn.PMM(), reference=world.totals),
        "start=": lambda: impute(world, pn.NN(), start={"x": 1}),
        "k_grid": lambda: pn.PMM(5, k_grid=[1, 2]),
        "no interactions": lambda: impute(world, pn.NN(distance="gower"), "x * g"),
        "needs numbers": lambda: impute(world, pn.Loess()).mean(),
        "Raise the span": lambda: impute(world, pn.Loess(span=0.004), "x + z").mean(),
        "pn.NN": lambda: impute(world, None).matches(),
        "match='predicted'": lambda: impute(world, pn.PMM(match="observed")).quantile(0.5),
    }
    for message, call in calls.items():
        with pytest.raises(pn.NonprobError, match=message):
            call()
