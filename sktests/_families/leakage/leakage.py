"""The test of whether shuffled cross-validation flatters a model."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils.parallel import delayed

from sktests._adapters.adapt import learner_to_refit
from sktests._adapters.foreign import Rows
from sktests._adapters.requests import unweighted_notes
from sktests._data.sample import Sample
from sktests._data.tables import targets
from sktests._errors import InfeasibleTestError, check_choice, check_count
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.base import SpecTest, TimeUse, require_groups
from sktests._families.leakage.folds import Splits
from sktests._families.leakage.history import corrected, earlier_errors
from sktests._families.leakage.replay import Judge, Outputs
from sktests._inference.bootstrap import (
    check_random_state,
    progress_bar,
    seed_from,
    streaming,
)
from sktests._inference.effect import Measurement, OnDemand, Studentised
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, ratio
from sktests._warnings import filters_restored

_NEGLIGIBLE = 0.01  # of what the honest score lacks of a perfect one
_ANY = (-np.inf, np.inf)


class LeakageTest(SpecTest):
    """Test whether shuffled cross-validation flatters a model.

    The statistic and the ``effect`` are the model's score under shuffled folds, less
    its score under folds that keep groups whole or go forward in time. The null is that
    this gap is negligible: at most 1% of what the honest score lacks of a perfect one.
    ``test(tolerance=...)`` sets another bound, in the metric's units.

    ``details["scores"]`` has both scores and their splitters. ``details["history"]`` is
    what each group's own earlier rows could add. It takes ``5 * cv + 1`` fits, and
    shows a progress bar if those are slow.

    Parameters
    ----------
    estimator : regressor, classifier or Pipeline, default=least squares
    by : {"groups", "time"}
        ``"time"`` needs no groups. Its shuffled folds train on as many rows as the
        forward ones do, so that the gap is not one of sample size.
    scoring : str or callable, optional
        As in ``cross_val_score``; by default R squared, or accuracy. It is taken over
        all folds' predictions together, so a callable may only predict for the X that
        it is given, and gets y as an array.
    cv : int, default=5
        The number of folds.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, numpy.random.Generator or RandomState, optional
        Seeds the folds.

    Attributes
    ----------
    estimator_ : estimator
        A clone, fitted to all rows.

    Examples
    --------
    >>> from sklearn.neighbors import KNeighborsRegressor
    >>> from sktests import LeakageTest
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame[["lwage", "educ", "black", "hours", "nr"]]
    >>> test = LeakageTest(KNeighborsRegressor(), random_state=0)
    >>> scores = test.fit(men, "lwage", "nr").test().details["scores"]
    >>> list(scores["splitter"])
    ['KFold(5, shuffle=True)', 'GroupKFold(5)']
    """

    _name = "Leakage test"
    _default_estimator = PooledLeastSquares
    _time = TimeUse.NONE
    _judges_new_rows = False

    def __init__(
        self,
        estimator: Any = None,
        *,
        by: str = "groups",
        scoring: Any = None,
        cv: int = 5,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.scoring = scoring
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _splitter(self, n_folds: int) -> str:
        forward = f"TimeSeriesSplit({n_folds}) on rows sorted by time"
        return f"GroupKFold({n_folds})" if self.by == "groups" else forward

    @property
    def _advice(self) -> str:  # type: ignore[override]
        return f"Validate with {self._splitter(self.cv)}."

    def _check_options(self) -> None:
        check_choice("by", self.by, ["groups", "time"])
        check_random_state(self.random_state)
        if not (callable(self.scoring) or isinstance(self.scoring, str | None)):
            raise ValueError(
                f"scoring={self.scoring!r} must be the name of one metric, or a scorer."
            )
        check_scoring(scoring=self.scoring, allow_none=True)

    def _null_hypothesis(self) -> str:
        honest = "grouped" if self.by == "groups" else "forward"
        return f"Shuffled folds score the model at most negligibly above {honest} ones."

    def _outcome_of(self, sample: Sample, fitter: Any) -> Outcome:
        learner = learner_to_refit(self._estimator(), sample)
        self.estimator_ = Rows(sample).fit(clone(learner))
        if self.by == "groups":
            require_groups(sample)
        check_count("cv", self.cv, least=2)
        rng = np.random.default_rng(seed_from(self.random_state))
        make = Splits.by_groups if self.by == "groups" else Splits.by_time
        splits, judge = (
            make(sample, self.cv, rng),
            Judge(self.estimator_, sample, self.scoring),
        )
        outputs = _out_of_fold(judge, splits, self.n_jobs)
        scores = _Scores(judge, splits, outputs, len(splits.honest))
        count = len(splits.honest[0])
        outcome = scores.outcome(f"KFold({count}, shuffle=True)", self._splitter(count))
        return outcome.noted(*unweighted_notes(learner, sample), *sample.group_notes)


def _out_of_fold(judge: Judge, splits: Splits, n_jobs: int | None) -> list[Outputs]:
    """For each split, the outputs of all input rows; the honest splits come first."""
    every = [*splits.honest, *splits.shuffled]
    jobs = [(j, fold) for j, split in enumerate(every) for fold in split]
    outputs: list[Outputs] = [{} for _ in every]
    with progress_bar(len(jobs), "auto", "fit") as advance, filters_restored():
        done = streaming(n_jobs)(
            delayed(judge.predict)(fold, j == 0) for j, fold in jobs
        )
        for (j, (_, rows)), found in zip(jobs, done, strict=True):
            for method, values in found.items():
                if method not in outputs[j]:
                    is_label = method == "predict" and is_classifier(judge.fitted)
                    kind = judge.fitted.classes_ if is_label else values
                    shape = (len(judge.sample.y), *values.shape[1:])
                    outputs[j][method] = np.zeros(shape, dtype=kind.dtype)
                outputs[j][method][rows] = values
            advance(1)
    return outputs


@dataclass(frozen=True, eq=False)
class _Scores:
    judge: Judge
    splits: Splits
    outputs: list[Outputs]
    n_honest: int

    @property
    def _has_every_class(self) -> bool:
        held_out = np.unique(self.judge.sample.y[self.splits.rows])
        return len(held_out) == len(self.judge.fitted.classes_)

    @cached_property
    def _parts(self) -> list[Array]:
        """A class that lies in one block stays, since metrics need every class."""
        rows, blocks = self.splits.rows, self.splits.blocks
        stays = np.zeros(len(rows), dtype=bool)
        if is_classifier(self.judge.fitted):
            by_class = pd.Series(blocks).groupby(self.judge.sample.y[rows])
            stays = by_class.transform("nunique").to_numpy() == 1
        return [rows, *(rows[stays | (blocks != block)] for block in np.unique(blocks))]

    def of(self, outputs: Outputs) -> Array:
        """The score on all held-out rows, and then without each block in turn."""
        try:
            scores = np.array([self.judge.score(outputs, part) for part in self._parts])
        except ValueError as error:
            if not is_classifier(self.judge.fitted) or self._has_every_class:
                raise
            raise InfeasibleTestError(
                "Some class is in none of the rows that are held out, and the metric "
                "needs them all. Merge rare classes, or choose another metric."
            ) from error
        if not np.isfinite(scores).all():
            raise InfeasibleTestError(
                f"The metric ({self.judge.metric}) is not finite on these rows, or on "
                "nine tenths of them. Choose another, or merge rare classes."
            )
        return scores

    def outcome(self, *splitters: str) -> Outcome:
        judge, sample, rows = self.judge, self.judge.sample, self.splits.rows
        honest, shuffled = np.split(
            np.array([self.of(o) for o in self.outputs]), [self.n_honest]
        )
        # Both sides owe some of their score to the split, and alike under the null.
        noise = sum(((s[:, 0] - s[:, 0].mean()) ** 2).sum() for s in (honest, shuffled))
        df = len(self.outputs) - 2
        noise *= (1 / len(honest) + 1 / len(shuffled)) / df
        gaps = shuffled.mean(axis=0) - honest.mean(axis=0)
        means = [float(side[:, 0].mean()) for side in (shuffled, honest)]
        truth = targets(sample.y, getattr(judge.fitted, "classes_", None))
        margin = _NEGLIGIBLE * abs(
            judge.best_score(truth, self.outputs[0], rows) - means[1]
        )
        gap = Measurement(
            f"gap in {judge.metric} between shuffled and honest folds",
            float(gaps[0]),
            _sampling(gaps, noise, df, floor=1e-9 * (margin or 1.0)),
            _ANY,
            consequence=f"Shuffled folds score {means[0]:.4g}, and {splitters[1]} "
            f"scores {means[1]:.4g}.",
        )
        is_leak = gap.law(margin).pvalue(gap.estimate) <= 0.05
        notes = [
            f"Use {splitters[1]} to estimate the score on "
            f"{'new groups' if self.n_honest > 1 else 'later rows'}."
            + f" A gap of up to {margin:.2g} counts as negligible."
            * (not is_leak)
        ]
        table = {"score": means, "splitter": splitters}
        details = {"scores": pd.DataFrame(table, ["shuffled", "honest"])}
        if (gain := self._history(truth, honest[0])) is not None:
            effect = gain.effect()
            row = {key: [getattr(effect, key)] for key in ("estimate", "low", "high")}
            details["history"] = pd.DataFrame(row, ["gain"])
            verdict = (
                "would"
                if effect.low > margin
                else "may"
                if effect.high > margin
                else "would not"
            )
            notes.append(
                f"For a known group, its own earlier errors would add "
                f"{effect._figures} to {judge.metric}, so group features {verdict} "
                "help."
            )
        return Outcome(
            statistic=gap.estimate,
            law=gap.law(margin),
            n_groups=sample.panel.n_groups,
            n_obs=len(rows),
            n_clusters=sample.panel.n_clusters,
            schemes={},
            details=details,
            notes=tuple(notes),
            measure=OnDemand(partial(replace, gap)),
        )

    def _history(self, truth: Array, before: Array) -> Measurement | None:
        judge, first, panel = self.judge, self.outputs[0], self.judge.sample.panel
        method = "predict_proba" if is_classifier(judge.fitted) else "predict"
        if method not in first or not 1 < panel.n_groups < panel.n_obs:
            return None
        expected = first[method].reshape(len(truth), -1)
        rows = self.splits.rows
        shifts = earlier_errors(expected, truth, rows, panel)
        # Any shift helps a model whose probabilities are too sure, so try others' too.
        others = shifts.copy()
        others[rows] = shifts[np.roll(rows, len(rows) // 2)]
        after, placebo = (
            self.of(judge.outputs_of(corrected(expected, each, rows), first))
            for each in (shifts, others)
        )
        gains = after - max(before, placebo, key=lambda scores: scores[0])
        return Measurement(
            "gain", float(gains[0]), _sampling(gains, 0.0, 1, 1e-12), _ANY
        )


def _sampling(values: Array, noise: float, noise_df: int, floor: float) -> Studentised:
    """From the jackknife over blocks, and further noise; the degrees are Welch's."""
    count = len(values) - 1
    variance = float((count - 1) * values[1:].var())
    df = ratio(
        (variance + noise) ** 2, variance**2 / (count - 1) + noise**2 / noise_df, 1.0
    )
    return Studentised(max(float(np.sqrt(variance + noise)), floor), float(df))
