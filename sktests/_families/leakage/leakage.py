"""The test of whether shuffled cross-validation flatters a model."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils.parallel import delayed

from sktests._adapters.adapt import learner_to_refit
from sktests._adapters.foreign import Rows
from sktests._adapters.requests import unweighted_notes
from sktests._data.sample import Sample
from sktests._errors import check_choice, check_count
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.base import SpecTest, TimeUse, require_groups
from sktests._families.leakage.folds import Splits
from sktests._families.leakage.gaps import Gaps
from sktests._families.leakage.replay import Judge, Outputs
from sktests._inference.bootstrap import (
    check_random_state,
    seed_from,
    streaming,
)
from sktests._inference.outcome import Outcome
from sktests._progress import progress_bar
from sktests._warnings import filters_restored


class LeakageTest(SpecTest):
    r"""Test whether shuffled cross-validation flatters a model.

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

    Notes
    -----
    With :math:`S` the metric of all out-of-fold predictions, averaged over a few
    splits, the gap is :math:`S_\text{shuffled} - S_\text{honest}`. Its variance is that
    of a jackknife over ten blocks of clusters, plus the variation between the splits.
    See :doc:`/how-to/leakage`.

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
    _fault = "leakage"
    _default_estimator = PooledLeastSquares
    _time = TimeUse.NONE
    _runs_on_dask = False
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
        splits = make(sample, self.cv, rng)
        judge = Judge(self.estimator_, sample, self.scoring)
        outputs = _out_of_fold(judge, splits, self.n_jobs)
        scores = Gaps(judge, splits, outputs, len(splits.honest))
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
