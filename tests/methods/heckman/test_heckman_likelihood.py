import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import ndtr

from polars_nonprob.methods.heckman import likelihood as heckman_likelihood


@given(
    a=st.floats(-6, 3),
    m=st.floats(-3, 3),
    alpha=st.floats(-2.65, 2.65),
    sign=st.sampled_from([-1, 1]),
)
def test_orthant_is_accurate_relative_to_the_chance_of_selection(a, m, alpha, sign):
    def density(v):
        return np.exp(-v * v / 2) * ndtr(sign * (m * np.cosh(alpha) - v * np.sinh(alpha)))

    expected = quad(density, -12, a, epsabs=0, epsrel=1e-11, limit=200)[0] / np.sqrt(2 * np.pi)
    found = heckman_likelihood.orthant(
        *(np.array([[x]], float) for x in (a, m, alpha, sign))
    ).item()
    assert np.nan_to_num(found) / ndtr(a) == pytest.approx(expected / ndtr(a), abs=1e-9)


@pytest.mark.parametrize(
    ("likelihood", "own"), [(heckman_likelihood.gaussian, 3), (heckman_likelihood.binary, 2)]
)
@given(values=st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_derivatives(likelihood, own, values):
    y, point = np.array([[0.0, 1.0]]), np.array(values[: own + 1])
    scores, slopes = likelihood(y, *point[:, None, None])[1]
    for k, step in enumerate(1e-5 * np.eye(own + 1)):
        up, down = (likelihood(y, *(point + h)[:, None, None]) for h in (step, -step))
        if k < own:
            assert scores[k] == pytest.approx((up[0] - down[0]) / 2e-5, rel=1e-5, abs=1e-7)
        for j in range(own):
            expected = (up[1].scores[j] - down[1].scores[j]) / 2e-5
            assert slopes[j, k] == pytest.approx(expected, rel=1e-5, abs=1e-7)
