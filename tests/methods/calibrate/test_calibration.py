"""Calibration and post-stratification against R, dense equations and their defining properties."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import polars_nonprob as pn
from polars_nonprob.methods.calibrate import leverage
from tests.support import PLAIN, TERMS, assert_same, dense, dense_sandwich, design_variance, triple

RATIOS = {
    "raking": np.exp,
    "linear": lambda eta: 1 + eta,
    "logit": lambda eta: 0.2 + 4.8 * expit(eta),
    "empirical_likelihood": lambda eta: 1 / (1 - eta),
}
negative_weights = pytest.mark.filterwarnings("ignore:Linear calibration gives")


def options(method):
    return {"method": method, "bounds": (0.2, 5) if method == "logit" else None}


def with_base(world):
    base = np.random.default_rng(1).uniform(4, 10, world.sample.height)
    return world.sample.with_columns(base=base)


def estimate(fit):
    return fit.mean()["estimate"][0]


@negative_weights
@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        ({"method": "linear"}, 0.7038587013),
        ({}, 0.7040825044),
        ({"method": "logit", "bounds": (0.2, 4)}, 0.7043011467),
    ],
)
def test_reference_values(vacancies, chosen, expected):
    v = vacancies
    fit = pn.calibrate(v.sample, v.target, on=v.terms, reference=v.survey, **chosen)
    assert estimate(fit) == pytest.approx(expected, abs=1e-9)
    assert fit.balance()["total_difference"].abs().max() < 1e-8


def test_reference_value_of_poststratification(vacancies):
    v = vacancies
    fit = v.sample.nonprob.poststratify(v.target, on=["size", "private"], reference=v.survey)
    assert estimate(fit) == pytest.approx(0.6911917710, abs=1e-9)


def test_weights_agree_with_r(world, r):
    sample, totals = with_base(world), dense(world.population).sum(axis=0)
    cases = [
        ("raking", (0, np.inf)),
        ("raking", (0.5, 2)),
        ("linear", (0.5, 2)),
        ("logit", (0.5, 2)),
    ]
    calls = ", ".join(
        f'weights(calibrate(d, ~{TERMS}, c({", ".join(map(str, totals))}), calfun = "{method}", '
        f"bounds = c({low}, {str(high).title()}), epsilon = 1e-12, maxit = 200))"
        for method, (low, high) in cases
    )
    code = f"library(survey); d <- svydesign(~1, weights = ~base, data = s); list({calls})"
    for (method, bounds), expected in zip(cases, r(code, s=sample).reshape(4, -1), strict=True):
        fit = pn.calibrate(
            sample,
            on=TERMS,
            reference=world.totals,
            base_weights="base",
            method=method,
            bounds=bounds,
        )
        np.testing.assert_allclose(fit.weights()["weight"], expected, rtol=1e-7)


@negative_weights
@pytest.mark.parametrize("method", RATIOS)
def test_sandwich_with_base_weights(world, method, monkeypatch):
    monkeypatch.setattr(leverage, "_MOST_HIDDEN", 1)
    sample = with_base(world)
    x, z, y, base = (
        dense(sample),
        dense(world.rows),
        sample["y"].to_numpy(),
        sample["base"].to_numpy(),
    )
    fit = pn.calibrate(
        sample, "y", on=TERMS, reference=world.survey, base_weights="base", **options(method)
    )

    def weight(theta):
        return base * RATIOS[method](x @ theta[:5])

    def equations(theta):
        w = weight(theta)[:, None]
        return w * np.column_stack([x, y - theta[5]]), np.column_stack([-z, 0 * z[:, 0]])

    start = np.zeros(6)
    if method == "empirical_likelihood":
        start[:5] = np.linalg.lstsq(x, 1 - base / fit.weights()["weight"].to_numpy())[0]
    expected = dense_sandwich(
        equations, start, world.rows, lambda t: 1 - 1 / np.maximum(weight(t), 1)
    )
    assert triple(fit.update(variance=PLAIN).mean()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The weights are extreme")
def test_a_dominant_row_does_not_hide_its_variance(world):
    sample = world.sample.filter(pl.col("x") > -0.6).vstack(world.sample.sort("x")[0])
    fit = pn.calibrate(sample, "y", on=TERMS, reference=world.survey, method="empirical_likelihood")
    w = fit.weights()["weight"].to_numpy()
    x, y, found = dense(sample), sample["y"].to_numpy(), fit.update(variance=PLAIN).mean()
    assert w.max() > 0.05 * w.sum()
    np.testing.assert_allclose(x @ np.linalg.lstsq(x, 1 / w)[0], 1 / w, atol=1e-10)
    beta = np.linalg.lstsq(x, y)[0]
    own = np.maximum(w * (w - 1), 0) @ (y - x @ beta) ** 2
    other = design_variance(world.rows, dense(world.rows) @ beta - found["estimate"][0])
    assert triple(found)[1:] == pytest.approx(np.sqrt([own, other]) / w.sum(), rel=1e-6)
    resampled = fit.update(variance=pn.Bootstrap(200)).mean()
    assert resampled["se"][0] == pytest.approx(found["se"][0], rel=0.2)


def test_bounds_on_equal_weights_count_the_variance_of_their_level(world):
    x, z, y = dense(world.sample), dense(world.rows), world.sample["y"].to_numpy()

    def weight(theta):
        return theta[5] * RATIOS["logit"](x @ theta[:5])

    def equations(theta):
        w = weight(theta)
        sample = np.column_stack([w[:, None] * x, theta[5] + 0 * y, w * (y - theta[6])])
        return sample, np.column_stack([-z, -z[:, 0], 0 * z[:, 0]])

    start = np.array([-1, 0, 0, 0, 0, 7, 2.0])
    expected = dense_sandwich(equations, start, world.rows, lambda t: 1 - 1 / weight(t))
    fit = pn.calibrate(world.sample, "y", on=TERMS, reference=world.survey, **options("logit"))
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("known", [False, True])
def test_calibration_after_ipw_covers_both_steps(world, known):
    x, z, y = dense(world.sample), dense(world.rows), world.sample["y"].to_numpy()
    u, v = (
        np.column_stack([np.ones(f.height), f["z"], f["x"]]) for f in (world.sample, world.rows)
    )
    totals = np.array([world.population.height, *world.population.select("z", "x").sum().row(0)])

    def weight(theta):
        return np.exp(u @ theta[5:8]) / expit(x @ theta[:5])

    def equations(theta):
        w = weight(theta)
        sample = np.column_stack([x, w[:, None] * u, w * (y - theta[8])])
        return sample, np.column_stack(
            [-expit(z @ theta[:5])[:, None] * z, -v * (not known), 0 * z[:, 0]]
        )

    start = np.array([-2.0, *[0] * 7, 2])
    offset = np.array([*[0] * 5, *totals * known, 0])
    expected = with_offset(
        equations, offset, start, world.rows, lambda t: 1 - 1 / np.maximum(weight(t), 1)
    )
    first = pn.ipw(world.sample, selection=TERMS, reference=world.survey)
    reference = world.totals if known else world.survey
    fit = pn.calibrate(world.sample, "y", on="z + x", reference=reference, base_weights=first)
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-6)
    assert_same(fit.weights().select("propensity"), first.weights().select("propensity"))
    assert fit.summary()["margin_error"][0] < 1e-12
    assert fit.coefficients()["model"].unique(maintain_order=True).to_list() == [
        "selection",
        "calibration",
    ]


def with_offset(equations, offset, start, rows, factor):
    """`dense_sandwich` for equations less a constant, as one more row that has no variance."""

    def extended(theta):
        sample, survey = equations(theta)
        return np.vstack([sample, -offset]), survey

    return dense_sandwich(extended, start, rows, lambda theta: np.append(factor(theta), 0))


def test_after_ipw_the_survey_need_not_have_the_margins(world):
    survey = world.design(world.rows.drop("area"))
    first = pn.ipw(world.sample, selection=TERMS, reference=survey)
    census = pn.Population(world.population.group_by("area", "flag").len(), count="len")
    fit = pn.poststratify(world.sample, "y", on="area * flag", reference=census, base_weights=first)
    cells = first.weights().join(census.frame, on=["area", "flag"], maintain_order="left")
    scaled = pl.col("weight") * pl.col("len") / pl.sum("weight").over("area", "flag")
    np.testing.assert_allclose(
        fit.weights()["weight"], cells.select(scaled).to_series(), rtol=1e-11
    )
    assert fit.mean()["se_reference"][0] > 0


def test_calibration_to_predictions(world):
    x, z, y = dense(world.sample), dense(world.rows), world.sample["binary"].to_numpy()

    def weight(theta):
        return 1 / expit(x @ theta[:5]) / (1 - theta[10] - theta[11] * expit(x @ theta[5:10]))

    def equations(theta):
        w, m, none = weight(theta), expit(x @ theta[5:10]), 0 * z[:, 0]
        sample = np.column_stack([x, (y - m)[:, None] * x, w, w * m, w * (y - theta[12])])
        chance, mean = expit(z @ theta[:5])[:, None], expit(z @ theta[5:10])
        return sample, np.column_stack([-chance * z, 0 * z, none - 1, -mean, none])

    first = pn.ipw(world.sample, selection=TERMS, reference=world.survey)
    fit = pn.calibrate(
        world.sample,
        "binary",
        outcome=TERMS,
        family="binomial",
        method="empirical_likelihood",
        base_weights=first,
        reference=world.survey,
    )
    start = np.append(fit.coefficients()["estimate"], [0, 0, 0.5])
    expected = dense_sandwich(equations, start, world.rows, lambda t: 1 - 1 / weight(t))
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-6)
    assert fit.proportion("binary")["estimate"][1] == pytest.approx(expected[0])


def test_each_target_is_calibrated_to_its_own_predictions(world):
    fit = pn.calibrate(
        world.sample, ["y", "count"], on="g", outcome="x + z", reference=world.totals
    )
    assert_same(fit.mean(), pl.concat(fit.update(target=t).mean() for t in ("y", "count")))
    assert_same(fit.quantile(0.5)[:1], fit.update(target="y").quantile(0.5))
    with pytest.raises(pn.OptionError, match="weights of its own"):
        fit.proportion("party")
    with pytest.warns(pn.NonprobWarning, match="predictions of 'y' are constant or collinear"):
        redundant = fit.update(target="y", on="x + z").mean()
    assert_same(redundant, fit.update(target="y", on="x + z", outcome=None).mean())


def test_quantiles_of_a_survey_are_margins_on_indicators(world):
    rows = world.rows.sort("z").with_columns(share=pl.col("d").cum_sum() / pl.sum("d"))
    limits = [rows.filter(pl.col("share") >= share)["z"][0] for share in (0.25, 0.9)]
    fit = pn.calibrate(
        world.sample, "y", on="g", quantiles={"z": [0.9, 0.25]}, reference=world.survey
    )
    by_hand = fit.update(on=["g", *(pl.col("z") <= q for q in limits)], quantiles=None)
    assert_same(fit.mean(), by_hand.mean())


@pytest.mark.parametrize("kind", ["totals", "survey"])
def test_known_quantiles(world, kind):
    known = {0.2: 0.9, 0.5: 2.1}
    sample = world.sample.with_columns(income=pl.col("y"))
    fit = pn.calibrate(
        sample, on="g + x", quantiles={"income": known}, reference=getattr(world, kind)
    )
    weighted = fit.weights()
    for share, value in known.items():
        below = weighted.filter(pl.col("income") <= value)["weight"].sum()
        assert below / weighted["weight"].sum() == pytest.approx(share, abs=1e-12)
    assert fit.summary()["margin_error"][0] < 1e-12


def test_poststratification_keeps_base_weights_within_cells(world):
    counts = world.population.group_by("g", "flag").len()
    totals = pn.Totals({"flag:g": {(f, g): n for g, f, n in counts.rows()}}, size=6000)
    fit = pn.poststratify(
        with_base(world), "y", on="g + flag", reference=totals, base_weights="base"
    )
    rows = fit.weights().join(counts, on=["g", "flag"])
    w, base, y = pl.col("weight"), pl.col("base"), pl.col("y")
    expected = rows.select(base * pl.col("len") / base.sum().over("g", "flag")).to_series()
    np.testing.assert_allclose(rows["weight"], expected, rtol=1e-12)
    residual = y - ((w * y).sum() / w.sum()).over("g", "flag")
    se = rows.select((w * (w - 1) * residual**2).sum().sqrt()).item() / 6000
    assert fit.mean()["se"][0] == pytest.approx(se, rel=1e-9)
    assert_same(fit.mean(), fit.update(reference=pn.Population(world.population)).mean())


def test_cells_that_neither_source_has_are_passed_over(world):
    nested = pl.concat_str("g", "area").alias("district")
    fit = pn.poststratify(world.sample, "y", on=["g", nested], reference=world.survey)
    assert_same(fit.mean(), fit.update(on="g:area").mean())


@pytest.mark.parametrize("variance", [pn.Bootstrap(150), pn.Jackknife(150), pn.BRR(128)])
def test_replicates_agree_with_the_sandwich(world, variance):
    first = pn.ipw(world.sample, selection="x + g", reference=world.survey)
    fit = pn.calibrate(world.sample, "y", on="z + flag", reference=world.survey, base_weights=first)
    assert fit.update(variance=variance).mean()["se"][0] == pytest.approx(
        fit.mean()["se"][0], rel=0.2
    )


def test_every_replicate_meets_known_margins(world):
    first = pn.ipw(world.sample, selection=TERMS, reference=world.survey)
    fit = pn.calibrate(
        world.sample,
        on="z",
        reference=world.totals,
        base_weights=first,
        bounds=(0.5, 1.6),
        variance=pn.Bootstrap(4),
    )
    weights = fit.replicate_weights().select(r"^weight_\d+$").to_numpy()
    np.testing.assert_allclose(weights.sum(axis=0), 6000, rtol=1e-7)
    totals = world.sample["z"].to_numpy() @ weights
    np.testing.assert_allclose(totals, world.population["z"].sum(), atol=1e-3)


def reachable(seed, bounds):
    """A small sample, and totals that weights near the bounds give."""
    rng, size = np.random.default_rng(seed), 40
    x = rng.standard_normal(size) * np.exp(0.5 * rng.standard_normal(size))
    g, base = np.arange(size) % 5, rng.uniform(25, 90, size)
    matrix = np.column_stack([x, *(g == k for k in range(5))])
    share = 0.002 + 0.996 * expit(8 * matrix @ rng.standard_normal(6))
    totals = matrix.T @ (base * (bounds[0] + (bounds[1] - bounds[0]) * share))
    known = pn.Totals({"x": totals[0], "g": dict(enumerate(totals[1:]))}, size=totals[1:].sum())
    return pl.DataFrame({"x": x, "g": g, "base": base}), known, matrix, totals


@pytest.mark.filterwarnings("ignore:The weights are extreme")
@pytest.mark.parametrize("method", ["raking", "linear", "logit"])
@given(seed=st.integers(0, 10_000), bounds=st.sampled_from([(0.9, 1.1), (0.2, 4), (0.05, 20)]))
def test_reachable_margins_are_met_within_the_bounds(method, seed, bounds):
    sample, known, matrix, totals = reachable(seed, bounds)
    fit = pn.calibrate(
        sample, on="x + C(g)", reference=known, base_weights="base", method=method, bounds=bounds
    )
    weight = fit.weights()["weight"].to_numpy()
    np.testing.assert_allclose(matrix.T @ weight, totals, rtol=1e-9, atol=1e-8)
    ratio = weight / sample["base"].to_numpy()
    assert bounds[0] - 1e-12 <= ratio.min() <= ratio.max() <= bounds[1] + 1e-12


@pytest.mark.filterwarnings("ignore:The weights are extreme")
def test_margins_near_the_bounds_that_plain_newton_steps_miss():
    sample, known, matrix, totals = reachable(8, (0.05, 20))
    fit = pn.calibrate(
        sample, on="x + C(g)", reference=known, base_weights="base", bounds=(0.05, 20)
    )
    np.testing.assert_allclose(matrix.T @ fit.weights()["weight"].to_numpy(), totals, rtol=1e-9)
