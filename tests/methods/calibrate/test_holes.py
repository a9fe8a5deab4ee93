"""Levels that the reference lacks, and levels that the sample lacks."""

import warnings

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.data.test_totals import CROSS, ON, POLL, SHARES, SIZE, expect, rake, share
from tests.support import PLAIN, assert_same, design_variance

EDUCATION = {"degree": 0.35, "school": 0.65}
TOTALS = pn.Totals.from_shares(SHARES | {"education": EDUCATION}, size=SIZE)
REFUSED = pl.col("education") == "refused"


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", pn.NonprobWarning)
        warnings.filterwarnings("ignore", "empty='skip' left out")
        yield


def assert_balanced(fit):
    assert fit.summary()["margin_error"].item() < 1e-9
    assert fit.balance()["smd_after"].fill_nan(0).abs().max() < 1e-7


def test_an_unlisted_level_keeps_its_share():
    with pytest.raises(pn.InputError, match=r"'education'.*'refused'.*unlisted='keep'"):
        rake(TOTALS, f"{ON} + education").mean()
    fit = rake(TOTALS, f"{ON} + education", unlisted="keep")
    expect(fit, 4.94696342, 0.05481)
    assert share(fit, REFUSED) == pytest.approx(POLL.select(REFUSED.mean()).item())
    assert_balanced(fit)


@pytest.mark.parametrize("labels", [("school", "degree"), ("No", "Yes"), (False, True), (0, 1)])
def test_null_is_a_level(labels):
    new = pl.col("education").replace_strict(["school", "degree"], list(labels), default=None)
    poll, on = POLL.with_columns(new), f"{ON} + education"
    totals = pn.Totals.from_shares(SHARES | {"education": {labels[0]: 65, labels[1]: 35}})
    with pytest.raises(
        pn.InputError,
        match="'education' in" + ".*unlisted='keep'" * (labels != (0, 1) or labels[0] is False),
    ):
        rake(totals, on, poll).mean()
    for nulls in ("error", "indicator"):
        expect(fit := rake(totals, on, poll, unlisted="keep", nulls=nulls), 4.94696342, 0.05481)
        assert fit.weights()["weight"].null_count() == 0
        assert_balanced(fit)


def test_blank_rows_are_no_level():
    poll = pl.concat([POLL, POLL.clear(3)])
    for target in ("score", None):
        fit = pn.calibrate(poll, target, on="education", reference=TOTALS, unlisted="keep")
        assert fit.summary().select("n_sample", "blank_sample").row(0) == (900, 3)
        assert fit.weights()["weight"].null_count() == 3


def test_an_empty_level_is_skipped():
    poll = POLL.filter(pl.col("region") != 4)
    with pytest.raises(pn.InputError, match=r"'region'.*'4'.*empty='skip'"):
        rake(TOTALS, frame=poll).mean()
    with pytest.warns(pn.NonprobWarning, match=r"21\.0% of the population.*region\[4\]") as caught:
        expect(fit := rake(TOTALS, frame=poll, empty="skip"), 5.10293049, 0.05728)
        assert_balanced(fit)
    assert len(caught) == 1
    assert fit.weights()["weight"].sum() == pytest.approx(SIZE)


@pytest.mark.parametrize("cell", [("f", "18-34"), ("m", "55+")])
def test_an_empty_cell(cell):
    poll = POLL.filter((pl.col("sex") != cell[0]) | (pl.col("age") != cell[1]))
    totals = pn.Totals.from_shares({("sex", "age"): CROSS})
    rest = pn.Totals.from_shares({("sex", "age"): CROSS | {cell: 0}}, rescale=True)
    expected = pn.poststratify(poll, "score", on="sex:age", reference=rest).mean()
    for function in (pn.calibrate, pn.poststratify):
        with pytest.raises(pn.InputError, match=rf"sex\[{cell[0]}\]:age.*empty='skip'"):
            function(poll, "score", on="sex:age", reference=totals).mean()
        fit = function(poll, "score", on="sex:age", reference=totals, empty="skip")
        assert_same(fit.mean(), expected)
        assert_balanced(fit)
    both = rake(totals, "sex * age", poll, empty="skip")
    assert share(both, pl.col("sex") == "f") == pytest.approx(0.51)
    assert share(both, pl.col("age") == "55+") == pytest.approx(0.38)
    assert_balanced(both)


