"""Bootstrap standard errors and intervals for any estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sktests._errors import (
    InfeasibleTestError,
    check_choice,
    check_probability,
    counted,
    warn,
)
from sktests._families.base import require_groups
from sktests._inference.bootstrap import Bootstrap, run
from sktests._inference.display import html_card, html_table
from sktests._inference.draws import Dealer
from sktests._linalg import Array
from sktests._models.adapt import (
    coefficient_model,
    ends_frozen,
    fit_plainly,
    last_step,
    last_step_sample,
)
from sktests._models.base import warn_of_unused_instruments
from sktests._models.learners import data_fingerprint
from sktests._panel.sample import Sample
from sktests._workflow.resampled_data import NewtonSteps, Refits


@dataclass(frozen=True, eq=False, repr=False)
class EstimatorBootstrap:
    """The bootstrap distribution of a statistic.

    Attributes
    ----------
    estimate, standard_error : pandas.Series
    distribution : ndarray of shape (n_draws, n_statistics)
    scheme : str
        What was resampled.
    n_failed : int
        The draws that could not be fitted, or did not identify a coefficient.
    """

    estimate: Any
    distribution: Array
    scheme: str
    n_failed: int

    @property
    def standard_error(self) -> Any:
        return pd.Series(self.distribution.std(axis=0, ddof=1), self.estimate.index)

    def confidence_interval(
        self, level: float = 0.95, *, kind: str = "percentile"
    ) -> Any:
        """A table with columns ``low`` and ``high``; ``kind`` may also be "basic"."""
        check_probability("level", level)
        check_choice("kind", kind, ["percentile", "basic"])
        tails = [(1 - level) / 2, (1 + level) / 2]
        low, high = np.quantile(self.distribution, tails, axis=0, method="weibull")
        if kind == "basic":
            low, high = 2 * self.estimate.to_numpy() - (high, low)
        return pd.DataFrame({"low": low, "high": high}, self.estimate.index)

    def to_frame(self) -> Any:
        """The estimates, their standard errors and 95% percentile intervals."""
        table = pd.DataFrame(
            {"estimate": self.estimate, "std_error": self.standard_error}
        )
        return pd.concat([table, self.confidence_interval()], axis=1)

    def plot(self, ax: Any = None) -> Any:
        """Draw each statistic's distribution and 95% interval, and return the axes."""
        from sktests._plotting import plot_intervals

        return plot_intervals(self.to_frame(), self.distribution, ax)

    def _title(self) -> str:
        failed = f" ({self.n_failed:,} more failed)" if self.n_failed else ""
        draws = counted(len(self.distribution), "bootstrap draw")
        return f"{draws} over {self.scheme}{failed}, with 95% percentile intervals"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.to_frame().to_string()}"

    def _repr_html_(self) -> str:
        return html_card(self._title(), [], html_table(self.to_frame()), alarm=False)


