"""What the posterior of one model does not know: dependent rows, and other targets' models.

Both are sums over *sources* of error, which are rows, clusters or levels. A source moves the
coefficients by the covariance times its row of a sparse array of scores.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from polars_nonprob.data.dataset import View
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.cells import adding
from polars_nonprob.methods.mrp.design import Design
from polars_nonprob.methods.mrp.fitting import Fitted
from polars_nonprob.methods.mrp.observed import Target
from polars_nonprob.methods.mrp.posterior import MOST_HELD, Conditional
from polars_nonprob.methods.mrp.slopes import Slopes

# With more estimates and more sources than this, the sources are added up with random signs.
_MOST_SOURCES = 4096
# The correlation of two targets' effects starts from that of their residuals, worth so many levels.
_PRIOR_LEVELS = 3


def few(sources: Sequence[Any]) -> Sequence[Any]:
    """Fewer sources, whose sums of products are the same on average, and within about 2%."""
    if (count := sources[0].shape[0]) <= _MOST_SOURCES:
        return sources
    rng = np.random.default_rng(0)
    mixing = adding(
        rng.permutation(count) % _MOST_SOURCES, _MOST_SOURCES, rng.choice([-1.0, 1.0], count)
    )
    return [mixing @ own for own in sources]


def _products(
    covariances: Sequence[Conditional], sources: Sequence[Any], vectors: Sequence[Any]
) -> Floats:
    """The (models, models, estimates) sums over the sources of what each does to two models."""
    count, size = vectors[0].shape[0], max(own.shape[1] for own in vectors)
    sources = sources if count <= _MOST_SOURCES else few(sources)
    found, by_estimate = np.zeros((len(vectors), len(vectors), count)), count <= sources[0].shape[0]
    solved, others = (vectors, sources) if by_estimate else (sources, vectors)
    step = max(MOST_HELD // max(size, others[0].shape[0]), 1)
    for start in range(0, solved[0].shape[0], step):
        span = slice(start, start + step)
        each = zip(covariances, solved, others, strict=True)
        moved = np.array([other @ own.times(part[span].toarray().T) for own, part, other in each])
        if by_estimate:
            found[..., span] = np.einsum("ase,bse->abe", moved, moved)
        else:
            found += np.einsum("aes,bes->abe", moved, moved)
    return found


def _of_units(
    design: Design, target: Target, theta: Floats, curved: bool, chunk: Chunk
) -> tuple[Any, Floats]:
    """A unit's scores or, if `curved`, their SDs, and its standardised residual."""
    rows, answers = chunk[design], target.subject.answers
    has = (chunk[answers] if answers else np.ones(chunk.size, bool))[:, None]
    _, residual, curvature = design.family.expand(
        design.eta(rows, theta), np.where(has, target.units(chunk), 0.0)
    )
    root = np.sqrt(curvature[:, 0, :1])
    return design.matrix(rows, root if curved else residual), np.nan_to_num(
        residual[:, 0] / root[:, 0]
    )


def _count(clusters: Nesting | None, chunk: Chunk) -> list[Any]:
    return [chunk.count[0], *([chunk[clusters]] if clusters else [])]


def _by_row(model: Fitted, sample: Table, curved: bool) -> tuple[Any, Floats]:
    require_memory(
        48 * sample.rows * model.design.feeds.size, "This standard error", "pass variance=None"
    )
    work = partial(
        _of_units, model.design, model.target, model.design.mixed(model.roots, model.v), curved
    )
    parts, residuals = zip(*sample.map(work), strict=True)
    scale = model.target.unit * (np.sqrt(model.dispersion) if curved else model.dispersion)
    return model.rotated(sparse.vstack(parts, "csr")) / scale, np.concatenate(residuals)


def of_clusters(slopes: Slopes, view: View, clusters: Nesting) -> Floats:
    """What the clusters add to a sandwich of independent rows, which is what a posterior has."""
    sample, covariances = view.tables.sample, [model.posterior.given for model in slopes]
    count, cluster = sample.gather(partial(_count, clusters))
    scores = [_by_row(model, sample, curved=False)[0] for model in slopes]
    together, apart = (
        _products(covariances, [add @ own for own in scores], list(slopes.values())).sum(
            axis=(0, 1)
        )
        for add in (adding(cluster, clusters.count, count), sparse.diags_array(np.sqrt(count)))
    )
    return np.maximum(together - apart, 0.0)


def _correlation(columns: Floats) -> Floats:
    """Of (targets, k) values around 0. A target without any is independent of the others."""
    products = columns @ columns.T
    size = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    found = products / np.outer(size, size)
    np.fill_diagonal(found, 1.0)
    return found


def _root(correlation: Floats) -> Floats:
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def alike(models: Sequence[Fitted]) -> bool:
    """Whether models have one predictor each and the same terms, as `shared` needs."""
    forms = {
        tuple((b.term.name, b.span.stop - b.span.start) for b in m.design.blocks) for m in models
    }
    return len(forms) == 1 and all(model.design.family.predictors == 1 for model in models)


def shared(models: Sequence[Fitted], view: View) -> list[Any]:
    """Sources that give each model its `typical` covariance, and all of them their correlations.

    The rows' errors are as correlated as the residuals, and a term's effects as the levels' scores.
    """
    if not alike(models):
        raise OptionError(
            f"{listing(model.target.subject.name for model in models)} have models whose errors "
            "cannot be related. Give two expressions of the target's levels, or fit two numbers "
            "with another family."
        )
    (count,) = view.tables.sample.gather(partial(_count, None))
    rows, residuals = zip(
        *(_by_row(model, view.tables.sample, True) for model in models), strict=True
    )
    of_rows, weight = _correlation(np.sqrt(count) * residuals), sparse.diags_array(np.sqrt(count))
    groups = [(_root(of_rows), [weight @ own for own in rows])]
    for k in range(len(models[0].design.blocks)):
        scores, priors = [], []
        for model in models:
            block, axes, posterior = model.design.blocks[k], model.axes[k], model.posterior
            sd, information = (
                block.of(posterior.mean_scale)[0],
                block.of(posterior.gram[posterior.pattern.diagonal]),
            )
            spread = np.sqrt(np.maximum(information / (1 + information * sd**2), 1e-300))
            scores.append(((block.of(posterior.score) / spread) @ axes.T).ravel())
            own = sparse.kron(sparse.eye_array(len(spread)), axes / sd)
            priors.append(
                own @ sparse.eye_array(own.shape[0], model.design.size, k=block.span.start)
            )
        share = _PRIOR_LEVELS / (np.count_nonzero(scores[0]) + _PRIOR_LEVELS)
        groups.append(
            (_root((1 - share) * _correlation(np.array(scores)) + share * of_rows), priors)
        )
    return [
        sparse.vstack([part * parts[j] for root, parts in groups for part in root[j]], "csr")
        for j in range(len(models))
    ]


def correlations(slopes: Slopes, view: View) -> Floats:
    """The (models, models, estimates) correlations of the parts that the models give estimates."""
    models = list(slopes)
    found = _products(
        [m.posterior.typical for m in models], shared(models, view), list(slopes.values())
    )
    size = np.sqrt(np.einsum("aae->ae", found))
    return np.nan_to_num(found / (size[:, None] * size[None]))