def test_unlisted_cells_of_crosses():
    cells = {("f", "degree"): 20, ("f", "school"): 31, ("m", "degree"): 15, ("m", "school"): 34}
    totals = pn.Totals.from_shares({("sex", "education"): cells, ("sex", "age"): CROSS})
    female, degree = pl.col("sex") == "f", pl.col("education") == "degree"
    own, refused = POLL.select(a=(female & REFUSED).mean(), b=REFUSED.mean()).row(0)
    alone = rake(totals, "sex:education", unlisted="keep")
    assert share(alone, female & REFUSED) == pytest.approx(own)
    assert share(alone, female & degree) == pytest.approx(0.2 * (1 - refused))
    overlapping = rake(totals, "sex:education + sex:age", unlisted="keep")
    assert share(overlapping, female & REFUSED) == pytest.approx(own)
    assert share(overlapping, female & degree) == pytest.approx((0.51 - own) * 20 / 51)
    assert share(overlapping, female & (pl.col("age") == "55+")) == pytest.approx(0.205)
    assert_balanced(overlapping)


def test_a_cell_that_the_totals_omit():
    cells = {key: value for key, value in CROSS.items() if key != ("m", "55+")}
    totals = pn.Totals.from_shares({("sex", "age"): cells}, rescale=True)
    with pytest.raises(pn.InputError, match=r"sex\[m\]:age\[55\+\].*unlisted='keep'"):
        rake(totals, "sex:age").mean()
    cell = (pl.col("sex") == "m") & (pl.col("age") == "55+")
    fit = rake(totals, "sex:age", unlisted="keep")
    assert share(fit, cell) == pytest.approx(POLL.select(cell.mean()).item())


def test_a_binary_column_with_one_value():
    poll = POLL.with_columns(owner=pl.lit("Yes"))
    totals = pn.Totals.from_shares(SHARES | {"owner": {"Yes": 0.6, "No": 0.4}})
    with pytest.raises(pn.InputError, match=r"'owner'.*empty='skip'"):
        rake(totals, f"{ON} + owner", poll).mean()
    expect(fit := rake(totals, f"{ON} + owner", poll, empty="skip"), 5.09591093, 0.05144)
    assert fit.summary()["margin_error"].item() < 1e-9


def test_options_are_offered_only_where_they_work():
    poll = POLL.filter(pl.col("region") != 4)
    nulls = POLL.with_columns(pl.when(~REFUSED).then("education"))
    census = pn.Population(POLL.filter(~REFUSED).with_columns(n=1000), count="n")
    for fit in (
        pn.poststratify(POLL, "score", on="education", reference=TOTALS),
        pn.poststratify(nulls, "score", on="education", reference=TOTALS),
        pn.ipw(POLL, "score", selection="education", reference=TOTALS),
        pn.ipw(poll, "score", selection="C(region)", reference=TOTALS),
        rake(census, "education * I(wave)"),
        rake(census, "education * I(wave)", unlisted="keep"),
    ):
        with pytest.raises(pn.InputError) as caught:
            fit.mean()
        assert "unlisted=" not in str(caught.value) and "empty=" not in str(caught.value)


def test_bad_options():
    with pytest.raises(pn.OptionError, match="unlisted='drop'"):
        rake(TOTALS, unlisted="drop")
    with pytest.raises(pn.OptionError, match="empty='keep'"):
        pn.poststratify(POLL, on="sex", reference=TOTALS, empty="keep")
    with pytest.raises(pn.OptionError, match="without on="):
        pn.calibrate(POLL, quantiles={"score": {0.5: 5}}, reference=TOTALS, empty="skip")
    census = pn.Population(POLL.drop_nulls().with_columns(n=1000), count="n")
    with pytest.raises(pn.InputError, match="'spend' has nulls, and is a number"):
        rake(census, "spend", unlisted="keep").mean()


@pytest.fixture(scope="module")
def holed(world):
    """A sample without the west, in which some refuse to give their area."""
    area = pl.when(pl.col("y") > 3.6).then(pl.lit("refused")).otherwise("area")
    sample = world.sample.filter(pl.col("area") != "west")
    return sample.with_columns(area=area, base=1 + (pl.col("z") > 0) + pl.col("flag") / 2)


