import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_nonprob as pn
from polars_nonprob.data.table import CHUNK_ROWS
from polars_nonprob.solve.solver import Solver
from tests.support import TERMS, assert_same, make_world

METHODS = [pn.Bootstrap(40), pn.Bootstrap(40, fpc=False), pn.Jackknife(20), pn.BRR(32, fay=0.5)]


def ipw(world, variance, terms=TERMS, target="y", sample=None, **options):
    sample = world.sample if sample is None else sample
    return pn.ipw(
        sample, target, selection=terms, reference=world.survey, variance=variance, **options
    )


def from_exported_weights(fit, target):
    exported = fit.replicate_weights().lazy().collect()
    weights, y = exported.select(cs.starts_with("weight_")).to_numpy(), exported[target].to_numpy()
    means = y @ weights / weights.sum(axis=0)
    scales, full = fit.replicate_scales().lazy().collect()["scale"], fit.mean().lazy().collect()
    assert means[: len(scales)] == pytest.approx(
        fit.replicates().lazy().collect()["estimate"].to_list()
    )
    se = np.sqrt(scales.to_numpy() @ (means[: len(scales)] - full["estimate"].item()) ** 2)
    assert se == pytest.approx(full["se"].item(), rel=1e-9)
    return weights


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("terms", "target"), [(TERMS, "y"), ("g + flag", "binary")])
def test_exported_weights_give_the_standard_error(world, method, terms, target):
    counts = world.sample.with_columns(n=pl.int_range(pl.len()) % 3)
    fit = ipw(world, method, terms, target, counts.lazy(), case_weights="n")
    from_exported_weights(fit, target)
    assert (
        fit.mean()
        .collect()["estimate"]
        .equals(fit.update(variance=None).mean().collect()["estimate"])
    )


@pytest.fixture(scope="module")
def large():
    world = make_world(size=850_000, survey_size=2000)
    assert world.sample.height > 3 * CHUNK_ROWS
    return world


@pytest.mark.parametrize(
    "method", [pn.Bootstrap(4), pn.Bootstrap(4, fpc=False), pn.Jackknife(3)], ids=str
)
@pytest.mark.parametrize(("terms", "target"), [(TERMS, "y"), ("g + flag", "binary")])
def test_exported_weights_across_chunks(large, method, terms, target):
    from_exported_weights(ipw(large, method, terms, target), target)


@pytest.mark.parametrize("method", [pn.Bootstrap(300), pn.Jackknife(300)], ids=str)
def test_rows_of_one_cell_get_independent_weights(world, method):
    """So the exported weights also serve a variable that the fit never saw."""
    census = pn.Population(world.population)
    fit = ipw(world, method, "g", "binary").update(reference=census)
    weights = from_exported_weights(fit, "binary")
    other = fit.update(target="z", variance="analytic").mean()
    means = world.sample["z"].to_numpy() @ weights / weights.sum(axis=0)
    variance = fit.replicate_scales()["scale"].to_numpy() @ (means - other["estimate"].item()) ** 2
    assert np.sqrt(variance) == pytest.approx(other["se"].item(), rel=0.12)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_domains_outside_the_model_add_up_in_each_replicate(world, method):
    options = {"selection": "g", "outcome": "g + flag", "variance": method}
    fit = pn.doubly_robust(world.sample, "binary", reference=world.survey, **options)
    parts = (
        fit.replicates(by="area", statistic="total").group_by("replicate").agg(pl.sum("estimate"))
    )
    assert_same(parts.sort("replicate"), fit.replicates(statistic="total").drop("target"))


def test_delete_one_jackknife_is_the_textbooks(world):
    sample, census = world.sample.head(60), pn.Population(world.population)
    fit = pn.mass_impute(sample, "y", outcome="x", reference=census, variance=pn.Jackknife())
    x, y, at = sample["x"].to_numpy(), sample["y"].to_numpy(), world.population["x"].mean()
    left_out = [np.polyval(np.polyfit(np.delete(x, i), np.delete(y, i), 1), at) for i in range(60)]
    assert sorted(fit.replicates()["estimate"]) == pytest.approx(sorted(left_out))
    variance = 59 / 60 * np.sum((left_out - np.polyval(np.polyfit(x, y, 1), at)) ** 2)
    assert fit.mean()["se"].item() == pytest.approx(np.sqrt(variance))


