"""How estimates by domain depend on the coefficients, and on the rows of a survey."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.donors import domain_of
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.sums import Linearised, WeightedSum
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.cells import summed
from polars_nonprob.methods.mrp.fitting import Fitted
from polars_nonprob.methods.mrp.prediction import Predicted, Predictor, Shifts, by_area

#: For each model, sparse (estimates, coefficients) derivatives, in the posterior's coefficients.
Slopes = dict[Fitted, Any]


class _OfTotal(NamedTuple):
    """A total's derivatives in the coefficients, and in the known areas' totals through shifts."""

    slopes: Any
    leak: Any = None


_KEPT: WeakKeyDictionary[DomainEstimates, dict[Hashable, Any]] = WeakKeyDictionary()


def kept(estimates: DomainEstimates, key: Hashable, compute: Callable[[], Any]) -> Any:
    """Compute something once for one result."""
    if key not in (found := _KEPT.setdefault(estimates, {})):
        found[key] = compute()
    return found[key]


def _curves(quantities: Sequence[Linearised]) -> list[Predicted]:
    found = [term.value for quantity in quantities for term in quantity.gradient if term.value]
    assert all(isinstance(curve, Predicted) for curve in found)
    return [curve for curve in dict.fromkeys(found) if isinstance(curve, Predicted)]


def _of_totals(
    estimates: DomainEstimates, quantities: Sequence[Linearised]
) -> dict[Predicted, _OfTotal]:
    """One pass for each model, once for each result."""
    totals, domains = kept(estimates, "totals", dict), estimates.domains
    new = [curve for curve in _curves(quantities) if curve not in totals]
    for predictor in dict.fromkeys(curve.predictor for curve in new):
        own = [curve for curve in new if curve.predictor is predictor]
        work = partial(
            predictor.derivatives, np.array([c.scores for c in own]), domains, domains.count
        )
        found = summed(estimates.view.tables.reference.map(work))
        for curve, slopes in zip(own, found, strict=True):
            totals[curve] = _through_shifts(estimates, predictor, slopes)
    return totals


def _through_shifts(estimates: DomainEstimates, predictor: Predictor, slopes: Any) -> _OfTotal:
    """A change in an area's totals is undone by its shift."""
    if (shifts := predictor.shifts) is None:
        return _OfTotal(slopes)
    size, (areas, width, _) = predictor.design.size, shifts.inverse.shape
    inverse = by_area(
        shifts.inverse.reshape(areas * width, -1), np.repeat(np.arange(areas), width), areas
    )
    solution, direct, leak = estimates.solution, slopes[:, :size], slopes[:, size:] @ inverse
    of_areas = solution.kept(
        (predictor, "areas"),
        partial(_of_areas, predictor, shifts, solution.data.base.tables.reference),
    )
    found = sparse.csr_array(direct - leak @ of_areas)
    # In a whole area all of it cancels, but for rounding.
    left = abs(found).sum(axis=1) > 1e-8 * abs(direct).sum(axis=1)
    return _OfTotal(sparse.diags_array(left * 1.0) @ found, leak)


def _of_areas(predictor: Predictor, shifts: Shifts, reference: Any) -> Any:
    areas, outputs = shifts.known.shape
    found = summed(
        reference.map(partial(predictor.derivatives, np.eye(outputs), shifts.areas, areas))
    )
    order = np.arange(outputs * areas).reshape(outputs, areas).T.ravel()
    return sparse.vstack(found, "csr")[order][:, : predictor.design.size]


def _factors(quantity: Linearised) -> dict[WeightedSum, Floats]:
    known = np.isfinite(quantity.value[0])
    return {term: np.where(known, slope[0], 0.0) for term, slope in quantity.gradient.items()}


def _paired(by_domain: Any, pairs: Pairs | None) -> Any:
    by_domain = sparse.csr_array(by_domain)
    return by_domain if pairs is None else by_domain[pairs.left] - by_domain[pairs.right]


def slopes_of(
    estimates: DomainEstimates, quantities: Sequence[Linearised], pairs: Pairs | None
) -> list[Slopes]:
    """The derivatives of each quantity."""
    totals, found = _of_totals(estimates, quantities), []
    for quantity in quantities:
        own: Slopes = {}
        for term, factor in _factors(quantity).items():
            if isinstance(curve := term.value, Predicted) and curve.model is not None:
                part = sparse.diags_array(factor) @ totals[curve].slopes
                own[curve.model] = own[curve.model] + part if curve.model in own else part
        found.append({model: _paired(model.rotated(part), pairs) for model, part in own.items()})
    return found


def is_shifted(quantity: Linearised) -> bool:
    """Whether known results bear on a quantity."""
    return any(curve.predictor.shifts is not None for curve in _curves([quantity]))


def _of_rows(term: WeightedSum, domains: Domains, chunk: Chunk) -> list[Any]:
    found = [term.at(chunk).value[0], domain_of(domains, chunk)]
    if isinstance(term.value, Predicted) and (shifts := term.value.predictor.shifts):
        area = shifts.area(chunk)
        found += [np.nan_to_num(term.value.predictor.means(chunk)[0] - shifts.known[area]), area]
    return found


def survey_effects(estimates: DomainEstimates, quantity: Linearised, pairs: Pairs | None) -> Any:
    """The sparse (cells, estimates) derivatives of a quantity in the survey's weights."""
    totals, domains, parts = _of_totals(estimates, [quantity]), estimates.domains, []
    for term, factor in _factors(quantity).items():
        work = partial(_of_rows, term, domains)
        value, domain, *shifted = estimates.view.tables.reference.gather(work, axis=0)
        part = by_area(value[:, None], domain.astype(np.int64), domains.count).T
        if shifted and isinstance(term.value, Predicted):
            leak = totals[term.value].leak
            part = part - leak @ by_area(*shifted, leak.shape[1] // shifted[0].shape[1]).T  # type: ignore[call-arg]
        parts.append(sparse.diags_array(factor) @ part)
    return sparse.csc_array(_paired(sum(parts[1:], parts[0]), pairs).T)
