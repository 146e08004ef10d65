"""Tests of group effects and of AR(1) errors, each allowing for the other."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._effect_sizes.correlations import autoregression
from sktests._errors import check_choice
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.base import SpecTest, TimeUse
from sktests._families.cross_section.common import refuse_removed_means
from sktests._families.cross_section.row_sets import RowSets
from sktests._families.pivoting import backed_by, table_of, unconfirmed
from sktests._families.refitting import refitted
from sktests._families.serial import common
from sktests._families.serial.component_moments import robust_test
from sktests._inference.effect import Measurement
from sktests._inference.laws import Law, chi_square, normal
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model

_NULLS = {
    "serial": "Neighbouring errors are no more alike than a group effect makes them.",
    "effects": "There are no group effects, though the errors may be AR(1).",
    "joint": "There are no group effects, and the errors are not serially correlated.",
}


class ErrorComponentsTest(SpecTest):
    r"""Tell group effects from first-order serial correlation, in pooled residuals.

    The statistics are those of plm's ``pbsytest``, except that no lag crosses a gap.
    Their laws allow only a slight presence of the other component, and need long groups
    and one variance. So use ``test("auto")``, whose p-value is that of a robust form.
    ``details["forms"]`` has that and the published ones.

    Parameters
    ----------
    estimator : estimator, default=least squares
        A linear model. It supplies the columns and any period effects; the pooled fit
        is made here.
    kind : {"serial", "effects", "joint"}
        Serial correlation allowing for effects; effects allowing for serial
        correlation (one-sided); or Baltagi and Li's test of both.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    Of n pooled residuals u, let a be the sum of the products of two different rows of a
    group over the sum of squares, and r the sum of each u times its lag, over the sum
    of those u squared. If there are :math:`p` ordered pairs of such different rows, and
    :math:`q` rows with a lag,

    .. math::

        z_\text{effects} = \frac{n (a - 2 r)}{\sqrt{2 (p - 2 q)}}, \qquad
        LM_\text{serial} = \frac{n^2 (r - a q / p)^2 \, p}{q (p - 2 q)},

    and the joint statistic is :math:`z_\text{effects}^2 + n^2 r^2 / q`.

    References
    ----------
    Bera, A. K., Sosa-Escudero, W. and Yoon, M. (2001). Tests for the error component
    model in the presence of local misspecification. Journal of Econometrics 101, 1-23.

    Baltagi, B. H. and Li, Q. (1991). A joint test for serial correlation and random
    individual effects. Statistics & Probability Letters 11, 277-280.
    :doi:`10.1016/0167-7152(91)90156-L`

    Examples
    --------
    >>> from sktests import ErrorComponentsTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> test = ErrorComponentsTest().fit(firms.data, firms.target, firms.groups)
    >>> round(test.test().statistic, 3)
    11.418
    """

    _default_estimator = PooledLeastSquares
    _time = TimeUse.LAGS

    def __init__(self, estimator: Any = None, *, kind: str = "serial") -> None:
        self.estimator = estimator
        self.kind = kind

    @property
    def _fault(self) -> str:  # type: ignore[override]
        return "serial_correlation" if self.kind == "serial" else "group_effects"

    def _check_options(self) -> None:
        check_choice("kind", self.kind, _NULLS)

    def _title(self) -> str:
        authors = "Baltagi and Li" if self.kind == "joint" else "Bera and others"
        return f"Error components test ({authors})"

    def _null_hypothesis(self) -> str:
        return _NULLS[self.kind]

    def _measure(self, model: Model) -> Callable[[], Measurement | None] | None:
        return partial(autoregression, model) if self.kind == "serial" else None

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel = model.panel
        model.require(Linear)
        common.require_pairs(panel, panel.lagged_rows(1), 3)
        model.require_variation_within_groups()
        model = refitted(model, sample, within=False)
        refuse_removed_means(model.levels(), RowSets(panel, by_period=False))
        pivot, forms = robust_test(model, self.kind), _published(model.levels(), panel)
        statistic, law = forms[self.kind]
        cause = (
            "the published law needs long groups, one variance, and little of the "
            "other component"
        )
        doubts = unconfirmed(cause, pivot, statistic, law) if panel.is_plain else None
        forms[f"{self.kind}, robust"] = pivot.statistic, pivot.law
        outcome = backed_by(pivot, statistic, law, doubts)
        return replace(outcome, details={"forms": table_of(forms)})


def _published(errors: Array, panel: Panel) -> dict[str, tuple[float, Law]]:
    """The neighbours' products are over the later rows' squares alone, as in plm."""
    later = np.flatnonzero(panel.lagged_rows(1) >= 0)
    n_obs = panel.census.n_obs
    n_near, n_pairs = overall.add((len(later), panel.sizes @ (panel.sizes - 1)))
    n_far, products = n_pairs - 2 * n_near, panel.total(errors) ** 2
    products -= panel.total(errors**2)
    shared = overall.sum(products) / overall.add(errors @ errors)
    own = errors[later]
    near = float(ratio(*overall.add((own @ errors[later - 1], own @ own))))
    effects = n_obs * (shared - 2 * near) / np.sqrt(2 * n_far)
    serial = (
        (n_obs * (near - shared * n_near / n_pairs)) ** 2 * n_pairs / n_near / n_far
    )
    unobserved = ratio(overall.sum(products), overall.norm(products))
    return {
        "serial": (float(serial), chi_square(1)),
        "effects": (float(effects), normal("greater")),
        "effects, two-sided": (float(effects**2), chi_square(1)),
        "joint": (float(effects**2 + (n_obs * near) ** 2 / n_near), chi_square(2)),
        "unobserved effects (Wooldridge)": (float(unobserved), normal("two-sided")),
    }
