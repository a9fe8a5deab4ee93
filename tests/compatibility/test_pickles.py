"""Fits that the release pickled still load, and give the numbers that they gave."""

import functools
import pickle

import pytest

import polars_nonprob as pn
from tests.compatibility import calls, record

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

FITS = [(group, name) for group, names in calls.GROUPS.items() for name in names]


@functools.cache
def loaded(group):
    with (record.RELEASED / f"{group}.pickle").open("rb") as file:
        return record.Unpickler(file).load() if group == "borrowed" else pickle.load(file)


@pytest.mark.parametrize(("group", "name"), FITS)
def test_a_released_pickle_gives_its_mean(group, name):
    fit, expected = loaded(group)[name], record.read("fits")[name]
    assert isinstance(fit, getattr(pn, expected["class"]))
    # The sampler's draws differ between its versions and between processors.
    tolerance = {"abs": 0.3 * expected["se"]} if name == "two_arm" else {"rel": 1e-6}
    estimate, se = record.numbers(fit)
    assert estimate == pytest.approx(expected["estimate"], **tolerance)
    if "corrected_se" in expected:
        # The release's variance, which does not cover here, stays as an option.
        assert se == pytest.approx(expected["corrected_se"], **tolerance)
        plain = {"variance": pn.Sandwich(small_sample=False)}
        options = {"variance_rule": "imputation"} if name == "two_arm" else plain
        se = record.numbers(fit.update(**options))[1]
    assert se == (None if expected["se"] is None else pytest.approx(expected["se"], **tolerance))


def test_a_released_pickle_can_be_updated_and_pickled_again():
    fit = loaded("weighting")["ipw_trim_bootstrap"].update(trim=None, variance="analytic")
    expected = record.read("fits")["ipw"]
    assert record.numbers(pickle.loads(pickle.dumps(fit))) == pytest.approx(
        (expected["estimate"], expected["se"])
    )
