"""Hansen's test of overidentifying restrictions."""

from sktests._data.sample import Sample
from sktests._estimators.dynamic.gmm import DynamicGMM
from sktests._families.base import SpecTest, TimeUse
from sktests._families.evidence import form_doubts
from sktests._families.moments import cluster_signs
from sktests._inference.draws import Randomiser
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome
from sktests._inference.reducer import reduce_groups
from sktests._model.capabilities import SpareMoments
from sktests._model.protocol import Model


class OveridentificationTest(SpecTest):
    """Test whether the instruments agree with one another (Hansen's J).

    The null is that every instrument is uncorrelated with the errors. The test needs
    more instruments than coefficients and many more groups than instruments, and
    allows heteroskedasticity and correlation within groups. It is always computed at
    the efficient two-step estimate, the only one at which it is chi-square.

    Parameters
    ----------
    estimator : DynamicGMM or InstrumentalVariables, default=DynamicGMM()

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    References
    ----------
    Hansen, L. P. (1982). Econometrica 50, 1029-1054.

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
    _advice = (
        "Drop doubtful instruments, treat more columns as endogenous, or add period "
        "effects."
    )
    _default_estimator = DynamicGMM
    _time = TimeUse.NONE

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return model.why_not(SpareMoments)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, moments = model.panel, model.require(SpareMoments).moments
        model.require_noise()
        takes_part = moments.any(axis=0)
        n_groups, n_clusters = int(takes_part.sum()), panel.count_clusters(takes_part)
        form = reduce_groups(panel, moments, n_clusters)
        form.require_feasible(panel.unit, "Use fewer instruments.")
        return Outcome(
            statistic=float(form.statistic()),
            law=chi_square(form.rank),
            n_groups=n_groups,
            n_obs=int(model.panel.sizes @ takes_part),
            schemes={"groups": cluster_signs(form, Randomiser(panel, model.levels()))},
            doubts=form_doubts(panel, form, centre=False),
        )
