"""An estimator fitted for its own coefficients, to the data or to a draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from sktests._adapters import scikit
from sktests._adapters.adapt import fit_in_place
from sktests._adapters.foreign import Rows
from sktests._adapters.pipelines import last_step, last_step_sample
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError
from sktests._estimators.base import SampleEstimator
from sktests._model.protocol import Model

_STOPPED_SHORT = (
    "The estimator's solver stopped short of the optimum, perhaps because of unscaled "
    "columns. The estimate and the intervals are for the optimum."
)
_PENALISED = (
    "The estimate and the intervals are for the penalised coefficients, not for the "
    f"unpenalised optimum. {scikit.FAR} To remove the penalty, set alpha=0, or "
    "C=np.inf."
)


@dataclass(frozen=True, eq=False)
class Refit:
    """A fitted clone."""

    estimator: Any
    sample: Sample
    identified: int = 0  # coefficients; 0 for models that always give an answer
    model: Model | None = None  # if a Newton step on its scores can replace a refit
    doubt: str = ""

    @classmethod
    def of(cls, estimator: Any, sample: Sample, is_draw: bool = False) -> "Refit":
        """Fit a clone, and finish an unpenalised fit that stops short."""
        last = last_step(fitted := clone(estimator))
        if isinstance(last, SampleEstimator):
            model = fit_in_place(fitted, sample).require_model()
            table = getattr(last, "_coefficients", None)
            identified = 0 if table is None else int(table.kept.sum())
            is_plain = last is fitted and last._solves_scores
            return cls(fitted, sample, identified, model if is_plain else None)
        Rows(sample).fit(fitted)
        last = last_step(fitted)
        if scikit.why_no_scores(last) or last.get_params().get("class_weight"):
            return cls(fitted, sample)
        is_penalised = scikit.is_penalised(last)
        if is_penalised and is_draw:
            return cls(fitted, sample)
        try:
            model, shortfall = scikit.optimum(last, last_step_sample(fitted, sample))
        except InfeasibleTestError:  # separation: the solver's answer is all there is
            return cls(fitted, sample)
        if is_penalised:
            return cls(fitted, sample, doubt=_PENALISED * (shortfall.distance > 1))
        if is_short := shortfall.distance > 0.01:
            shortfall.move_to_optimum(last)
        identified = int(shortfall.regressors.kept.sum())
        plain = model if last is fitted else None
        return cls(fitted, sample, identified, plain, _STOPPED_SHORT * is_short)

    @property
    def is_penalised(self) -> bool:
        final = last_step(self.estimator)
        if scikit.is_adapted(final):
            return scikit.is_penalised(final)
        strength = getattr(final, "alpha_", getattr(final, "alpha", 0))
        return hasattr(final, "coef_") and bool(np.any(strength))

    def coefficients(self) -> Any:
        """The last step's ``coef_``, by the names of its columns if they match."""
        final = last_step(self.estimator)
        if not hasattr(final, "coef_"):
            raise ValueError(
                f"{type(final).__name__} has no coef_. Pass statistic=, a function of "
                "the fitted estimator."
            )
        values = np.ravel(final.coef_)
        seen = last_step_sample(self.estimator, self.sample)
        is_ours = isinstance(final, SampleEstimator)
        names = (final._regressors_of(seen) if is_ours else seen).names
        if (
            np.ndim(final.coef_) == 2
            and len(values) > len(names) == final.coef_.shape[1]
        ):
            table = pd.DataFrame(final.coef_, columns=names)
            return table.stack()
        return pd.Series(values, names if len(names) == len(values) else None)
