import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polars_nonprob.inference.tipping import nearest_roots


@given(left=st.floats(-3.9, -0.01), right=st.floats(0.01, 3.9))
def test_the_root_nearer_to_0_is_found(left, right):
    def function(x):
        return np.array([(x - left) * (right - x) * np.exp(x), np.tanh(x - right), 5 + x, x])

    both, one, none, zero = nearest_roots(function, 0.5, 8)
    assert abs(both) == pytest.approx(min(-left, right), abs=1e-6)
    assert function(both)[0] == pytest.approx(0, abs=1e-6)
    assert one == pytest.approx(right, abs=1e-6)
    assert np.isnan(none)
    assert zero == 0


def test_a_search_ends_where_the_function_has_no_value():
    def function(x):
        return np.array([np.nan if 0.9 < x < 1.1 else 2 - x, np.nan, 2 - x])

    assert nearest_roots(function, 0.5, 8) == pytest.approx([np.nan, np.nan, 2], nan_ok=True)
