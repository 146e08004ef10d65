"""The Wald test of linear restrictions on the coefficients."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_choice, counted
from sktests._estimators.m.estimators import m_coefficients
from sktests._estimators.static.effects import FixedEffects
from sktests._estimators.static.linear import linear_coefficients
from sktests._families.assumptions import LEAST_SIGNS, too_few_signs
from sktests._families.base import SpecTest, TimeUse, taking_part
from sktests._families.coefficients.doubts import wald_doubts
from sktests._families.coefficients.hypothesis import Restrictions
from sktests._families.coefficients.wild import WildDraws
from sktests._families.coefficients.wild_rows import WildRows
from sktests._inference.laws import Law, ScipyLaw, fisher
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array, whitener
from sktests._model.capabilities import Linear
from sktests._model.coefficients import Coefficients, Optimum
from sktests._model.covariances import (
    BY_CLUSTER,
    COVARIANCES,
    Covariance,
    covariance_of,
)
from sktests._model.protocol import Model
from sktests._partitions.arguments import not_on_dask

# Numbers of clusters that identify a hypothesis:
_ALONE, _FEW_TREATED = 1.5, 4


class WaldTest(SpecTest):
    r"""Test linear restrictions on a model's coefficients.

    The statistic is in the form of F: the squared t for one restriction. The bootstrap
    is the restricted wild cluster bootstrap, which suits few or uneven clusters. It
    tries every pattern of signs if there are no more than ``n_resamples``.
    ``details["coefficients"]`` is the table of ``summary()``; for a model from
    scikit-learn it is that of the unpenalised fit.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
        Any of the library's, or a linear or generalised linear model from
        scikit-learn.
    hypothesis : str, optional
        Equations such as ``"a = 0, b = 2 * c"``, in the names of the table. By default
        all slopes are zero. Backticks quote a name that looks like a number.
    covariance : str, default="clustered"
        As in ``summary()``. With ``"cr2"`` the law is Pustejovsky and Tipton's.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    For q restrictions :math:`R b = r` on coefficients whose covariance is V,

    .. math::

        F = \frac{1}{q} (R b - r)' (R V R')^{-1} (R b - r).

    See :doc:`/background/standard-errors`.

    References
    ----------
    Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). Bootstrap-based
    improvements for inference with clustered errors. Review of Economics and Statistics
    90, 414-427. :doi:`10.1162/rest.90.3.414`

    Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust
    variance estimation and hypothesis testing in fixed effects models. Journal of
    Business & Economic Statistics 36, 672-683. :doi:`10.1080/07350015.2016.1247004`

    Examples
    --------
    >>> from sktests import Bootstrap, WaldTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> test = WaldTest(hypothesis="capital = 0")
    >>> test = test.fit(firms.data, firms.target, firms.groups)
    >>> round(test.test(Bootstrap(n_resamples=2048)).pvalue, 4)
    0.0244
    """

    _name = "Wald test"
    _null = "All the slopes are zero."
    _advice = "Do not impose the restrictions."
    _default_estimator = FixedEffects
    _time = TimeUse.NONE
    _judges_new_rows = False
    _takes_own_slopes = True

    def __init__(
        self,
        estimator: Any = None,
        *,
        hypothesis: str | None = None,
        covariance: str = "clustered",
    ) -> None:
        self.estimator = estimator
        self.hypothesis = hypothesis
        self.covariance = covariance

    def _require_partitionable(self) -> None:
        super()._require_partitionable()
        if BY_CLUSTER.get(self.covariance):
            what = f"WaldTest(covariance={self.covariance!r})"
            raise not_on_dask(what, "Use the default, covariance='clustered'.")

    def _check_options(self) -> None:
        check_choice("covariance", self.covariance, COVARIANCES)
        if not isinstance(self.hypothesis, str | None):
            raise ValueError(
                f"hypothesis={self.hypothesis!r} is not text. Write it as in "
                "'a = 0, b = c', or leave it at None to test all slopes."
            )

    def _null_hypothesis(self) -> str:
        text = self.hypothesis
        return self._null if text is None else f"The coefficients satisfy {text}."

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        if sample.X is None:
            raise InfeasibleTestError("The test is about coefficients, so it needs X.")
        table, panel = coefficients_of(model), model.panel
        restrictions = Restrictions.of(self.hypothesis, table)
        covariance = covariance_of(table, self.covariance)
        directions, gaps = restrictions.in_parameters(table)
        statistic, law = _statistic(covariance, directions, gaps)
        doubts, support = wald_doubts(model, covariance, directions, law)
        # The doubts say what the usual warnings do, and only where they apply.
        summary, notes = (
            replace(covariance, doubts=table.doubts).tabulate()
            if covariance.across
            else covariance.tabulate()
        )
        outcome = Outcome(
            statistic=statistic,
            law=law,
            **taking_part(panel),
            schemes={"groups": _scheme(model, covariance, directions, gaps, statistic)},
            details={"coefficients": summary},
            notes=notes,
            doubts=doubts,
        )
        if support.worth < _ALONE:
            return replace(
                outcome,
                flaw=f"One {panel.unit} all but alone identifies what the hypothesis "
                "tests, and no residual shows its noise. Test other coefficients.",
            )
        # With a handful of treated clusters, few patterns of signs differ.
        is_thin = support.n_main <= min(_FEW_TREATED, table.n_clusters / 5)
        is_thin |= table.n_clusters <= LEAST_SIGNS
        if is_thin and self.covariance in BY_CLUSTER and table.fit:
            with suppress(InfeasibleTestError):  # then the bootstrap stays
                careful = _cr2_law(table, directions, gaps, statistic)
                if careful.df[1] >= 1:
                    return replace(outcome, careful=careful)
        return outcome


def _statistic(
    covariance: Covariance, directions: Array, gaps: Array
) -> tuple[float, Law]:
    root = _whitener(covariance, directions)
    factor, law = _law(covariance, directions)
    return factor * float(np.square(root @ gaps).sum()) / len(gaps), law


def _scheme(
    model: Model,
    covariance: Covariance,
    directions: Array,
    gaps: Array,
    statistic: float,
) -> Scheme:
    count, fit = covariance.table.n_clusters, covariance.table.fit
    note, flaw = _coarseness(count, model.panel.unit), too_few_signs(model.panel, count)
    if covariance.kind in BY_CLUSTER or fit is None:
        draws = WildDraws(model, covariance, directions, gaps, statistic)
        return Scheme(draws, note, exhaustive=draws.exhaustive, flaw=flaw, work=count)
    return Scheme(WildRows(fit, covariance, directions, gaps, statistic), flaw=flaw)


def _cr2_law(
    table: Coefficients, directions: Array, gaps: Array, statistic: float
) -> Law:
    """CR2's law on the scale of another statistic, where signs would be too few."""
    own, law = _statistic(covariance_of(table, "cr2"), directions, gaps)
    scale = statistic / own if own > 0 else 1.0
    description = f"the law of the CR2 statistic, {law.description}"
    return Law(ScipyLaw("f", (*law.df, 0.0, scale)), description, df=law.df)


