"""What a sample shows against the assumptions of the asymptotic laws.

Each check takes a pass or two over the rows. The thresholds are rules of thumb, which
``examples/calibration.py`` puts to the test.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._errors import counted
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, ratio

CLEAR = 2.58  # a z-score that tidy data exceed once in a hundred times
FEW_CLUSTERS = 50
LEAST_SIGNS = 6
_FAINT = 0.002  # of the variance
UNEVEN = "the errors' variance is uneven, or their tails are heavy"


def few_clusters(
    panel: Panel, count: int, worth: float, n_moments: int, centre: bool
) -> tuple[Doubt, ...]:
    """For a chi-square law whose variance is from ``count`` clusters of this ``worth``.

    An uncentred statistic is then too small, and a centred one too large.
    """
    cause = f"{count:,} {panel.unit}s are"
    if worth < count / 4:
        cause = f"a few of the {count:,} {panel.unit}s weigh so much that all count as "
        cause += f"about {worth:.0f}, which is"
    is_inflated = n_moments**2 > max(count / 2, 1) or worth < 5 + 5 * n_moments
    return doubt(
        f"{cause} few for a large-sample law"
        + f" with {n_moments:,} degrees of freedom" * (n_moments > 1),
        slight=worth < 100 + 10 * n_moments,
        rough=count < max(FEW_CLUSTERS, 3 * n_moments) or worth < 10,
        fails=count < max(10, 1.5 * n_moments) or (centre and is_inflated),
    )


def form_doubts(panel: Panel, form: QuadraticForm, centre: bool) -> tuple[Doubt, ...]:
    return few_clusters(panel, form.n_informative, form.worth, form.rank, centre)


def too_few_signs(panel: Panel, count: int) -> str:
    """The flaw of a bootstrap that gives each of ``count`` clusters a sign."""
    return (
        f"With {counted(count, panel.unit)} this bootstrap has too few distinct draws "
        f"to reject at 5%. It needs {LEAST_SIGNS} {panel.unit}s."
    ) * (count < LEAST_SIGNS)


def has_long_groups(panel: Panel) -> bool:
    """Whether enough groups have four rows.

    With three, uneven variances can explain any second moments of the deviations.
    """
    return 10 * panel.census.groups_of(4) >= panel.census.groups_of(3)


def is_clear(terms: Array) -> bool:
    """Whether independent terms sum to clearly more or less than zero."""
    return bool(abs(overall.sum(terms)) > CLEAR * overall.norm(terms))


def about_period_means(errors: Array, panel: Panel) -> Array:
    """The errors less any clear common shock, which is no variance of their own."""
    sums = overall.add(panel.period_total(errors)) * (panel.period_sizes > 2)
    means = ratio(sums, panel.period_sizes)
    by_chance = panel.n_periods / panel.census.n_obs
    if sums @ means < (by_chance + _FAINT) * overall.add(errors @ errors):
        return errors
    return errors - means[panel.period]


@dataclass(frozen=True, eq=False)
class Variances:
    """How far residuals are from those of normal errors with a single variance."""

    squares: Array
    panel: Panel
    shares: Array | float  # of its error's variance, that each residual shows

    @classmethod
    def of(cls, errors: Array, panel: Panel, demeaned: bool) -> "Variances":
        shares = 1 - demeaned / panel.sizes
        is_even = not demeaned or len(panel.census.sizes) == 1
        return cls(
            np.square(errors), panel, shares[0] if is_even else panel.expand(shares)
        )

    @cached_property
    def _counts(self) -> Array:
        """Each group's degrees of freedom."""
        if isinstance(self.shares, float):
            return self.shares * self.panel.sizes
        return self.panel.total(self.shares)

    @cached_property
    def _df(self) -> float:
        return float(overall.sum(self._counts))

    @cached_property
    def _variance(self) -> float:
        return float(ratio(overall.sum(self.squares), self._df)) or 1.0

    @cached_property
    def kurtosis(self) -> float:
        """3 for such errors. Uneven variances of any kind raise it."""
        shares = self.panel.n_obs * np.mean(np.square(self.shares))
        fourth, expected = overall.add((self.squares @ self.squares, shares))
        return float(ratio(fourth, self._variance**2 * expected))

    @property
    def has_heavy_tails(self) -> bool:
        noise = np.sqrt(24 / max(self._df, 1))
        return bool(self.kurtosis - 3 > max(CLEAR * noise, 0.3))

    @cached_property
    def by_group(self) -> float:
        """By how much the groups' variances inflate that of a sum; 1 if not clearly."""
        totals = self.panel.total(self.squares)
        found, expected = overall.add(
            (totals @ totals, self._counts @ (self._counts + 2))
        )
        factor = float(ratio(found, self._variance**2 * expected))
        return factor if (factor - 1) * np.sqrt(expected / 8) > CLEAR else 1.0

    @cached_property
    def by_period(self) -> float:
        """The same for the periods'."""
        panel, shares = self.panel, self.shares
        sums = overall.add(panel.period_total(self.squares))
        counts = (
            shares * panel.period_sizes
            if isinstance(shares, float)
            else overall.add(panel.period_total(shares))
        )
        df, noise = np.count_nonzero(counts) - 1, max(self.kurtosis - 1, 2.0)
        misfit = np.square(sums / self._variance - counts) @ ratio(1.0, counts)
        if df < 1 or special.chdtrc(df, misfit / noise) > 0.01:
            return 1.0
        return float(1 + (misfit - noise * df) / counts.sum())

    def doubts(self, *, fail: bool) -> tuple[Doubt, ...]:
        """For a law that needs one variance; without ``fail`` they are only slight."""
        return doubt(
            UNEVEN,
            slight=self.has_heavy_tails or max(self.by_group, self.by_period) > 1.03,
            fails=fail and self.by_group > 1.7,
        )
