import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

import polars_nonprob as pn
from polars_nonprob.methods.mrp import dependence
from tests.methods.mrp.support import AREAS, CELLS, SAMPLE, TARGETS, estimates, fit, shared
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

SURVEY = pn.Survey(
    CELLS.with_row_index().with_columns(psu=pl.col("index") % 9), weights="count", clusters="psu"
)
SMALL = pn.Population(CELLS.with_columns(pl.col("count") // 1000), count="count")


@pytest.mark.parametrize("reference", [None, SURVEY, SMALL])
@pytest.mark.parametrize("family", TARGETS)
def test_draws_have_the_estimates_as_means_and_the_errors_as_sds(family, reference):
    found = shared(family) if reference is None else fit(family, reference=reference)
    expected = estimates(found, family, by="area")
    draws = found.draws(by="area", n=4000)["estimate"].to_numpy().reshape(4000, -1)
    assert np.abs((draws.mean(axis=0) - expected["estimate"]) / expected["se"]).max() < 0.12
    assert draws.std(axis=0) == pytest.approx(expected["se"].to_numpy(), rel=0.12)
    assert draws.std(axis=0).mean() == pytest.approx(expected["se"].mean(), rel=0.04)
    if family in ("multinomial", "ordinal"):
        assert np.allclose(draws.reshape(4000, AREAS, 3).sum(axis=2), 1)
    assert family == "gaussian" or draws.min() > 0


@pytest.mark.parametrize("options", [{}, {"reference": SURVEY}])
def test_draws_have_the_covariances_of_domains_and_targets(options):
    sample = SAMPLE.with_columns(twin=pl.col("y") + (pl.col("months") * 50).sin())
    found = fit("gaussian", sample, ["y", "twin"], **options)
    draws = found.draws(by="sex", n=6000)["estimate"].to_numpy().reshape(6000, 2, 2)
    gap = found.contrast("sex")["se"].to_numpy()
    assert (draws[:, 1] - draws[:, 0]).std(axis=0) == pytest.approx(gap, rel=0.08)
    assert np.corrcoef(draws[:, 0].T)[0, 1] > 0.8


def test_draws_are_lazy_seeded_and_need_a_variance():
    found = shared("multinomial")
    lazy = found.update(frame=SAMPLE.lazy()).draws(by="sex", n=5)
    assert lazy.collect_schema().names() == ["draw", "sex", "target", "level", "estimate"]
    assert_same(lazy.collect(), found.draws(by="sex", n=5))
    assert found.update(seed=1).draws(n=1)["estimate"][0] != found.draws(n=1)["estimate"][0]
    with pytest.raises(pn.OptionError, match="variance='analytic'"):
        found.update(variance=None).draws()


def test_a_ratio_knows_how_its_targets_go_together():
    sample = SAMPLE.with_columns(a=pl.col("y") + 10, b=pl.col("y") + 20)
    found = fit("gaussian", sample, ["a", "b"])
    means, ratio = found.mean(by="area").filter(target="b"), found.ratio("a", "b", by="area")
    # The ratio is 1 − 10/b.
    assert ratio["se"].to_numpy() == pytest.approx(
        (10 * means["se"] / means["estimate"] ** 2).to_numpy(), rel=1e-3
    )
    apart = fit("gaussian", sample.with_columns(pl.col("b").shuffle(0)), ["a", "b"])
    a, b = apart.mean().select("estimate", "se").rows()
    expected = np.hypot(a[1] / b[0], a[0] * b[1] / b[0] ** 2)
    assert apart.ratio("a", "b")["se"].item() == pytest.approx(expected, rel=0.15)
    with pytest.raises(pn.OptionError, match="cannot be related"):
        shared("multinomial").ratio(pl.col("vote") == "red", "months")


def test_random_signs_stand_in_for_many_clusters(monkeypatch):
    sample = pl.concat([SAMPLE.with_row_index()] * 3)
    exact = fit("binomial", sample, clusters="index").mean(by="area")["se"]
    monkeypatch.setattr(dependence, "_MOST_SOURCES", 13)
    found = fit("binomial", sample, clusters="index").mean(by="area")["se"]
    assert not found.equals(exact) and (found**2 / exact**2).mean() == pytest.approx(1, abs=0.25)


def test_quantiles_are_those_of_the_units_and_not_of_their_means():
    rng = np.random.default_rng(0)
    area = rng.integers(8, size=3000)
    sample = pl.DataFrame({"area": area, "y": np.exp(area / 7 + rng.normal(size=3000))})
    census = pn.Population(pl.DataFrame({"area": range(8), "n": 10**5}), count="n")
    found = pn.mrp(sample, "y", outcome="(1 | area)", reference=census).quantile(
        [0.2, 0.9], by="area"
    )
    truth = np.exp(found["area"] / 7 + norm.ppf(found["quantile"]))
    assert ((found["ci_lower"] < truth) & (truth < found["ci_upper"])).mean() > 0.85
    assert (found["estimate"] / truth - 1).abs().mean() < 0.1


def test_a_small_area_has_the_noise_of_its_own_units():
    """N units add σ²/N, and the n of them in the sample win back 2 n/N of the model's variance."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(300), 4)
    sample = pl.DataFrame(
        {"area": area, "y": rng.normal(0, 0.3, 300)[area] + rng.normal(size=1200)}
    )
    census = pn.Population(pl.DataFrame({"area": range(302), "n": [10**5] + [20] * 301}), count="n")
    found = pn.mrp(sample, "y", outcome="(1 | area)", reference=census)
    noise = found.coefficients().filter(term="Residual")["estimate"].item() ** 2 / 20
    plain = found.update(variance=pn.Sandwich(small_sample=False)).mean(by="area")["se"] ** 2
    whole = found.mean(by="area")["se"] ** 2
    assert whole[0] == plain[0]
    assert whole[1] == pytest.approx(0.6 * plain[1] + noise, rel=0.02)
    assert whole[-1] == pytest.approx(plain[-1] + noise, rel=0.02)


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_the_chart_of_areas(family):
    chart = shared(family).plot.areas().to_dict()
    (rows,) = chart["datasets"].values()
    expected = estimates(shared(family), family, by="area").sort("estimate")
    rows = pl.DataFrame(rows).sort("estimate")
    assert_same(rows.select("estimate", "naive", "n"), expected.select("estimate", "naive", "n"))
    assert rows["label"].to_list() == expected["area"].to_list()