@pytest.mark.parametrize("kind", ["survey", "population", "totals"])
@pytest.mark.parametrize("base", ["column", "ipw"])
def test_the_variance_is_that_of_a_numerical_linearisation(world, holed, kind, base):
    rows, levels = world.rows, ["east", "north", "south", "refused"]
    census = rows if kind == "survey" else world.population.with_columns(d=1.0)

    def matrix(frame):
        area = frame["area"].to_numpy()
        return np.column_stack([*(area == level for level in levels), frame["x"]]).astype(float)

    def selection(frame):
        return np.column_stack([np.ones(frame.height), frame["z"]])

    def raked(start, x, totals):
        multipliers = np.linalg.lstsq(x, np.full(len(x), np.log(10.0)))[0]
        for _ in range(12):
            w = start * np.exp(x @ multipliers)
            multipliers += np.linalg.solve(x.T * w @ x, totals - w @ x)
        return w

    x, y, z = matrix(holed), holed["y"].to_numpy(), selection(holed)
    of_survey = np.column_stack([selection(rows), matrix(rows)])

    def estimate(count, known, first):
        b = count * holed["base"].to_numpy()
        if base == "ipw":
            b = count + raked(count, z, first - count @ z)
        size, listed, kept = known[0], known[2:5], b @ x[:, 3] / b.sum()
        totals = [*(listed / listed.sum() * size * (1 - kept)), size * kept, known[-1]]
        w = raked(b / b.mean(), x, np.array(totals))
        return w @ y / w.sum(), w

    surveyed = rows["d"].to_numpy() @ of_survey
    known = census["d"].to_numpy() @ np.column_stack([selection(census), matrix(census)])
    one = np.ones(holed.height)
    value, weights = estimate(one, known, surveyed[:2])

    def moved(count, change):
        own = known + change * (kind == "survey")
        return estimate(one + count, own, (surveyed + change)[:2])[0]

    def slope(count, change):
        return (moved(count, change) - moved(-count, -change)) / 2e-4

    u = np.array([slope(1e-4 * unit, np.zeros(7)) for unit in np.eye(holed.height)])
    gradient = np.array([slope(0, 1e-4 * unit) for unit in np.eye(7)])
    reference = {
        "survey": world.survey,
        "population": pn.Population(world.population),
        "totals": pn.Totals([world.totals.margins(), world.population.group_by("area").len()]),
    }[kind]
    first = pn.ipw(holed, selection="z", reference=world.survey, method="calibrated")
    fit = pn.calibrate(
        holed,
        "y",
        on="area + x",
        reference=reference,
        base_weights=first if base == "ipw" else "base",
        unlisted="keep",
        empty="skip",
    )
    found = fit.update(variance=PLAIN).mean()
    assert found["estimate"].item() == pytest.approx(value, abs=1e-8)
    assert found["se_sample"].item() == pytest.approx(np.sqrt((1 - 1 / weights) @ u**2), rel=1e-5)
    se_reference = np.sqrt(design_variance(rows, of_survey @ gradient))
    assert found["se_reference"].item() == pytest.approx(se_reference, rel=1e-4, abs=1e-9)
    assert fit.summary()["margin_error"].item() < 1e-9
    resampled = fit.update(variance=pn.Bootstrap(200)).mean()
    assert resampled["se"].item() == pytest.approx(found["se"].item(), rel=0.2)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "logit", "bounds": (0.1, 8)},
        {"method": "empirical_likelihood"},
        {"outcome": "z", "method": "linear"},
        {"quantiles": {"z": [0.5]}},
    ],
    ids=str,
)
def test_holes_with_other_options(world, holed, options):
    sample = holed.with_columns(pl.col("area").replace("refused", None))
    fit = pn.calibrate(
        sample,
        "y",
        on="area * flag",
        reference=world.survey,
        unlisted="keep",
        empty="skip",
        **options,
    )
    missing = pl.col("area").is_null()
    assert share(fit, missing) == pytest.approx(sample.select(missing.mean()).item())
    assert_balanced(fit)
    assert 0.03 < fit.mean()["se"].item() < 0.12


def test_null_is_a_level_after_ipw_to_another_reference(world):
    sample = world.sample.with_columns(pl.when(pl.col("y") < 3.6).then("g"))
    first = pn.ipw(sample, selection="x", reference=world.survey)
    fit = pn.calibrate(
        sample, "y", on="g", reference=world.totals, base_weights=first, unlisted="keep"
    )
    missing = pl.col("g").is_null()
    assert share(fit, missing) == pytest.approx(share(first, missing))
