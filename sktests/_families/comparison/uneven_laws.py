"""Laws of Hausman's statistics that allow for few or uneven clusters, and weights.

A clustered variance is then noisy, and too small, since a heavy cluster pulls the fit
towards itself. Both laws are F, for as many equal clusters as these are worth.
"""

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError
from sktests._inference.laws import Law, ScipyLaw
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array
from sktests._solvers.variance_components import Between


def wald_law(influence: QuadraticForm, panel: Panel, between: Between) -> Law:
    """Hotelling's, for a contrast weighed by the variance of its ``influence``."""
    q = influence.rank
    count, shrinkage = _worth(influence, panel, between, needed=q)
    law = ScipyLaw(
        "f", (q, count - q + 1, 0.0, count * q / (count - q + 1) / shrinkage)
    )
    return Law(law, f"Hotelling's law for {count:.0f} effective clusters", df=q)


def contrast_law(
    influence: QuadraticForm, variances: Array, panel: Panel, between: Between
) -> Law:
    """Satterthwaite's, for a contrast weighed by classical ``variances`` instead."""
    count, shrinkage = _worth(influence, panel, between, needed=1)
    unit = 1 / np.sqrt(np.abs(variances))
    relative = influence.variance * np.outer(unit, unit)
    mean = float(np.trace(relative))
    law = ScipyLaw(
        "f", (mean**2 / np.vdot(relative, relative), count, 0.0, mean / shrinkage)
    )
    return Law(law, f"an F law for {count:.0f} effective clusters", df=len(variances))


def _worth(
    influence: QuadraticForm, panel: Panel, between: Between, needed: int
) -> tuple[float, float]:
    """The variance's degrees of freedom, and the share of it that residuals show."""
    q = influence.rank
    shares = np.square(influence.root @ influence.contributions).sum(axis=0)
    # A cluster that decides the fit has no influence to show, so go by its size too.
    by_size = panel.effective_clusters - 1
    if by_size < needed + 0.5:
        raise InfeasibleTestError(
            f"The {panel.census.n_clusters:,} {panel.unit}s are worth only "
            f"{by_size + 1:.1f} of equal size and weight, and this comparison needs "
            f"{needed + 2}. Pass finer clusters, or cap the largest weights."
        )
    count = max(min(q * (q + 2) / overall.add(shares @ shares), by_size), needed + 0.5)
    leverage = panel.cluster_sums(between.leverage)
    # A cluster's groups spread its leverage over as many directions as they can span.
    own = leverage / np.minimum(np.bincount(panel.cluster), between.rank)
    return count, 1 - float(overall.add(leverage @ own)) / between.rank
