"""Tests that the errors are unrelated to the regressors of other periods."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.gaps import gap_remedy
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_choice
from sktests._estimators.static.effects import FixedEffects
from sktests._families.base import SpecTest, TimeUse
from sktests._families.terms.chamberlain import chamberlain_test
from sktests._families.terms.responses import (
    centred_series,
    required_columns,
    responses,
)
from sktests._families.terms.scores import SeriesTerms, score_test
from sktests._families.terms.shares import share_on_demand
from sktests._inference.outcome import Outcome
from sktests._model.protocol import Model
from sktests._partitions.arguments import not_on_dask


class StrictExogeneityTest(SpecTest):
    r"""Test whether the errors feed back into later regressors.

    Fixed and random effects need errors that are uncorrelated with the regressors of
    every period. The test allows heteroskedasticity and serial correlation, and needs
    many groups. Omitted period effects or curvature can also make it reject.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
        After a pooled model, group effects that move with X count against the null.
    kind : {"leads", "chamberlain"}
        ``"leads"`` is a score test of next period's columns, on the rows that have a
        next period. ``"chamberlain"`` tests every period's columns in every period's
        equation, and so also rejects if the slopes change. It needs a linear model, a
        balanced panel, and far more groups than the columns times T squared.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    Let :math:`e_{it}` be the residual of group i in period t, and :math:`z_{it}` next
    period's columns, less their projection on the model's columns and effects. Summing
    by cluster c,

    .. math::

        Q = \Big(\sum_c s_c\Big)' \Big(\sum_c s_c s_c'\Big)^{-1} \Big(\sum_c s_c\Big),
        \qquad
        s_c = \sum_{(i, t) \in c} z_{it} e_{it}

    is chi-square. See :doc:`/background/shape`.

    References
    ----------
    Chamberlain, G. (1982). Multivariate regression models for panel data. Journal of
    Econometrics 18, 5-46. :doi:`10.1016/0304-4076(82)90094-X`

    Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, 2nd
    edition. MIT Press.

    Examples
    --------
    >>> from sktests import StrictExogeneityTest
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame[["lwage", "married", "union", "nr", "year"]]
    >>> test = StrictExogeneityTest(kind="chamberlain")
    >>> result = test.fit(men, "lwage", "nr", "year").test()
    >>> round(result.statistic, 2), result.df
    (128.09, 110)
    """

    _name = "Strict exogeneity test"
    _null = "The errors are uncorrelated with next period's regressors."
    _fault = "feedback"
    _default_estimator = FixedEffects

    def __init__(self, estimator: Any = None, *, kind: str = "leads") -> None:
        self.estimator = estimator
        self.kind = kind

    @property
    def _time(self) -> TimeUse:  # type: ignore[override]
        return TimeUse.LAGS if self.kind == "leads" else TimeUse.MATCHING

    def _require_partitionable(self) -> None:
        super()._require_partitionable()
        if self.kind == "chamberlain":
            raise not_on_dask(
                "StrictExogeneityTest(kind='chamberlain')", "Use kind='leads'."
            )

    def _check_options(self) -> None:
        check_choice("kind", self.kind, ["leads", "chamberlain"])

    def _title(self) -> str:
        return f"{self._name} ({'leads' if self.kind == 'leads' else 'Chamberlain'})"

    def _null_hypothesis(self) -> str:
        every = (
            "Apart from a group effect, the errors are uncorrelated with every "
            "period's regressors, and the slopes are the same in all periods."
        )
        return self._null if self.kind == "leads" else every

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        if self.kind == "chamberlain":
            return chamberlain_test(model, sample)
        panel, needed = model.panel, 1 + model.removed.groups
        has_next = np.append(panel.lagged_rows(1)[1:] >= 0, False)
        if overall.max(panel.total(1.0 * has_next)) < needed:
            raise InfeasibleTestError(
                f"The test needs groups with {needed + 1} adjacent periods, and none "
                f"of the {panel.census.n_groups:,} has them. {gap_remedy(panel)}"
            )
        found, columns = responses(model, sample, has_next), required_columns(sample)
        rows = np.arange(panel.n_obs) if panel.order is None else panel.order
        following = np.roll(rows, -1)
        if found[0].panel.n_obs < panel.n_obs:  # else the others' residuals are zero
            following = following[has_next]
        names = [f"next {name}" for name in columns.names]
        leads = SeriesTerms(names, centred_series(columns, following))
        outcome = score_test(found, leads, "Use fewer columns.")[1]
        if found[0].solver is None:
            return outcome
        share = share_on_demand(model, found, leads, "next period's columns")
        return replace(outcome, measure=share)
