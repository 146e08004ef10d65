"""Bootstrap standard errors and intervals for any estimator."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.adapt import has_period_effects
from sktests._adapters.learners import data_fingerprint
from sktests._adapters.pipelines import (
    ends_frozen,
    last_step,
    selects_columns,
    unwrapped,
)
from sktests._adapters.requests import unweighted_notes
from sktests._data.sample import Sample
from sktests._errors import (
    InfeasibleTestError,
    check_choice,
    check_probability,
    counted,
)
from sktests._estimators.base import warn_of_unused_instruments
from sktests._families.base import require_groups
from sktests._inference.bootstrap import Bootstrap, run
from sktests._inference.display import CALM, html_card, html_table
from sktests._inference.draws import Randomiser
from sktests._linalg import Array
from sktests._warnings import warn
from sktests._workflow.own_coefficients import Refit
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
    notes : tuple of str
        What the intervals are for, if that is not what one would expect.
    """

    estimate: Any
    distribution: Array
    scheme: str
    n_failed: int
    notes: tuple[str, ...] = ()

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
        notes = (textwrap.fill(f"Note: {note}", 88) for note in self.notes)
        return "\n".join([self._title(), self.to_frame().to_string(), *notes])

    def _repr_html_(self) -> str:
        facts = [("Note", note) for note in self.notes]
        return html_card(self._title(), facts, html_table(self.to_frame()), CALM)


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
    clusters: Any = None,
    sample_weight: Any = None,
) -> EstimatorBootstrap:
    """Bootstrap an estimator's coefficients, or any statistic of it.

    ``over="groups"`` (the default) resamples whole groups, or clusters if given, and
    one drawn twice counts as two. ``"periods"`` resamples circular blocks of periods,
    which lags and differences do not bridge. ``"both"`` does both at once, and is
    conservative unless groups and periods both carry shocks.

    The coefficients of an unpenalised M-estimator are redrawn by one Newton step,
    which is exact for least squares. Anything else is refitted for each draw.
    Coefficients are matched by name, and are zero in draws that select other columns.

    Parameters
    ----------
    estimator : estimator
    X, y, groups, time, instruments, clusters, sample_weight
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
    sample = Sample.from_user(
        X, y, groups, time, instruments, clusters=clusters, sample_weight=sample_weight
    )
    if getattr(last_step(estimator), "_uses_lags", False):
        sample = sample.for_lags(has_period_effects(estimator))
    block_length = _block_length(over, settings, sample)

    if ends_frozen(estimator):
        raise ValueError(
            "A frozen estimator is the same in every draw. Pass it unfrozen."
        )
    warn_of_unused_instruments(last_step(estimator), sample)
    fit = Refit.of(estimator, sample)
    estimate = _labelled(statistic(fit.estimator) if statistic else fit.coefficients())
    notes = (*sample.group_notes, *filter(None, [fit.doubt]), *_split_level_notes(fit))
    for note in notes:
        warn(note)
    notes += _notes_on_refits(fit) + unweighted_notes(estimator, sample)
    randomiser = Randomiser(sample.panel, data_fingerprint(sample))
    is_default = over == "groups" and statistic is None
    if is_default and fit.model and (steps := NewtonSteps.of(fit.model, randomiser)):
        distribution, n_failed = run(steps, settings)
        return EstimatorBootstrap(estimate, distribution, over, n_failed, notes)
    refits = Refits(
        estimator,
        sample,
        randomiser,
        statistic,
        estimate.index,
        fit.identified,
        over != "periods",
        block_length,
    )
    try:
        distribution, n_failed = run(refits, settings, mute=True)
    except InfeasibleTestError as error:
        raise InfeasibleTestError(
            f"{error} One draw's cause: {refits.a_failure()}"
        ) from None
    if selects_columns(estimator) and estimate.index.inferred_type == "string":
        notes += _selection_notes(estimate, distribution)
    if statistic is None and estimate.index.nlevels > 1:  # several classes
        estimate = estimate.reset_index(drop=True)
    return EstimatorBootstrap(estimate, distribution, over, n_failed, notes)


def _split_level_notes(fit: Refit) -> tuple[str, ...]:
    """A draw leaves a small level with few distinct rows, and so with less to say."""
    dummies = fit.model and fit.model.design.dummies
    if not fit.model or not dummies:
        return ()
    panel = fit.model.panel
    across = dummies.across_clusters(panel)
    if across is None or across.are_periods or 6 * across.width < panel.n_obs:
        return ()
    return (
        "The absorbed levels have few rows, from different clusters, so resampling "
        "overstates the errors. Pass clusters that hold whole levels, or use "
        "summary().",
    )


def _notes_on_refits(fit: Refit) -> tuple[str, ...]:
    steps, notes = unwrapped(fit.estimator)[0], []
    if fit.is_penalised and not fit.doubt:
        notes.append(
            "The intervals are for the penalised coefficients: they leave out the "
            "penalty's bias, and need not cover the unpenalised ones."
        )
    if any("components_" in vars(step) for step in steps):
        notes.append(
            "Components are found anew in each draw, and may change their sign or "
            "order. To keep them fixed, wrap the fitted step in FrozenEstimator."
        )
    return tuple(notes)


def _selection_notes(estimate: Any, distribution: Array) -> tuple[str, ...]:
    shares = (distribution == 0).mean(axis=0)
    if not shares.any():
        return ()
    return (
        f"The pipeline selects its columns anew in each draw, and a column left out "
        f"counts as zero: {estimate.index[shares.argmax()]!r} is left out of "
        f"{shares.max():.0%} of them.",
    )


def _block_length(over: str, settings: Bootstrap, sample: Sample) -> int | None:
    """Check that the data allow the scheme; None if it uses no blocks."""
    if over == "rows":
        raise ValueError(
            "Resampling rows would ignore the dependence within groups. Use "
            "over='groups', 'periods' or 'both'."
        )
    if settings.n_resamples < 2:
        raise ValueError("A standard error needs n_resamples of at least 2.")
    has_clusters = (
        over == "groups" and not sample.has_groups and sample.panel.n_clusters > 1
    )
    if (over != "periods" or not sample.has_groups) and not has_clusters:
        require_groups(sample)
    if over == "groups":
        if settings.block_length is not None:
            raise ValueError("block_length has no meaning with over='groups'.")
        return None
    sample.panel.require_order()
    sample.panel.require_unique_periods()
    n_periods = sample.panel.n_periods
    length = settings.block_length or max(round(n_periods**0.5), 2)
    if length >= n_periods:
        raise InfeasibleTestError(
            f"Blocks of {length} need more than {length} periods, but there are "
            f"{n_periods}. Lower block_length, or use over='groups'."
        )
    return length


def _labelled(value: Any) -> Any:
    values = np.ravel(value).astype(float)
    if not len(values) or not np.isfinite(values).all():
        raise ValueError(f"statistic must give finite numbers, but gave {value!r}.")
    return pd.Series(values, value.index if isinstance(value, pd.Series) else None)
