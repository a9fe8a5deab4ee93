"""Tables, tests and regressions under a fit's weights."""

from __future__ import annotations

from polars_nonprob.data.terms import Term, TermsLike
from polars_nonprob.data.variables import Column, ColumnList
from polars_nonprob.results.fit.base import FitBase, FrameT
from polars_nonprob.results.tables.questions import Adjust, Family, Questions


class TableMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def table(
        self,
        questions: Questions,
        *,
        by: ColumnList | None = None,
        base: Column | None = None,
        level: float = 0.95,
        adjust: Adjust | None = None,
        details: bool = False,
    ) -> FrameT:
        """Every question by every banner, with bases and significance letters.

        Each cell is what `proportion` or `mean` gives for its column, and each letter follows
        from a `contrast`. ``pn.wide`` lays the result out for reading.

        Parameters
        ----------
        questions
            Columns of the sample, as names, expressions or selectors. Text, Enums and Booleans
            give the share of each answer, and numbers give the answer ``mean``. ``pn.factor`` and
            ``pn.number`` say otherwise. ``pn.multiple`` makes a multiple-choice question, and
            ``pn.net`` groups answers. A null is a skip, which leaves that question's base.
        by
            Columns or expressions, each a banner of its own, after one named ``Total``. Nulls
            form the column ``(missing)``.
        base
            A condition that the rows of all tables meet. The weights stay those of the fit.
        level
            The confidence level of the intervals and of the letters.
        adjust
            ``"holm"``, ``"bonferroni"`` or ``"fdr"``: the correction for testing all pairs of a
            banner's columns in one answer.
        details
            Add ``weighted_n``, the base under weights that average 1 in the whole sample.

        Returns
        -------
        frame
            ``question``, ``answer``, ``banner`` and ``column`` as text, in that order of rows;
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``; the column's unweighted base ``n``
            and Kish's ``effective_n``; its ``letter``; and in ``higher_than`` the letters of the
            banner's columns that are significantly lower, with spaces between them.
        """
        from polars_nonprob.results.tables.frames import table

        return self._own(table(self._analysis, questions, by, base, level, adjust, details))

    def test(self, column: Column | Term, by: ColumnList) -> FrameT:
        """Test that a column is the same in all domains of the population.

        A factor gets Rao and Scott's second-order F for independence, and a number gets Wald's F
        for equal means. Rows with a null in either are left out.

        Parameters
        ----------
        column
            A column of the sample, which is a factor or a number as in `table`.
        by
            The column whose domains are compared, or several, whose combinations are.

        Returns
        -------
        frame
            One row: ``statistic``, ``df``, ``df_denominator`` and ``p_value``.
        """
        from polars_nonprob.results.tables.comparing import test

        return self._own(test(self._analysis, column, by))

    def regress(
        self, target: Column, terms: TermsLike, *, family: Family = "gaussian", level: float = 0.95
    ) -> FrameT:
        """A generalised linear model of the population, under the fit's weights.

        The errors include the fitting of the weights and the reference's own error. Rows with a
        null in the target or in a term are left out, and the others keep their weights.

        Parameters
        ----------
        target
            A number or a binary column of the sample. It need not be a target of the fit.
        terms
            A formula, or a list of names, expressions and terms. Only the sample needs them.
        family
            ``"gaussian"``, ``"binomial"`` with the logit link, or ``"poisson"`` with the log link.
        level
            The confidence level.

        Returns
        -------
        frame
            ``term``, ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``p_value``.
        """
        from polars_nonprob.results.tables.regress import regress

        return self._own(regress(self._analysis, target, terms, family, level))

    def covariance(self, *, by: ColumnList | None = None) -> FrameT:
        """The covariances of the estimates of ``mean(by=by)``, for contrasts of one's own.

        Returns
        -------
        frame
            The `by` columns and ``target`` of one estimate, the same of another with the suffix
            ``_other``, and ``covariance``. Both run through all rows of `mean` in their order,
            so the last column is the square matrix, row by row.
        """
        from polars_nonprob.results.tables.comparing import covariances

        return self._own(covariances(self._analysis, by))
