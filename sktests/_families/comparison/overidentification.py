"""Hansen's test of overidentifying restrictions."""

from typing import Any

import numpy as np

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, listing
from sktests._estimators.dynamic.gmm import DynamicGMM
from sktests._families.assumptions import form_doubts
from sktests._families.base import SpecTest, TimeUse, taking_part
from sktests._families.moments import cluster_signs
from sktests._inference.draws import Randomiser
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome
from sktests._inference.reducer import reduce_groups
from sktests._model.capabilities import SpareMoments
from sktests._model.protocol import Model
from sktests._model.spare_moments import owed_to


class OveridentificationTest(SpecTest):
    r"""Test whether the instruments agree with one another (Hansen's J).

    The null is that every instrument is uncorrelated with the errors. The test needs
    more instruments than coefficients and many more groups than instruments, and
    allows heteroskedasticity and correlation within groups. It is always computed at
    the efficient two-step estimate, the only one at which it is chi-square.

    Parameters
    ----------
    estimator : DynamicGMM or InstrumentalVariables, default=DynamicGMM()
    subset : "levels", or str or list of str, optional
        Test some instruments alone, trusting the rest (difference-in-Hansen).
        ``"levels"`` are the lagged changes that a system adds. A name stands for all
        the instruments made from that column of X or of ``instruments``; ``"y"``, or
        its own name, for the outcome's. Unnamed instruments are ``"z0"``, ``"z1"``, ...

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`g_c(b)` the sum over cluster c of the instruments times the residuals at
    the coefficients b, and :math:`b_1` the one-step estimate,

    .. math::

        J = \min_b \Big(\sum_c g_c(b)\Big)' \Big(\sum_c g_c(b_1) g_c(b_1)'\Big)^{-1}
        \Big(\sum_c g_c(b)\Big).

    It is chi-square, with as many degrees of freedom as instruments less coefficients.

    References
    ----------
    Hansen, L. P. (1982). Large sample properties of generalized method of moments
    estimators. Econometrica 50, 1029-1054. :doi:`10.2307/1912775`

    Examples
    --------
    >>> from sktests import OveridentificationTest
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> test = OveridentificationTest()
    >>> test = test.fit(men[["married", "union"]], men["lwage"], men["nr"], men["year"])
    >>> round(test.test().statistic, 2), test.test().df
    (130.27, 20)
    """

    _name = "Test of overidentifying restrictions (Hansen)"
    _null = "All the instruments are uncorrelated with the errors."
    _fault = "invalid_instruments"
    _default_estimator = DynamicGMM
    _time = TimeUse.NONE

    def __init__(self, estimator: Any = None, *, subset: Any = None) -> None:
        self.estimator = estimator
        self.subset = subset

    @property
    def _names(self) -> list[Any]:
        return list(self.subset) if np.ndim(self.subset) else [self.subset]

    def _check_options(self) -> None:
        are_names = all(isinstance(name, str) for name in self._names)
        if self.subset is not None and not (are_names and self._names):
            raise ValueError(
                f"subset={self.subset!r} must be 'levels', the names of some "
                "instruments, or None for all."
            )

    def _title(self) -> str:
        return self._name if self.subset is None else "Difference-in-Hansen test"

    def _null_hypothesis(self) -> str:
        if self.subset is None:
            return self._null
        return (
            f"The instruments of {listing(self._names)} are valid, if the others are."
        )

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return model.why_not(SpareMoments)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, spare = model.panel, model.require(SpareMoments)
        model.require_noise()
        moments = spare.moments
        if self.subset is not None:
            names = ["y" if name == sample.y_name else name for name in self._names]
            if not len(moments := owed_to(names, spare, panel)):
                raise InfeasibleTestError(
                    f"The other instruments span those of {listing(self._names)}, so "
                    "they add nothing to test. Choose another subset."
                )
        takes_part = moments.any(axis=0)
        form = reduce_groups(panel, moments, panel.count_clusters(takes_part))
        form.require_feasible(panel.unit, "Use fewer instruments.")
        return Outcome(
            statistic=float(form.statistic()),
            law=chi_square(form.rank),
            **taking_part(panel, np.asarray(takes_part)),
            schemes={"groups": cluster_signs(form, Randomiser(panel, model.levels()))},
            doubts=form_doubts(panel, form, centre=False),
        )
