"""Arellano's test of a covariance structure."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_choice, check_flags
from sktests._estimators.dynamic.three_stage import DynamicThreeStage
from sktests._families.applicability import unless
from sktests._families.assumptions import form_doubts
from sktests._families.base import SpecTest, TimeUse
from sktests._families.covariance.doubts import assumed_variance, weak_instruments
from sktests._families.covariance.draws import robust_schemes
from sktests._families.covariance.products import (
    CellMisfits,
    NormalErrors,
    PeriodErrors,
)
from sktests._families.matched_laws import biases_products, with_matched_law
from sktests._families.moments import MomentStatistic, redrawn
from sktests._inference.draws import Pivoted, Randomiser
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome
from sktests._inference.quadratic import require_more_units
from sktests._inference.reducer import moment_weights
from sktests._limits import MAX_MOMENTS, check_cells, check_limit
from sktests._linalg import Array, generalised_inverse, orthonormal, whitener
from sktests._model.capabilities import FirstPeriod, Refittable
from sktests._model.protocol import Model
from sktests._solvers.structures import Cells, Structure, make_structure

_FEWER = "Use fewer periods, or PortmanteauTest with max_lag."
_LEAST_SUPPORT = 30


class CovarianceStructureTest(SpecTest):
    r"""Test whether the errors' covariances across periods follow a given scheme.

    The null is that the covariance matrix of a group's errors has the structure, with
    a group effect on top; if the estimator works in differences, so does the test.
    The built-in structures are stationary, so a variance that changes over time also
    makes the test reject. It needs many more groups than pairs of periods.

    Parameters
    ----------
    estimator : estimator, default=DynamicThreeStage()
    structure : {"white_noise", "ma", "ar"}, matrices, or (function, start)
        A list or dict of matrices says that the covariance matrix is a linear
        combination of them. ``function(parameters, lags)`` returns the matrix itself,
        given the matrix of calendar distances between periods; ``start`` is a list or
        dict of first guesses. Both describe the tested errors, group effect included.
    order : int, default=1
        The order of the moving average.
    statistic : {"mcs", "wald"}
        Minimum chi-square or Wald; they are equal for linear structures.
    variance : {"robust", "homoskedastic", "normal"}
        ``"robust"`` serves any estimator and unbalanced data. The others are for
        ``DynamicThreeStage``, and assume that the errors' moments do not depend on X;
        ``"normal"`` rejects too often unless the errors are normal too.
    center : bool, default=False
        Take the variance around the sample covariances, as published, and not around
        the null. That rejects too often unless groups are very many.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    Let :math:`\hat\omega` hold the residuals' distinct covariances between periods, V
    their variance, and :math:`\omega(\theta)` those of the structure. The published
    statistic is

    .. math::

        S = \min_\theta \, (\hat\omega - \omega(\theta))' V^{-1} (\hat\omega -
        \omega(\theta)),

    and the default is S / (1 + S / N) for N groups. It is chi-square, with as many
    degrees of freedom as covariances less parameters. See
    :doc:`/background/covariance`.

    References
    ----------
    Arellano, M. (1990). Testing for autocorrelation in dynamic random effects models.
    Review of Economic Studies 57, 127-134.

    Examples
    --------
    >>> from sktests import CovarianceStructureTest
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> test = CovarianceStructureTest(structure="ma")
    >>> test.fit(men[["married", "union"]], men["lwage"], men["nr"], men["year"])
    CovarianceStructureTest(structure='ma')
    >>> list(test.test().details["parameters"].index)
    ['effect_variance', 'variance', 'autocovariance_1']
    """

    _name = "Covariance structure test (Arellano)"
    _advice = "Try a richer scheme: select_covariance_structure searches for one."
    _default_estimator = DynamicThreeStage
    _time = TimeUse.ORDER

    def __init__(
        self,
        estimator: Any = None,
        *,
        structure: Any = "white_noise",
        order: int = 1,
        statistic: str = "mcs",
        variance: str = "robust",
        center: bool = False,
    ) -> None:
        self.estimator = estimator
        self.structure = structure
        self.order = order
        self.statistic = statistic
        self.variance = variance
        self.center = center

    def _null_hypothesis(self) -> str:
        scheme = make_structure(self.structure, self.order, False).description
        effect = (
            "Apart from a group effect, the"
            if isinstance(self.structure, str)
            else "The"
        )
        return f"{effect} errors' variances and covariances are those of {scheme}."

    def _check_options(self) -> None:
        make_structure(self.structure, self.order, False)
        check_choice("statistic", self.statistic, ["mcs", "wald"])
        check_choice("variance", self.variance, ["robust", "homoskedastic", "normal"])
        check_flags(center=self.center)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return unless(model.get(FirstPeriod), "Meant for DynamicThreeStage.")

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        structure = make_structure(self.structure, self.order, model.removed.levels)
        errors = PeriodErrors(model.panel, model.removed.levels)
        n_periods = len(errors.periods)
        structure.require_periods(n_periods, max(sample.panel.n_periods - n_periods, 0))
        model.require_variation_within_groups()
        data = _Covariances.of(model, errors)
        cells, observed = data.cells, data.observed
        variance = (
            data.variance
            if self.variance == "robust"
            else self._classical(model, errors)
        )
        root = whitener(variance)
        efficient = structure.fit(observed, root, cells)
        structure.require_identified(structure.jacobian(efficient, cells))

        # Efficient weights are correlated with the covariances, which biases the fit
        # towards zero. So the reported parameters, and the Wald form, use plain ones.
        plain_root = np.diag(np.sqrt(data.counts)) / np.abs(observed).max()
        plain = structure.fit(observed, plain_root, cells)
        anchor = plain if self.statistic == "wald" else efficient
        restrictions = null_space(orthonormal(structure.jacobian(anchor, cells)).T).T
        # Each group's contribution is measured from the null, and not from the sample.
        fitted = structure.covariances(anchor, cells)
        mixing = restrictions / data.masses
        recipe = data.recipe(fitted, mixing, self.center)
        randomiser = Randomiser(model.panel, model.levels())
        normal = NormalErrors(errors, cells.matrix(fitted), randomiser)
        refittable = None if model.removed.levels else model.get(Refittable)
        if refittable and biases_products(model):
            recipe = recipe.unbiased(normal, refittable.solver)
        form = recipe.form(model.levels(), model.influence)
        misfits = CellMisfits(model.panel.whole, errors, cells, fitted, mixing)
        schemes = robust_schemes(
            form, misfits, recipe, model, refittable.solver if refittable else None
        )
        doubts = form_doubts(model.panel, form, self.center)
        if self.variance != "robust":
            given, robust = restrictions @ variance @ restrictions.T, form
            form = form.with_variance(
                given + np.outer(form.total, form.total) / form.n_clusters
            )
            doubts += assumed_variance(form, self.variance)
            # The robust statistic is the pivot: it has the same null, and assumes less.
            value, pivot = float(recipe.value(form)), partial(recipe.value, robust)
            schemes = {
                over: replace(scheme, draw=Pivoted(scheme.draw, value, pivot))
                for over, scheme in schemes.items()
            }
        labels = model.panel.period_labels[errors.periods]
        outcome = Outcome(
            statistic=float(recipe.value(form)),
            law=chi_square(form.rank),
            n_groups=overall.count(errors.observed.any(axis=0)),
            n_obs=overall.count(errors.has_error),
            schemes=schemes,
            careful="rows",
            details=_details(structure, plain, plain_root, variance, data, labels),
            notes=structure.notes(plain) + data.notes,
            doubts=doubts,
            flaw=weak_instruments(model, form),
        )
        null = None
        if refittable:
            null = redrawn(recipe, normal, refittable.solver, len(observed))
        return with_matched_law(outcome, model, null)

    def _classical(self, model: Model, errors: PeriodErrors) -> Array:
        period = model.get(FirstPeriod)
        if (
            not period
            or period.reduced_form.lag_variance is None
            or not model.panel.is_plain
        ):
            raise InfeasibleTestError(
                f"variance={self.variance!r} holds only after three-stage least "
                "squares (DynamicThreeStage with structure=None), without weights or "
                "clusters. Use variance='robust'."
            )
        first = period.reduced_form
        later = errors(model.levels())
        variance = first.covariance_variance(later, self.variance == "normal")
        return variance[len(later) + 1 :, len(later) + 1 :]  # without the first row


@dataclass(frozen=True)
class _Covariances:
    """The pairs of periods that enough groups share, and their sample covariances."""

    model: Model
    errors: PeriodErrors
    cells: Cells
    counts: Array  # of the groups that have each pair
    masses: Array  # the same, weighted
    notes: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, errors: PeriodErrors) -> "_Covariances":
        panel, n_periods = model.panel, len(errors.periods)
        n_cells = n_periods * (n_periods + 1) // 2
        check_limit("covariances", n_cells, MAX_MOMENTS, _FEWER)
        check_cells(
            "groups by covariances", (panel.n_groups, n_cells), panel.n_obs, _FEWER
        )
        cells = Cells.of(panel.steps[errors.periods])
        seen, weights = 1.0 * errors.observed, moment_weights(panel)
        counts = overall.add(seen @ seen.T)[cells.first, cells.second]
        masses = (
            counts
            if weights is None
            else overall.add(seen * weights @ seen.T)[cells.first, cells.second]
        )
        takes_part = errors.observed.any(axis=0)
        keep = counts >= min(_LEAST_SUPPORT, overall.count(takes_part) / 2)
        require_more_units(
            int(keep.sum()), panel.count_clusters(takes_part), panel.unit, _FEWER
        )
        if not keep.any():
            raise InfeasibleTestError(
                f"No pair of periods is shared by {_LEAST_SUPPORT} groups. Use coarser "
                "periods."
            )
        notes: tuple[str, ...] = ()
        if thin := int(np.count_nonzero(counts[~keep])):
            notes = (
                f"{thin:,} covariances that rest on too few groups were left out.",
            )
        return cls(model, errors, cells.select(keep), counts[keep], masses[keep], notes)

    def recipe(
        self, target: Array, mixing: Array, centre: bool = False
    ) -> MomentStatistic:
        moments = partial(
            CellMisfits,
            layout=self.errors,
            cells=self.cells,
            target=target,
            mixing=mixing,
        )
        takes_part = np.asarray(self.errors.observed.any(axis=0))
        return MomentStatistic(
            moments, self.model.design, takes_part, centre, demean=True
        )

    @cached_property
    def observed(self) -> Array:
        recipe = self.recipe(np.zeros(len(self.masses)), 1 / self.masses)
        return (
            replace(recipe, corrected=False)
            .form(self.model.levels(), self.model.influence)
            .total
        )

    @property
    def variance(self) -> Array:
        """Of the observed covariances."""
        recipe = self.recipe(self.observed, 1 / self.masses)
        return recipe.form(self.model.levels(), self.model.influence).variance


def _details(
    structure: Structure,
    parameters: Array,
    root: Array,
    variance: Array,
    data: _Covariances,
    labels: Any,
) -> dict[str, Any]:
    tangent = root @ structure.jacobian(parameters, data.cells)
    to_parameters = generalised_inverse(tangent.T @ tangent) @ tangent.T @ root
    errors = np.sqrt(np.diag(to_parameters @ variance @ to_parameters.T))
    fitted = structure.covariances(parameters, data.cells)
    return {
        "parameters": pd.DataFrame(
            {"estimate": parameters, "std_error": errors}, index=structure.names
        ),
        "observed": pd.DataFrame(data.cells.matrix(data.observed), labels, labels),
        "fitted": pd.DataFrame(data.cells.matrix(fitted), labels, labels),
    }
