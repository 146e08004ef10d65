"""The test of whether instrumented columns needed their instruments."""

from dataclasses import replace

import numpy as np

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError
from sktests._estimators.static.instrumental import InstrumentalVariables
from sktests._families.base import SpecTest, TimeUse
from sktests._families.pivoting import table_of
from sktests._families.terms.responses import Response
from sktests._families.terms.scores import SeriesTerms, wald_test
from sktests._families.terms.shares import share_on_demand
from sktests._inference.laws import chi_square, fisher
from sktests._inference.outcome import Outcome
from sktests._linalg import whitener
from sktests._model.capabilities import Instrumented
from sktests._model.protocol import Model


class EndogeneityTest(SpecTest):
    r"""Test whether least squares would do, in place of instrumental variables.

    The null is that the columns listed as endogenous are uncorrelated with the errors;
    the instruments must be valid. The statistic is the clustered Wald test of adding
    the first-stage residuals to the least-squares fit. Weak instruments leave it valid,
    with little power. ``details["forms"]`` has Durbin's and Wu and Hausman's
    statistics, which need independent errors of one variance.

    Parameters
    ----------
    estimator : InstrumentalVariables

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`v_{it}` what the instruments leave of the endogenous columns, it fits

    .. math::

        y_{it} = x_{it}' \beta + v_{it}' \gamma + \text{effects} + \text{error}

    by least squares. The statistic :math:`\hat\gamma' V^{-1} \hat\gamma`, with V the
    clustered covariance of :math:`\hat\gamma`, is chi-square.

    References
    ----------
    Hausman, J. A. (1978). Specification tests in econometrics. Econometrica 46,
    1251-1271. :doi:`10.2307/1913827`

    Examples
    --------
    >>> from sktests import EndogeneityTest, InstrumentalVariables
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame[["lwage", "expersq", "hours", "married", "nr"]]
    >>> test = EndogeneityTest(InstrumentalVariables(["hours"], effects=None))
    >>> test.fit(men, "lwage", "nr", instruments="married").test().reject()
    True
    """

    _name = "Endogeneity test (Durbin-Wu-Hausman)"
    _null = "The instrumented columns are uncorrelated with the errors."
    _advice = "Keep the instruments: least squares is biased."
    _default_estimator = InstrumentalVariables
    _time = TimeUse.NONE
    _judges_new_rows = False

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        found = model.require(Instrumented)
        fit, controls = found.uninstrumented, found.first_stage_residuals
        solver, weigh = fit.solver, fit.solver.transformation.weigh
        model.require_noise()
        own = overall.add(np.einsum("kn,kn->k", controls, weigh(controls)))
        columns = fit.regressors.loadings[:, np.isin(fit.regressors.names, found.names)]
        is_left = own > 1e-16 * ((fit.regressors.gram @ columns) * columns).sum(axis=0)
        if not is_left.any():
            raise InfeasibleTestError(
                "The instruments predict the endogenous columns exactly, so both fits "
                "are the same. Check that no instrument is a copy of such a column."
            )
        terms = SeriesTerms(np.array(found.names)[is_left].tolist(), controls[is_left])
        response = Response.of_least_squares(solver, fit.residuals)
        outcome = wald_test(response, terms, "Add groups.")
        added = solver.refit(terms.series.copy())
        root = whitener(overall.add(weigh(added) @ added.T), own[is_left])
        share = (
            np.square(root @ overall.add(added @ response.residuals)).sum()
            / fit.sum_of_squares
        )
        n_free = overall.add(len(solver.transformation.rows))
        n_free -= model.panel.census.n_groups * (
            model.removed.groups > model.removed.levels
        )
        df = len(root), max(n_free - solver.rank - len(root), 1)
        forms = {
            "Durbin": (n_free * share, chi_square(df[0])),
            "Wu-Hausman": (share / (1 - share) * df[1] / df[0], fisher(*df)),
        }
        return replace(
            outcome,
            details={**outcome.details, "forms": table_of(forms)},
            measure=share_on_demand(
                model, [response], terms, "the first-stage residuals"
            ),
        )
