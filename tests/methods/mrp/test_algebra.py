import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, softmax

from polars_nonprob.methods.mrp.cholesky import Pattern
from polars_nonprob.methods.mrp.families import Binomial, Multinomial, Ordinal, Poisson


def crossed(rng, counts, rows, reach):
    """Rows that use one fixed effect and a level of each factor, near that of the first."""
    first, starts = rng.integers(counts[0], size=rows), np.cumsum([2, *counts])
    others = [(first * k // counts[0] + rng.integers(reach, size=rows)) % k for k in counts[1:]]
    index = np.column_stack(
        [rng.integers(2, size=rows), *(np.array([first, *others]) + starts[:-1, None])]
    )
    entries = rng.uniform(0.5, 2, index.size), index.ravel(), np.arange(rows + 1) * index.shape[1]
    x = sparse.csr_array(entries, (rows, starts[-1]))
    groups = [
        np.arange(start, start + k)[:, None] for start, k in zip(starts, counts, strict=False)
    ]
    return x.T @ x, groups


@pytest.mark.parametrize(("counts", "reach"), [((30, 4), 4), ((400, 250, 5), 3), ((260, 240), 240)])
def test_the_sparse_factor_against_dense_algebra(counts, reach):
    rng = np.random.default_rng(0)
    gram, groups = crossed(rng, counts, 900, reach)
    pattern, size = Pattern.of(gram, groups, 2), gram.shape[0]
    values, (i, j) = np.zeros(pattern.entries), gram.nonzero()
    values[pattern.locate(i, j)] = gram.toarray()[i, j]
    factor, dense = pattern.factor(values, np.ones(size)), gram.toarray() + np.eye(size)
    right = rng.normal(size=(size, 3))
    assert pattern.times(values, right) == pytest.approx(gram @ right)
    for given in (False, True):
        own, inverse = slice(2 * given, None), np.zeros((size, size))
        inverse[own, own] = np.linalg.inv(dense[own, own])
        assert np.allclose(factor.solve(right, given), inverse @ right)
        assert np.allclose(factor.inverse(given)[pattern.locate(i, j)], inverse[i, j])
        assert factor.log_determinant(given) == pytest.approx(np.linalg.slogdet(dense[own, own])[1])
    vectors, inverse = (
        sparse.csr_array(right.T * (rng.random((3, size)) < 0.1)),
        np.linalg.inv(dense),
    )
    assert factor.forms(vectors) == pytest.approx((vectors @ inverse @ vectors.T).diagonal())
    half = factor.scatter(np.eye(size))
    assert np.allclose(half @ half.T, inverse)


def test_two_large_factors_that_cross_locally_stay_sparse():
    gram, groups = crossed(np.random.default_rng(0), (6000, 3000), 30_000, 4)
    shuffled = [np.random.default_rng(1).permutation(group) for group in groups]
    assert Pattern.of(gram, shuffled, 2).entries < 12 * gram.shape[0]


@pytest.mark.parametrize("family", [Binomial(2), Poisson(), Ordinal(4), Multinomial(4)])
def test_a_familys_derivatives_against_differences(family):
    rng, count = np.random.default_rng(0), family.predictors
    eta = np.cumsum(rng.uniform(0.3, 1, (1, count)), axis=1) - 0.2
    sums, covariance = rng.uniform(1, 5, (1, max(family.outputs, 2))), np.zeros((1, count, count))
    root = rng.normal(size=(len(family.varying),) * 2)
    covariance[0, : len(root), : len(root)] = root @ root.T
    variance = rng.uniform(0.1, 2, (1, len(root)))

    def slope(work):
        steps = 1e-5 * np.eye(count)
        return np.stack([(work(eta + h) - work(eta - h)) / 2e-5 for h in steps], axis=-1)

    _, residual, curvature = family.expand(eta, sums)
    assert residual[0] == pytest.approx(slope(lambda x: family.expand(x, sums).value))
    assert -curvature == pytest.approx(slope(lambda x: family.expand(x, sums).residual), abs=1e-7)
    trace = slope(lambda x: (family.expand(x, sums).curvature * covariance).sum())
    assert family.bend(eta, sums, curvature, covariance)[0] == pytest.approx(trace, abs=1e-7)
    means = slope(lambda x: family.means(x, variance)[0])
    assert family.means(eta, variance)[1] == pytest.approx(means, abs=1e-5)
    plain = family.means(eta, 0 * variance)[0]
    assert family.means(family.link(plain), 0 * variance)[0] == pytest.approx(plain)


@pytest.mark.parametrize("sds", [(0.1, 0.3, 0.0), (1.0, 0.5, 2.0)])
def test_means_over_new_levels_against_a_product_rule(sds):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    weights, eta, sds = weights / weights.sum(), np.array([[0.3, -4.0, 1.0]]), np.array([sds])
    grid = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), axis=-1)
    expected = np.einsum("i,j,k,ijkc->c", *[weights] * 3, softmax(eta + sds * grid, axis=-1))
    assert Multinomial(3).means(eta, sds**2)[0][0] == pytest.approx(expected, rel=1e-4)
    found = Binomial(2).means(eta.T, sds.T**2)[0][:, 1]
    assert found == pytest.approx(expit(eta.T + sds.T * nodes) @ weights, rel=1e-7)