def test_fpc_accounts_for_a_large_sampling_fraction():
    data = pn.datasets.simulate(population_size=2000, sample_size=1400)
    fit = pn.ipw(data.sample, "y", selection="x1 + x2", reference=pn.Population(data.population))
    analytic = fit.mean()["se"].item()
    with_fpc, plain = (
        fit.update(variance=pn.Bootstrap(400, fpc=fpc)).mean()["se"].item() for fpc in (True, False)
    )
    assert with_fpc == pytest.approx(analytic, rel=0.1)
    assert plain > 1.25 * analytic


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_seed_fixes_the_replicates(world, method):
    fit = ipw(world, method).update(reference=pn.Survey(world.rows, weights="d", strata="stratum"))
    with pn.Config(threads=1):
        one = fit.update().replicates(by="area")
    with pn.Config(threads=3):
        assert fit.update().replicates(by="area").equals(one)
    shuffled = pn.Survey(world.rows.reverse(), weights="d", strata="stratum")
    assert_same(
        fit.update(frame=world.sample.reverse(), reference=shuffled).replicates(by="area"),
        one,
        1e-7,
    )
    assert not fit.update(seed=1).replicates(by="area").equals(one)


def test_threads_do_not_change_a_large_fit(large):
    options = {"selection": TERMS, "outcome": "x + z + area", "family": "binomial"}
    fit = pn.doubly_robust(large.sample, "binary", reference=large.survey, **options)
    results = []
    for threads in (1, 3):
        with pn.Config(threads=threads):
            results += [
                pl.concat(
                    [fit.update(variance=v).mean(by="g") for v in ("analytic", pn.Bootstrap(3))]
                )
            ]
    assert results[0].equals(results[1])


def test_percentile_intervals(world):
    fit = ipw(world, pn.Bootstrap(199))
    found, ordered = fit.mean(level=0.9, interval="percentile"), fit.replicates()["estimate"].sort()
    assert found.select("ci_lower", "ci_upper").row(0) == pytest.approx((ordered[9], ordered[189]))
    with pytest.raises(pn.OptionError, match="percentile"):
        ipw(world, pn.Jackknife()).mean(interval="percentile")


def rare_level(world, in_survey):
    rare = lambda count: (pl.int_range(pl.len()) < count).alias("rare")  # noqa: E731
    survey = pn.Survey(world.rows.with_columns(rare(in_survey)), weights="d")
    options = {"selection": "x + rare", "variance": pn.Bootstrap(200)}
    return pn.ipw(world.sample.with_columns(rare(2)), "y", reference=survey, **options)


def test_failed_replicates_are_counted_and_left_out(world):
    fit = rare_level(world, 4)
    with pytest.warns(pn.NonprobWarning, match="of 200 replicates failed"):
        se = fit.mean()["se"].item()
    failed = fit.summary()["failed_replicates"].item()
    assert 0 < failed == fit.replicates()["estimate"].null_count() <= 20
    assert se == pytest.approx(fit.update(variance="analytic").mean()["se"].item(), rel=0.2)
    with pytest.raises(pn.ConvergenceError, match="more than 10%"):
        rare_level(world, 1).mean()


@pytest.mark.filterwarnings("ignore:case_weights.* has fractions")
def test_refusals(world):
    calls = {
        "needs replicates": lambda: ipw(world, "analytic").replicates(),
        "power of two": lambda: pn.BRR(100),
        "n=1 ": lambda: pn.Bootstrap(1),
        "variance='bootstrap'": lambda: ipw(world, "bootstrap"),
        "BRR": lambda: ipw(world, pn.BRR()).update(reference=world.totals),
        "fractions": lambda: ipw(world, pn.Jackknife(), case_weights=pl.lit(1.5)).mean(),
        "level=0.9": lambda: ipw(world, None).mean(level=0.9),
    }
    for message, call in calls.items():
        with pytest.raises(pn.NonprobError, match=message):
            call()


def test_progress_bar(world, capsys):
    ipw(world, pn.Bootstrap(10)).mean()
    assert capsys.readouterr().err == ""
    ipw(world, pn.Bootstrap(10), progress=True).mean()
    assert "Replicates" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*replicates failed")
@pytest.mark.parametrize("failing", ["binary", "party[left]"])
def test_failed_replicates_do_not_depend_on_earlier_results(world, monkeypatch, failing):
    """The model of a target, or of a level that only one result needs, fails in one replicate."""
    attempt = Solver.attempt

    def unlucky(fitter, equations):
        root = attempt(fitter, equations)
        if fitter.full is not fitter and equations.response.name == failing:
            root.solved[0] = False
        return root

    monkeypatch.setattr(Solver, "attempt", unlucky)
    options = {"outcome": "x", "reference": world.survey, "variance": pn.Bootstrap(20)}
    fit = pn.mass_impute(world.sample, ["y", "binary", "party"], **options)
    results = [lambda f: f.ratio("y", "x"), pn.Fit.summary]
    results += [lambda f: f.ratio("binary", "y"), lambda f: f.proportion("party")]
    expected = [result(fit.update()) for result in results]
    for result, alone in zip(results[::-1], expected[::-1], strict=True):
        assert_same(result(fit), alone)
    assert fit.summary()["failed_replicates"].item() == (failing == "binary")