def bootstrap_estimator(
    estimator: Any,
    X: Any,
    y: Any,
    groups: Any,
    time: Any = None,
    instruments: Any = None,
    *,
    method: Bootstrap | None = None,
    statistic: Callable[[Any], Any] | None = None,
) -> EstimatorBootstrap:
    """Bootstrap an estimator's coefficients, or any statistic of it.

    ``over="groups"`` (the default) resamples whole groups, and a group drawn twice
    counts as two. ``"periods"`` resamples circular blocks of periods, which lags and
    differences do not bridge. ``"both"`` does both at once, and is conservative
    unless groups and periods both carry shocks.

    The coefficients of an unpenalised M-estimator are redrawn by one Newton step,
    which is exact for least squares. Anything else is refitted for each draw.

    Parameters
    ----------
    estimator : estimator
    X, y, groups, time, instruments
        As for a test's ``fit``.
    method : Bootstrap, optional
    statistic : callable, optional
        Takes the fitted estimator and returns a number, an array or a Series. By
        default ``coef_``, of the last step if the estimator is a pipeline.

    Returns
    -------
    EstimatorBootstrap
        With ``distribution``, ``standard_error``, ``confidence_interval()`` and
        ``plot()``.

    Examples
    --------
    >>> from sktests import Bootstrap, FixedEffects, bootstrap_estimator
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> draws = bootstrap_estimator(
    ...     FixedEffects(), wages.data, wages.target, wages.groups,
    ...     method=Bootstrap(random_state=0),
    ... )
    >>> draws.standard_error.round(2).tolist()
    [0.0, 0.02, 0.02]
    """
    settings = Bootstrap() if method in (None, "bootstrap") else method
    if not isinstance(settings, Bootstrap):
        raise ValueError(f"method={method!r} must be a Bootstrap(...) or None.")
    over = "groups" if settings.over == "auto" else settings.over
    sample = Sample.from_user(X, y, groups, time, instruments)
    block_length = _block_length(over, settings, sample)

    if ends_frozen(estimator):
        raise ValueError(
            "A frozen estimator is the same in every draw. Pass it unfrozen."
        )
    warn_of_unused_instruments(last_step(estimator), sample)
    fitted, identified = fit_plainly(estimator, sample)
    estimate = _labelled(
        (statistic or _coefficients)(fitted), fitted, sample, statistic
    )
    dealer = Dealer(sample.panel, data_fingerprint(sample))
    is_default = over == "groups" and statistic is None
    model = coefficient_model(estimator, sample) if is_default else None
    if model is not None and (steps := NewtonSteps.of(model, dealer)):
        distribution, n_failed = run(steps, settings)
        if (abs(steps.estimate - estimate) > distribution.std(axis=0) / 10).any():
            warn(
                "The estimator's solver stopped short of the optimum, perhaps because "
                "of unscaled columns. The estimate and the intervals are for the "
                "optimum."
            )
            estimate[:] = steps.estimate
        return EstimatorBootstrap(estimate, distribution, over, n_failed)
    function, resamples_groups = statistic or _coefficients, over != "periods"
    refits = Refits(
        estimator,
        sample,
        dealer,
        function,
        estimate.index,
        identified,
        resamples_groups,
        block_length,
    )
    try:
        distribution, n_failed = run(refits, settings)
    except InfeasibleTestError as error:
        raise InfeasibleTestError(
            f"{error} One draw's cause: {refits.a_failure()}"
        ) from None
    return EstimatorBootstrap(estimate, distribution, over, n_failed)


def _block_length(over: str, settings: Bootstrap, sample: Sample) -> int | None:
    """Check that the data allow the scheme; None if it uses no blocks."""
    if over == "rows":
        raise ValueError(
            "Resampling rows would ignore the dependence within groups. Use "
            "over='groups', 'periods' or 'both'."
        )
    if settings.n_resamples < 2:
        raise ValueError("A standard error needs n_resamples of at least 2.")
    if over != "periods" or not sample.has_groups:
        require_groups(sample)
    if over == "groups":
        if settings.block_length is not None:
            raise ValueError("block_length has no meaning with over='groups'.")
        return None
    sample.panel.require_unique_periods()
    n_periods = sample.panel.n_periods
    length = settings.block_length or max(round(n_periods**0.5), 2)
    if length >= n_periods:
        raise InfeasibleTestError(
            f"Blocks of {length} need more than {length} periods, but there are "
            f"{n_periods}. Lower block_length, or use over='groups'."
        )
    return length


def _coefficients(fitted: Any) -> Array:
    final = last_step(fitted)
    if not hasattr(final, "coef_"):
        raise ValueError(
            f"{type(final).__name__} has no coef_. Pass statistic=, a function of the "
            "fitted estimator."
        )
    return np.ravel(final.coef_)


def _labelled(value: Any, fitted: Any, sample: Sample, statistic: Any) -> Any:
    values = np.ravel(value).astype(float)
    if not len(values) or not np.isfinite(values).all():
        raise ValueError(f"statistic must give finite numbers, but gave {value!r}.")
    names = value.index if isinstance(value, pd.Series) else None
    if statistic is None:
        names = last_step_sample(fitted, sample).names
        names = names if len(names) == len(values) else None
    return pd.Series(values, index=names)
