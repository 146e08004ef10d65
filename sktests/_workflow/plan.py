"""Which tests suit a model and the shape of its data, and why the others do not."""

from typing import Any

import numpy as np

from sktests._estimators.static.effects import FixedEffects
from sktests._families.base import SpecTest
from sktests._families.comparison.chow import ChowTest
from sktests._families.comparison.hausman import HausmanTest
from sktests._families.comparison.overidentification import OveridentificationTest
from sktests._families.comparison.slope_homogeneity import SlopeHomogeneityTest
from sktests._families.constancy.sakata import ParameterConstancyTest
from sktests._families.covariance.structure import CovarianceStructureTest
from sktests._families.cross_section.pesaran import PesaranCDTest
from sktests._families.cross_section.sin import (
    CrossSectionalCorrelationTest,
    GroupEffectTest,
)
from sktests._families.serial.arellano_bond import ArellanoBondTest
from sktests._families.serial.born_breitung import BornBreitungTest
from sktests._families.serial.inoue_solon import InoueSolonTest
from sktests._families.serial.portmanteau import PortmanteauTest
from sktests._families.serial.wooldridge import WooldridgeTest
from sktests._model.protocol import Model

_MANY_GROUPS = 30
_MANY_PERIODS = 10
_GROUPS_PER_MOMENT = 4
_MOST_MOMENTS = 120


def default_plan(model: Model, estimator: Any) -> list[tuple[SpecTest, str]]:
    """Each test with the reason to skip it, or an empty string.

    ``model`` is that of ``estimator`` or, if that is None, of fixed effects.
    """
    panel, solver = model.panel, model.solver
    n_groups, length = int((panel.sizes > 1).sum()), float(np.median(panel.sizes))
    is_fitted_linear = solver is not None and solver.rank > 0
    removes_effects = solver is not None and solver.transformation.removes_constants

    def unless(condition: Any, reason: str) -> str:
        return "" if condition else reason

    few_groups = unless(
        n_groups >= _MANY_GROUPS,
        f"Needs {_MANY_GROUPS} groups of two rows or more; there are {n_groups:,}.",
    )
    short = unless(
        length >= _MANY_PERIODS,
        f"Needs about {_MANY_PERIODS} rows a group; the median is {length:g}.",
    )
    no_time = unless(panel.timed, "Needs time, to match the groups' periods.")
    other = f", and {model.not_linear} is not linear" if model.not_linear else ""
    not_linear = unless(
        is_fitted_linear and not other, f"Needs a static linear model{other}."
    )
    spare = model.overidentification
    not_instrumented = spare if isinstance(spare, str) else ""
    covered = "PortmanteauTest asks the same and allows a variance that changes."
    turns = None if model.period_effects else panel.calendar.turns
    n_periods = len(turns.merged.steps) if turns else panel.n_periods
    given = FixedEffects() if estimator is None else estimator
    # A Wald statistic's excess rejections grow with its degrees of freedom to the 3/2.
    for_wald = round(_MANY_GROUPS + 10 * model.design.dense.shape[1] ** 1.5)
    wide_enough = unless(n_groups >= 10, f"Needs 10 groups; there are {n_groups}.")
    return [
        (_portmanteau(given, n_groups, n_periods), wide_enough),
        (ParameterConstancyTest(given), few_groups),
        (
            GroupEffectTest(estimator),
            unless(estimator is None or not model.group_effects, "The model has them."),
        ),
        (
            CrossSectionalCorrelationTest(given),
            no_time
            or unless(not model.period_effects, "The model has period effects."),
        ),
        (
            HausmanTest(given),
            not_linear
            or unless(
                n_groups >= for_wald, f"Needs {for_wald:,} groups for these columns."
            )
            or unless(
                estimator is None or not removes_effects, "The model has fixed effects."
            ),
        ),
        (PesaranCDTest(given), no_time or short),
        (BornBreitungTest(given), short or few_groups),
        (SlopeHomogeneityTest(given), not_linear or short or few_groups),
        (
            ChowTest(given),
            not_linear or short or unless(few_groups, "Meant for few, long groups."),
        ),
        (
            WooldridgeTest(given),
            unless(model.differenced and solver, covered) or few_groups,
        ),
        (InoueSolonTest(given), covered),
        (OveridentificationTest(given), not_instrumented),
        (
            ArellanoBondTest(given),
            unless(model.differenced and solver is None, "Meant for differenced GMM."),
        ),
        (
            CovarianceStructureTest(given),
            unless(model.reduced_form, "Meant for DynamicThreeStage."),
        ),
    ]


def _portmanteau(estimator: Any, n_groups: int, n_periods: int) -> PortmanteauTest:
    """As many moments as the groups can bear."""
    room = min(n_groups / _GROUPS_PER_MOMENT, _MOST_MOMENTS)
    if n_periods * (n_periods - 1) / 2 - 1 <= room:
        return PortmanteauTest(estimator)
    return PortmanteauTest(estimator, max_lag=int(np.clip(room, 2, 8)), collapse=True)
