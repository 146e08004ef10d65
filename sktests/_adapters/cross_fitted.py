"""Out-of-fold errors of any learner, from folds that never split a group."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed

from sktests._adapters.foreign import Rows
from sktests._adapters.learners import (
    as_read_by,
    data_fingerprint,
    learner_model,
    predictions,
    require_learner,
)
from sktests._adapters.pipelines import last_step
from sktests._adapters.requests import unweighted_notes
from sktests._adapters.unread import may_drop_columns
from sktests._data.sample import Sample
from sktests._data.tables import targets
from sktests._errors import InfeasibleTestError, check_count, counted
from sktests._estimators.base import SampleEstimator
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Forward
from sktests._model.protocol import Model
from sktests._warnings import filters_restored, warn

Fold = tuple[Array, Array]

_FORWARD_NOTE = (
    "The folds go forward in time, so the errors are those of a model that has seen "
    "each group's earlier rows."
)
_NULL_NOTE = (
    "The null is about the model's out-of-fold errors, which are treated as known: a "
    "misfit that persists within groups counts against it."
)


class CrossFitted(SampleEstimator):
    """Make any regressor or probabilistic classifier testable.

    Each group's residuals come from a copy of the learner that never saw the group.
    Tests treat these as known errors, so their null is about the model's
    out-of-fold errors: a misfit that persists within groups counts against it.

    Parameters
    ----------
    estimator : regressor, classifier with ``predict_proba``, Pipeline or search
        Its steps and splitters get the training rows' ``groups`` if they take them.
    cv : int, splitter or list of (train, test), default=5
        The number of folds, or any splitter that keeps groups (or ``clusters``) whole.
        Given ``time``, it may instead go forward, as ``TimeSeriesSplit`` does on rows
        sorted by time; the tests that this invalidates refuse. Rows that are held out
        several times get the average; rows never held out are not tested.
    n_jobs : int, optional
        The number of folds fitted at once.

    Attributes
    ----------
    estimators_ : list
        One fitted copy for each fold. ``predict`` averages them.
    residuals_ : ndarray
        The out-of-fold residuals in input order, NaN where a row was never held
        out. For a classifier: the indicator of each class but the first, less its
        probability.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from sktests import CrossFitted, PortmanteauTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> tree = CrossFitted(DecisionTreeRegressor(max_depth=3, random_state=0))
    >>> test = PortmanteauTest(tree).fit(wages.data, wages.target, wages.groups)
    >>> test.test().reject()
    True
    """

    _unread: frozenset[str]
    _without_groups = "fits one copy on all rows and has no residuals"

    def __init__(
        self, estimator: Any, *, cv: Any = 5, n_jobs: int | None = None
    ) -> None:
        self.estimator = estimator
        self.cv = cv
        self.n_jobs = n_jobs

    def predict(self, X: Any) -> Array:
        """The average prediction of the folds' models, or their likeliest class."""
        average = self._average(X)
        classes = self._classes
        return average[:, 0] if classes is None else classes[average.argmax(axis=1)]

    @available_if(lambda self: is_classifier(self.estimator))
    def predict_proba(self, X: Any) -> Array:
        """The average class probabilities of the folds' models."""
        return self._average(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy for a classifier, R squared for a regressor."""
        metric = accuracy_score if is_classifier(self.estimator) else r2_score
        return float(metric(y, self.predict(X), sample_weight=sample_weight))

    @property
    def _classes(self) -> Array | None:
        return getattr(self, "classes_", None)

    def _average(self, X: Any) -> Array:
        X = X if isinstance(X, Rows) else self._checked(X)
        return np.mean([predictions(e, X, self._classes) for e in self.estimators_], 0)

    def _estimate(self, sample: Sample) -> Model:
        require_learner(self.estimator)
        if getattr(self.estimator, "_without_groups", ""):
            raise ValueError(
                f"{type(self.estimator).__name__} needs no cross-fitting: pass it to "
                "the test as it is."
            )
        final = last_step(self.estimator)
        if (
            sample.has_groups
            and isinstance(final, SampleEstimator)
            and final._without_groups
        ):
            warn(
                f"Cross-fitting judges {type(final).__name__} on new groups, so the "
                "effects stay in the residuals. To test a model with effects, pass the "
                "pipeline to the test as it is."
            )
        if is_classifier(self.estimator):
            self.classes_ = sample.class_codes[0]
        if not sample.has_groups:
            self.estimators_ = [Rows(sample).fit(clone(self.estimator))]
            self._unread = frozenset()
            return self._frozen_model(sample)
        if self._classes is not None:
            sample.require_two_classes()
        classes = self._classes
        sample, folds, fitted = self._fit_folds(sample)
        self._unread = sample.unread
        wanted = targets(sample.y, classes)
        sums, counts = np.zeros(wanted.shape), np.zeros((len(wanted), 1))
        judges = np.zeros(len(wanted))  # the same for rows that the same folds judged
        for k, ((_, test), (_, predicted)) in enumerate(
            zip(folds, fitted, strict=True)
        ):
            judges[test] += np.sqrt(k + np.pi)
            sums[test] += predicted
            counts[test] += 1
        predicted = ratio(sums, counts, otherwise=np.nan)
        self.estimators_ = [estimator for estimator, _ in fitted]
        residuals = (wanted - predicted)[:, classes is not None :]
        residuals = sample.in_users_rows(residuals)
        self.residuals_ = residuals[:, 0] if residuals.shape[1] == 1 else residuals

        held_out = sample.panel.sort(counts[:, 0] > 0)
        panel = sample.panel.subset(held_out)
        judges = panel.sort(judges)[panel.starts[:-1]]
        is_forward = any(_n_cut(sample, fold) for fold in folds)
        model = learner_model(
            self, sample, panel, predicted, None if is_forward else judges
        )
        if is_forward:
            inflation = max(1 + len(test) / len(train) for train, test in folds)
            model = model.having(Forward(inflation)).noted(_FORWARD_NOTE)
        if missed := int(np.count_nonzero(~held_out)):
            model = model.noted(
                f"cv never held out {counted(missed, 'row')}: not tested."
            )
        return model.noted(*unweighted_notes(self.estimator, sample), _NULL_NOTE)

    def _fit_folds(self, sample: Sample) -> tuple[Sample, list[Fold], list[Any]]:
        """The sample as the learner reads it, the folds, and each one's fit."""
        folds, fitted = self._folds(sample), []
        if may_drop_columns(self.estimator):
            first = _fit_fold(clone(self.estimator), sample, folds[0], self._classes)
            sample, fitted = as_read_by(first[0], sample), [first]
            if sample.unread:  # the folds must not depend on those columns either
                folds, fitted = self._folds(sample), []
        with filters_restored():
            fitted += Parallel(self.n_jobs)(
                delayed(_fit_fold)(clone(self.estimator), sample, fold, self._classes)
                for fold in folds[len(fitted) :]
            )
        return sample, folds, fitted

    def _as_read(self, sample: Sample) -> Sample:
        return replace(sample, unread=self._unread)

    def _frozen_model(self, sample: Sample) -> Model:
        sample = self._as_read(sample.with_features(self._checked(sample.X)))
        predicted = self._average(Rows(sample))
        return learner_model(self, sample, sample.panel, predicted)

    def _folds(self, sample: Sample) -> list[Fold]:
        """Folds, and an order of their rows, that do not depend on the labels."""
        panel, fingerprint = sample.panel, data_fingerprint(sample)
        ranks = panel.expand(panel.canonical_ranks(fingerprint)[panel.cluster])
        group, rows = panel.unsort(ranks), np.arange(panel.n_obs)
        if isinstance(self.cv, Integral):
            check_count("cv", self.cv, least=2)
            n_folds = int(self.cv)
            if panel.n_clusters < n_folds:
                raise InfeasibleTestError(
                    f"cv={n_folds} needs at least {n_folds} {panel.unit}s, but there "
                    f"are {panel.n_clusters}. Lower cv."
                )
            masks = (group % n_folds == k for k in range(n_folds))
            folds = [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]
        else:
            splitter = check_cv(self.cv)
            is_sklearns = type(splitter).__module__.startswith("sklearn.")
            asks = get_routing_for_object(splitter).consumes("split", ["groups"])
            given = group if asks or not is_sklearns else None  # or it would warn
            folds = list(splitter.split(sample.X, sample.y, given))
            if sample.kept is not None and given is None:
                # These folds count the rows of weight zero too.
                rows = np.where(sample.kept, np.cumsum(sample.kept) - 1, -1)
        within = replace(panel, clusters=None).canonical_ranks(fingerprint)
        place = panel.unsort(np.argsort(np.lexsort((panel.expand(within), ranks))))
        folds = [(rows[train], rows[test]) for train, test in folds]
        folds = [(train[train >= 0], test[test >= 0]) for train, test in folds]
        cut = max(_n_cut(sample, fold) for fold in folds)
        if cut and not all(_goes_forward(sample, fold) for fold in folds):
            raise ValueError(
                f"cv cuts through {counted(cut, panel.unit)}, so the learner would "
                f"see the {panel.unit}s that it is judged on. Use a number of "
                "folds or a group splitter such as GroupKFold. For TimeSeriesSplit, "
                "sort the rows by time and pass time."
            )
        return [(train[np.argsort(place[train])], test) for train, test in folds]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimators_")

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.estimator_type = inner.estimator_type
        tags.classifier_tags = inner.classifier_tags
        tags.regressor_tags = inner.regressor_tags
        tags.target_tags.required = True
        tags.target_tags.positive_only = inner.target_tags.positive_only
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.input_tags.sparse = inner.input_tags.sparse
        return tags


def _n_cut(sample: Sample, fold: Fold) -> int:
    """How many clusters the fold both trains on and tests."""
    panel = sample.panel
    cluster = panel.unsort(panel.expand(panel.cluster))
    train, test = (
        np.bincount(cluster[rows], minlength=panel.n_clusters) for rows in fold
    )
    return int(np.count_nonzero(train * test))


def _goes_forward(sample: Sample, fold: Fold) -> bool:
    """Whether no training row is later than a test row. They may share one time."""
    panel = sample.panel
    train, test = (panel.unsort(panel.period)[rows] for rows in fold)
    is_ordered = panel.timed and not panel.calendar.disorder and panel.n_periods > 1
    return bool(
        is_ordered and len(train) and train.max() <= test.min(initial=train.max())
    )


def _fit_fold(
    estimator: Any, sample: Sample, fold: Fold, classes: Array | None
) -> tuple[Any, Array]:
    train, test = fold
    Rows(sample, train).fit(estimator)
    return estimator, predictions(estimator, Rows(sample, test), classes)
