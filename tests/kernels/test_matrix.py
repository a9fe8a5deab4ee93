import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from polars_nonprob.kernels import links
from polars_nonprob.kernels.hashing import Interner, shuffle_positions
from polars_nonprob.kernels.matrix import Matrix


def random_matrix(rng, rows, slots, varying, dense):
    """A Matrix, and the same matrix built entry by entry."""
    patterns, width = int(rng.integers(1, 6)), 3 * slots + dense
    index = 3 * np.arange(slots) + rng.integers(3, size=(patterns, slots))
    index[rng.random(index.shape) < 0.3] = width
    feature, values = (
        rng.integers(varying + 1, size=slots),
        rng.normal(size=(varying + dense, rows)),
    )
    pattern, full = rng.integers(patterns, size=rows), np.zeros((rows, width + 1))
    for i in range(rows):
        for s in range(slots):
            full[i, index[pattern[i], s]] = values[feature[s] - 1, i] if feature[s] else 1
    full[:, 3 * slots : width] = values[varying:].T
    codes = [a.astype(np.uint32) for a in (pattern, index, feature, np.arange(3 * slots, width))]
    return Matrix(width, *codes[:3], values, codes[3]), full[:, :-1]


@given(st.integers(0, 999), st.integers(1, 4), st.integers(0, 2), st.sampled_from([0, 1, 3, 30]))
def test_products_agree_with_numpy(seed, slots, varying, dense):
    rng = np.random.default_rng(seed)
    x, full = random_matrix(rng, 40, slots, varying, dense)
    z, other = random_matrix(rng, 40, 2, 1, 2)
    weight, theta = rng.random((3, 40)), rng.normal(size=(3, x.width))
    close = lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11)  # noqa: E731
    close(x.to_dense(), full)
    close(x.times(theta), theta @ full.T)
    for v in (rng.normal(size=(1, 40)), -rng.random((3, 40))):
        close(x.gradient(weight, v), (weight * v) @ full)
        close(x.gram(weight, v), np.einsum("ij,ri,ik->rjk", full, weight * v, full))
        close(x.cross(z, weight, v), np.einsum("ij,ri,ik->rjk", full, weight * v, other))
    group = rng.integers(4, size=40).astype(np.uint32)
    close(x.grouped_gradient(weight[:1], group, 4), (np.eye(4)[group].T * weight[0]) @ full)
    kept = np.flatnonzero(rng.random(x.width) < 0.6)
    close(x.take(kept).to_dense(), full[:, kept])


LOG_P = {
    "logit": lambda x: (special.log_expit(x), special.log_expit(-x)),
    "probit": lambda x: (stats.norm.logcdf(x), stats.norm.logsf(x)),
    "cloglog": lambda x: (np.log(-np.expm1(-np.exp(x))), -np.exp(x)),
}


@pytest.mark.parametrize("link", LOG_P)
def test_link_ratios_are_derivatives_of_the_logs_far_into_the_tails(link):
    eta, h = np.array([[-300, -40, -26, -24, -3, 0, 0.5, 3, 24, 26, 40.0]]), 1e-5
    (above, above_not), (below, below_not) = LOG_P[link](eta + h), LOG_P[link](eta - h)
    terms = links.link_terms(link, eta)
    np.testing.assert_allclose(terms.p, np.exp(LOG_P[link](eta)[0]), rtol=1e-11)
    np.testing.assert_allclose(terms.up, (above - below) / (2 * h), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(terms.down, (below_not - above_not) / (2 * h), rtol=1e-6, atol=1e-9)
    weight, slope = links.weight_terms(link, eta[:, 2:])
    np.testing.assert_allclose(weight * terms.p[:, 2:], 1, rtol=1e-11)
    np.testing.assert_allclose(slope, -(terms.up[:, 2:] * weight), rtol=1e-10, atol=1e-300)


def test_interner_numbers_keys_by_first_appearance_as_it_grows():
    rng, interner, known = np.random.default_rng(0), Interner(), {}
    for size in (10, 5000, 40_000):
        keys = rng.integers(30_000, size=size).astype(np.uint64)
        before = len(known)
        codes, firsts = interner.add(keys)
        assert codes.tolist() == [known.setdefault(key, len(known)) for key in keys.tolist()]
        assert codes[firsts].tolist() == list(range(before, len(known)))


@pytest.mark.parametrize("size", [1, 2, 5, 1000, 4097])
def test_shuffle_is_a_permutation(size):
    out = np.empty(size, np.int64)
    shuffle_positions(np.arange(size), size, 7, out)
    assert sorted(out) == list(range(size))
    assert size < 1000 or abs(np.corrcoef(out, np.arange(size))[0, 1]) < 0.1