def coefficients_of(model: Model) -> Coefficients:
    """The library's estimators have a table; scikit-learn's get one here."""
    if table := model.get(Coefficients):
        return table
    if optimum := model.get(Optimum):
        return m_coefficients(optimum.coefficients, model)
    if (linear := model.get(Linear)) and linear.fit:
        return linear_coefficients(linear.fit, model, model.panel.census.n_obs)
    causes = [note for note in model.notes if "wrapped in CrossFitted" in note]
    raise InfeasibleTestError(" ".join([*causes, model.why_not(Coefficients)]))


def _whitener(covariance: Covariance, directions: Array) -> Array:
    count, leverage = len(directions), covariance.leverage
    if leverage and leverage.is_hidden(directions).any():
        raise InfeasibleTestError(
            "One cluster alone identifies what the hypothesis tests, and no residual "
            "shows its noise. Test other coefficients."
        )
    root = whitener(directions @ covariance.matrix @ directions.T)
    if len(root) < count or (count > covariance.df and covariance.kind != "classical"):
        raise InfeasibleTestError(
            f"The {covariance.kind} covariance of {counted(count, 'restriction')} is "
            "not positive definite: there are too few clusters or periods for them. "
            "Test fewer restrictions"
            + ", or use covariance='clustered'" * (covariance.kind not in BY_CLUSTER)
            + "."
        )
    return root


def _law(covariance: Covariance, directions: Array) -> tuple[float, Law]:
    """What multiplies the statistic, and its law."""
    count = len(directions)
    if covariance.kind != "cr2":
        return 1.0, fisher(count, covariance.df)
    wishart = covariance.degrees_of_freedom(directions)
    if (left := wishart - count + 1) <= 0:  # Hotelling's law needs more
        raise InfeasibleTestError(
            f"The clusters are too few or too uneven for CR2 to test {count} "
            "restrictions at once. Test fewer, or use covariance='clustered' and "
            "test('bootstrap')."
        )
    df = (count, left)
    return left / wishart, Law(ScipyLaw("f", df), f"F({count}, {left:.4g})", df=df)


def _coarseness(n_clusters: int, unit: str) -> str:
    if n_clusters > 8:
        return ""
    return f"With {n_clusters} {unit}s no p-value is below {2 / 2**n_clusters:.2g}."
