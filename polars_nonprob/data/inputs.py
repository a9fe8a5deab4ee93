"""The inputs of a fit, checked as far as schemas allow. Nothing here reads a row."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from polars_nonprob.data import forms
from polars_nonprob.data.references import (
    Population,
    Reference,
    Survey,
    Totals,
    WeightedFile,
    numeric,
)
from polars_nonprob.data.terms import Terms, TermsLike, resolve_terms
from polars_nonprob.data.variables import (
    Column,
    ColumnList,
    Frame,
    Partitions,
    Resolver,
    Role,
    Schema,
    Side,
    Variable,
    schema_of,
)
from polars_nonprob.errors import OptionError
from polars_nonprob.options.common import CommonOptions, Within
from polars_nonprob.options.variance import BRR


class Inputs:
    """The sample, the reference, and the variables that a fit reads from them.

    Attributes
    ----------
    covariates
        The variables of all models that both sources have.
    resolved
        The terms of each model, by its argument.
    own
        The further variables that each source is read with. They may not be null.
    null_levels
        The variables in which null is a level, under ``nulls="error"``.
    keepable
        The factors in which an option of the estimator would make it one.
    """

    def __init__(
        self,
        frame: Frame | Partitions,
        target: ColumnList | None,
        reference: Reference | WeightedFile,
        options: CommonOptions,
    ) -> None:
        if not isinstance(reference, Survey | Population | Totals | WeightedFile):
            raise OptionError(
                f"reference is a {type(reference).__name__}. Say what it is: "
                "pn.Survey(frame, weights=...), pn.Population(frame) or pn.Totals(...)."
                + " In a dict by group, say so of each entry."
                * isinstance(reference, Mapping)
            )
        self.schemas: dict[Side, Schema] = {"sample": schema_of(frame, "sample")}
        self.given: dict[Side, Frame | Partitions] = {"sample": frame}
        if isinstance(reference, Survey | Population):
            self.schemas["reference"] = schema_of(reference.frame, "reference")
            self.given["reference"] = reference.frame
        # A DataFrame can be changed in place. Its clone costs nothing, and stays as it is.
        self.given = {
            s: g.clone() if isinstance(g, pl.DataFrame) else g for s, g in self.given.items()
        }
        self.lazy = not isinstance(frame, pl.DataFrame)
        self.reference, self.options = reference, options
        if isinstance(options.variance, BRR) and (
            reference.replicates
            if isinstance(reference, Survey)
            else not isinstance(reference, WeightedFile)
        ):
            raise OptionError(
                "variance=pn.BRR() makes replicates from a Survey's strata and clusters. For this "
                "reference, use pn.Bootstrap(n) or pn.Jackknife()."
            )
        self.resolver = resolver = Resolver(self.schemas["sample"], "sample")
        self.targets = [] if target is None else resolver.distinct(target, "target")
        #: The targets whose nulls only leave their own base.
        self.skipped = list(self.targets) if options.target_nulls else []
        self.case_weights = None
        if options.case_weights is not None:
            found = resolver.one(options.case_weights, "case_weights", "number")
            self.case_weights = numeric(found, resolver, "case_weights")
        self.resolved: dict[str, Terms] = {}
        self.covariates: list[Variable] = []
        self.null_levels: set[Variable] = set()
        self.keepable: list[Variable] = []
        self.own: dict[Side, list[Variable]] = {"sample": list(self.targets), "reference": []}
        self.clusters = self.keys(options.clusters, "clusters")

    def keys(self, items: ColumnList | None, argument: str) -> list[Variable]:
        """Resolve columns that group the sample's rows, and have the fit read them."""
        found = [] if items is None else self.resolver.many(items, argument, "factor")
        if items is not None and not found:
            raise OptionError(f"{argument} names no column. Give at least one, or None.")
        self.own["sample"] += found
        return found

    def terms(self, given: TermsLike, argument: str) -> Terms:
        """Resolve the terms of a model, and add their variables to those that the fit reads."""
        terms = self.resolved[argument] = self.resolve(given, argument)
        for variable in terms.variables:
            if any(variable.source == target.source for target in self.targets):
                raise OptionError(
                    f"{argument} includes the target {variable.name!r}. Leave it out of the terms."
                )
        self.require_in_reference(terms, argument)
        self.add_covariates(terms.variables)
        return terms

    def add_covariates(self, variables: Iterable[Variable]) -> None:
        """Have the fit read variables from both sources."""
        self.covariates = list(dict.fromkeys([*self.covariates, *variables]))

    def sample_terms(self, given: TermsLike, argument: str) -> Terms:
        """Resolve terms that only the sample needs to have. They may include a target."""
        terms = self.resolved[argument] = self.resolve(given, argument)
        known = set(self.own["sample"])
        self.own["sample"] += [v for v in terms.variables if v not in known]
        return terms

    def column(self, item: Column, side: Side, argument: str, role: Role = "number") -> Variable:
        """Resolve a further column of one source, and add it to those that the fit reads."""
        if side == "reference":
            self.require_rows(f"{argument}=")
        resolver = self.resolver if side == "sample" else Resolver(self.schemas[side], side)
        self.own[side].append(resolver.one(item, argument, role))
        return self.own[side][-1]

    def resolve(self, given: TermsLike, argument: str) -> Terms:
        """Resolve terms on the sample. Selectors pass over targets, case weights and groups."""
        own = [*self.targets, *filter(None, [self.case_weights])]
        skip = [*self._fixed, *(variable.roots[0] for variable in own if variable.plain)]
        return resolve_terms(given, self.resolver, argument, skip)

    @property
    def _fixed(self) -> Sequence[str]:
        return self.options.over if isinstance(self.options.over, Within) else ()

    def require_in_reference(self, terms: Terms, argument: str) -> None:
        """Fail unless the reference can give the totals of these terms."""
        if isinstance(self.reference, WeightedFile):
            raise self.reference.refusal("Comparing terms")
        if not isinstance(self.reference, Totals):
            for variable in terms.variables:
                variable.dtype(self.schemas["reference"], "reference")
            return
        for variable in terms.variables:
            if variable.basis is not None:
                raise OptionError(
                    f"{argument}: the spline of {variable.name!r} needs the reference's rows, "
                    "which Totals does not have. Use a Survey or a Population."
                )
            if variable.name in variable.roots and not variable.plain and not _aliased(variable):
                raise OptionError(
                    f"{argument}: an expression of {variable.name!r} would be matched to the "
                    "total of that column. Name it with .alias(), and give its total by that name."
                )
        if not self.reference.lazy:
            margins = self.reference.margins()
            for product in terms.products:
                names = [variable.name for variable in product]
                if not (forms.own_margin(margins, names) or forms.wider_margins(margins, names)):
                    raise forms.missing_term(margins, names)

    def require_rows(self, purpose: str, instead: str | None = None) -> None:
        """Fail if the reference is only totals, and offer what works with them `instead`."""
        if isinstance(self.reference, WeightedFile):
            raise self.reference.refusal(purpose)
        if isinstance(self.reference, Totals):
            raise OptionError(
                f"{purpose} needs the reference's rows, which Totals does not have. Use a Survey "
                f"or a Population (with count= for cells){f', or {instead}' if instead else ''}."
            )

    def require_targets(self, purpose: str) -> None:
        """Fail if the fit has no target."""
        if not self.targets:
            raise OptionError(f"{purpose} needs a target. Give it as the fit's first argument.")

    def sides_with(self, variables: Iterable[Variable]) -> list[Side]:
        """The sources that have all these variables."""
        wanted = list(variables)
        return [s for s, schema in self.schemas.items() if all(v.found_in(schema) for v in wanted)]

    def groups(self, by: ColumnList | None, needed: Sequence[Side]) -> list[Variable]:
        """Resolve the columns of domains, which the sources in `needed` must have."""
        if by is None:
            return []
        if "reference" in needed:
            self.require_rows("by= with this estimator")
        resolver = self.resolver
        if "sample" not in needed:
            resolver = Resolver(self.schemas["reference"], "reference")
        variables = resolver.distinct(by, "by", "factor")
        for variable in variables:
            for side in {*needed, *self.sides_with(variables)}:
                variable.dtype(self.schemas[side], side)
        return variables


def _aliased(variable: Variable) -> bool:
    return not variable.expr.meta.undo_aliases().meta.eq(variable.expr)
