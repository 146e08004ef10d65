"""Pesaran and Yamagata's test of slope homogeneity."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_choice, counted
from sktests._families.base import SpecTest, largest_groups
from sktests._families.comparison.group_regressions import (
    GroupRegressions,
    linear_solver,
)
from sktests._families.resampled_errors import FlippedErrors, Refitted
from sktests._inference.draws import Randomiser
from sktests._inference.laws import chi_square, normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array, generalised_inverse, ratio, whitener
from sktests._model.protocol import Model


class SlopeHomogeneityTest(SpecTest):
    """Test whether the groups' own slopes differ by more than chance.

    The null is that all groups share their slopes. Each group may have its own error
    variance, but within a group the errors must be uncorrelated and equally variable;
    ``ParameterConstancyTest`` needs less. A group takes part, with the slopes that it
    identifies, if it has two rows more than those. The upper tail rejects.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    kind : {"delta_adjusted", "delta", "swamy"}
        The two deltas are z-scores for many groups; the adjusted one has the exact
        variance for normal errors. ``"swamy"`` is chi-square, for few long groups.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    References
    ----------
    Pesaran, M. H. and Yamagata, T. (2008). Testing slope homogeneity in large panels.
    Journal of Econometrics 142, 50-93.

    Examples
    --------
    >>> from sktests import SlopeHomogeneityTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> test = SlopeHomogeneityTest().fit(firms.data, firms.target, firms.groups)
    >>> test.test().reject()
    True
    """

    _name = "Slope homogeneity test (Pesaran-Yamagata)"
    _null = "All groups share the same slopes."
    _advice = "Fit the groups separately and average, or add interactions."
    _uses_time = False

    def __init__(self, estimator: Any = None, *, kind: str = "delta_adjusted") -> None:
        self.estimator = estimator
        self.kind = kind

    def _check_options(self) -> None:
        check_choice("kind", self.kind, ["delta_adjusted", "delta", "swamy"])

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, solver = model.panel, linear_solver(model, within=True)
        if not solver.rank:
            raise InfeasibleTestError(
                "No column of X varies within groups: no slopes to test."
            )
        separate = GroupRegressions(panel, solver.design.dense)
        _ = model.within_residuals  # refuses a perfect fit
        residuals = model.residuals - solver.design.times(solver.solve(model.residuals))
        varies = panel.total(panel.demean(residuals) ** 2) > model.noise_floor**2
        takes_part = (separate.ranks > 0) & (panel.sizes >= separate.ranks + 2) & varies
        n_groups = int(takes_part.sum())
        df = int(separate.ranks @ takes_part) - len(
            whitener(separate.grams[takes_part].sum(axis=0))
        )
        if df < 1:
            raise InfeasibleTestError(
                f"The test needs at least 2 groups of {solver.rank + 2} rows or more, "
                f"but has {n_groups}. For small groups use ParameterConstancyTest."
            )
        statistic = _Dispersion(separate, takes_part, self.kind)
        errors = FlippedErrors(residuals, Randomiser(panel, residuals))
        left_out = panel.n_groups - n_groups
        note = f"{counted(left_out, 'group')} were too short or flat to take part."
        return Outcome(
            statistic=float(statistic(residuals)),
            law=chi_square(df) if self.kind == "swamy" else normal("greater"),
            n_groups=n_groups,
            n_obs=int(panel.sizes @ takes_part),
            schemes={
                "rows": Scheme(
                    Refitted(errors, solver, statistic, panel.n_obs * solver.rank)
                )
            },
            details=largest_groups(panel, distance=statistic.distances(residuals)),
            notes=(note,) if left_out else (),
            asymptotic_notes=self._doubts(n_groups, panel.sizes[takes_part].mean()),
        )

    def _doubts(self, n_groups: int, length: float) -> tuple[str, ...]:
        if self.kind != "delta_adjusted" and length < 30:
            return (
                f"With about {length:.0f} rows a group, kind={self.kind!r} rejects too "
                "rarely. Use 'delta_adjusted' or test('bootstrap').",
            )
        if self.kind != "swamy" and n_groups < 30:
            return (
                f"{n_groups} groups are few for the normal law. Use test('bootstrap').",
            )
        return ()


@dataclass(frozen=True, eq=False)
class _Dispersion:
    separate: GroupRegressions
    takes_part: Array
    kind: str

    def distances(self, residuals: Array) -> Array:
        """How far each group's slopes are from their precision-weighted mean."""
        separate, panel = self.separate, self.separate.panel
        within = panel.demean(residuals)
        precision = ratio(self.takes_part * (panel.sizes - 1), panel.total(within**2))
        scores = separate.scores(within)
        bread = generalised_inverse(np.tensordot(precision, separate.grams, axes=1))
        mean = (precision[..., None, :] @ scores @ bread)[..., 0, :]
        scores = scores - np.tensordot(mean, separate.grams, axes=(-1, -1))
        return precision * separate.explained(scores)

    def __call__(self, residuals: Array) -> Array:
        distances = self.distances(residuals)[..., self.takes_part]
        if self.kind == "swamy":
            return distances.sum(axis=-1)
        k, n = (
            self.separate.ranks[self.takes_part],
            self.separate.panel.sizes[self.takes_part],
        )
        variance = (
            2 * k * ((n - k - 1) / (n + 1) if self.kind == "delta_adjusted" else 1)
        )
        return (distances - k) @ (1 / np.sqrt(variance * len(k)))
