"""Tests as scorers, and the choice of the best model that passes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from sktests._adapters.pipelines import last_step
from sktests._errors import (
    InfeasibleTestError,
    check_choice,
    check_probability,
    check_tolerance,
    listing,
)
from sktests._families.base import SpecTest
from sktests._inference.auto import as_method
from sktests._inference.bootstrap import Bootstrap
from sktests._warnings import warn


@dataclass(frozen=True, eq=False)
class SpecScorer:
    """The p-value of a test of a fitted model on held-out rows."""

    test: SpecTest
    method: str | Bootstrap
    levels: dict[str, Any]
    tolerance: float | None = None

    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None, **metadata: Any
    ) -> float:
        metadata = {"sample_weight": sample_weight, **metadata, **self.levels}
        if metadata.get("groups") is None:
            raise InfeasibleTestError(
                "No groups reached the scorer. Either name an index level or a column "
                "of X, as in spec_scorer(test, groups='firm'), or call "
                "sklearn.set_config(enable_metadata_routing=True) and pass "
                "fit(X, y, groups=groups) (params={'groups': groups} in "
                "cross_validate)."
            )
        for name in getattr(last_step(estimator), "_fitted_with", ()):
            if metadata.get(name) is None:
                warn(
                    f"The model was fitted with {name}, but the scorer got none. Name "
                    f"its column, as in spec_scorer(test, {name}='column'), or turn on "
                    "metadata routing."
                )
        test = clone(self.test).set_params(estimator=FrozenEstimator(estimator))
        return float(
            test.fit(X, y, **metadata)
            .test(self.method, tolerance=self.tolerance)
            .pvalue
        )

    def _accept_sample_weight(self) -> bool:
        """A search with several scorers asks this of each, if routing is off."""
        return True

    def get_metadata_routing(self) -> Any:
        """Ask for the labels that the index does not supply."""
        request = MetadataRequest(owner=type(self).__name__)
        for name in {"groups", "time", "clusters", "sample_weight"} - set(self.levels):
            request.score.add_request(param=name, alias=True)
        return request


def spec_scorer(
    test: Any,
    *,
    method: Any = "asymptotic",
    groups: Any = None,
    time: Any = None,
    clusters: Any = None,
    sample_weight: Any = None,
    tolerance: float | None = None,
) -> SpecScorer:
    """Make a scorer whose score is a test's p-value on the held-out fold.

    The fitted model is tested exactly as it is, penalty included, in place of the
    test's own estimator. The null is about that model's errors on the new rows,
    be they of new groups or of later times. A
    p-value is no measure of fit: use it as a filter, with :func:`best_passing`.

    Parameters
    ----------
    test : test
        Such as ``PortmanteauTest()``.
    method : "asymptotic", "auto", "bootstrap" or Bootstrap
    groups, time, clusters, sample_weight : str, optional
        Levels of X's pandas index, or columns of X. Otherwise the labels must arrive by
        metadata routing.
    tolerance : float, optional
        Test that the effect is at most this large. On real data no model passes an
        exact null.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GroupKFold, cross_val_score
    >>> from sktests import PortmanteauTest, spec_scorer
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> X, y = wages.data.set_index(wages.groups), wages.target.to_numpy()
    >>> scorer = spec_scorer(PortmanteauTest(max_lag=2), groups="nr")
    >>> cv = GroupKFold(2)
    >>> pvalues = cross_val_score(Ridge(), X, y, groups=X.index, cv=cv, scoring=scorer)
    >>> pvalues < 0.05
    array([ True,  True])
    """
    if not isinstance(test, SpecTest):
        raise ValueError(
            f"test must be one test, such as PortmanteauTest(), not {test!r}."
        )
    test._check_options()
    as_method(method)
    check_tolerance(tolerance)
    if not test._judges_new_rows:
        raise ValueError(
            f"{type(test).__name__} cannot be a scorer: it is about a fit to the rows "
            "at hand, not about new rows. Fit it directly."
        )
    given = {
        "groups": groups,
        "time": time,
        "clusters": clusters,
        "sample_weight": sample_weight,
    }
    levels = {name: level for name, level in given.items() if level is not None}
    for name, level in levels.items():
        if not all(
            isinstance(part, str) for part in np.atleast_1d(level)[:10].tolist()
        ):
            raise ValueError(
                f"{name} must name an index level or a column of X: a scorer sees only "
                "a fold, so it cannot hold the labels themselves."
            )
    return SpecScorer(clone(test), method, levels, tolerance)


@dataclass(frozen=True)
class BestPassing:
    """A ``refit`` rule: the best mean score among the candidates that pass."""

    score: str
    test: str
    alpha: float
    otherwise: str = "raise"

    def __call__(self, results: dict[str, Any]) -> int:
        scores = _by_fold(results, self.score).mean(axis=0)
        # Folds share their training data; twice the median is valid whatever that does.
        pvalues = np.minimum(2 * np.median(_by_fold(results, self.test), axis=0), 1.0)
        is_known = np.isfinite(scores) & np.isfinite(pvalues)
        failure = (
            f"{np.count_nonzero(~is_known)} of {len(scores)} candidates have NaN for "
            f"{self.score!r} or {self.test!r}, because a fit or a scorer failed. Set "
            "error_score='raise' to see why."
        )
        if not is_known.any():
            raise _NoneLeftError(failure, self._table(results, scores, pvalues))
        if not is_known.all():
            warn(f"{failure} They were left out.")
        passes = is_known & (pvalues > self.alpha)
        if not passes.any():
            failure = (
                f"No candidate passes {self.test!r} at alpha={self.alpha}: the largest "
                f"combined p-value is {pvalues[is_known].max():.3g}."
            )
            if self.otherwise == "raise":
                raise _NoneLeftError(
                    f"{failure} Give spec_scorer a tolerance, add richer models, or "
                    "use best_passing(..., otherwise='warn').",
                    self._table(results, scores, pvalues),
                )
            warn(f"{failure} The one with the best {self.score!r} was chosen.")
            passes = is_known
        return int(np.argmax(np.where(passes, scores, -np.inf)))

    def _table(self, results: dict[str, Any], scores: Any, pvalues: Any) -> Any:
        first = {"params": results.get("params", range(len(scores)))}
        return pd.DataFrame(
            first | {"score": scores, "combined_pvalue": pvalues} | dict(results)
        )


class _NoneLeftError(ValueError):
    """A search that raises keeps no ``cv_results_``, so the error carries them."""

    def __init__(self, cause: str, table: Any) -> None:
        super().__init__(cause, table)
        self.table = table

    def __str__(self) -> str:
        best = self.table.sort_values("score", ascending=False).iloc[:10, :3]
        shown = best.to_string(index=False, float_format="{:.4g}".format)
        return f"{self.args[0]} The error's table attribute has all results.\n{shown}"


def _by_fold(results: dict[str, Any], key: str) -> Any:
    matches = (re.fullmatch(r"split\d+_test_(.*)", column) for column in results)
    columns = {match[0]: match[1] for match in matches if match}
    if key not in columns.values():
        raise ValueError(
            f"{key!r} is not a key of scoring, which has "
            f"{listing(sorted(set(columns.values())))}. Pass scoring as a dict."
        )
    return np.array([results[c] for c, name in columns.items() if name == key], float)


def best_passing(
    score: str, test: str, *, alpha: float = 0.05, otherwise: str = "raise"
) -> BestPassing:
    """Make a ``refit`` rule that picks the best-scoring model among those that pass.

    A candidate passes if twice the median of its folds' p-values is above ``alpha``,
    a rule that is valid however the folds depend on one another.

    Parameters
    ----------
    score, test : str
        Keys of the search's ``scoring``: the score to maximise, and a
        :func:`spec_scorer`.
    alpha : float, default=0.05
    otherwise : {"raise", "warn"}
        What to do if no candidate passes. ``"warn"`` takes the best score. ``"raise"``
        gives a ``ValueError`` whose ``table`` is the search's ``cv_results_`` as a
        DataFrame; so do scores that are all NaN.

    Examples
    --------
    >>> from sktests import best_passing
    >>> rule = best_passing("r2", "spec")
    >>> rule({"split0_test_r2": [0.9, 0.8], "split0_test_spec": [0.001, 0.4]})
    1
    """
    check_probability("alpha", alpha)
    check_choice("otherwise", otherwise, ["raise", "warn"])
    return BestPassing(score, test, alpha, otherwise)
