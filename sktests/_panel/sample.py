"""Everything that a user passes to ``fit``, checked for consistency."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from sktests._errors import InfeasibleTestError, listing
from sktests._linalg import Array
from sktests._panel.labels import label_columns
from sktests._panel.panel import Panel
from sktests._panel.tables import (
    Columns,
    as_columns,
    as_numbers,
    as_table,
    column_names,
    missing_outcomes,
)

HOW_TO_PASS_GROUPS = (
    "Call fit(X, y, groups). For a Pipeline step named 'step', call "
    "fit(X, y, step__groups=groups); a search needs that besides groups=groups, and "
    "cross_validate takes params={'step__groups': groups}. After "
    "sklearn.set_config(enable_metadata_routing=True), groups=groups alone reaches "
    "every step (params={'groups': groups} in cross_validate)."
)


@dataclass(frozen=True, eq=False)
class Sample:
    """The user's data in their own row order, and the panel that sorts them.

    X is kept as given, because a pipeline or a learner may accept text and NaN;
    ``features`` and ``outcome`` are the numeric forms, checked on first use.
    """

    X: Any
    y: Array
    instruments: Any
    panel: Panel
    has_groups: bool
    names: list[str]
    given_X: Any  # X before any pipeline steps

    @classmethod
    def from_user(
        cls, X: Any, y: Any, groups: Any, time: Any, instruments: Any = None
    ) -> "Sample":
        """Check the arguments of ``fit``."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        given = {"X": X, "y": y, "groups": groups, "time": time}
        _require_one_index({**given, "instruments": instruments})
        groups, time = (resolve_levels(given[k], k, X, y) for k in ("groups", "time"))
        y = _as_outcome(y)
        X = None if X is None else as_table(X)
        if instruments is not None:
            instruments = _as_instruments(instruments)
        group_columns = (
            [pd.Series(np.zeros(len(y), dtype=int))]
            if groups is None
            else label_columns(groups, "groups")
        )
        time_column = None if time is None else _as_time(time)
        _require_one_length(
            X=X, y=y, groups=group_columns[0], time=time_column, instruments=instruments
        )
        if X is not None and X.shape[1] == 0 and groups is None:
            raise ValueError(
                f"Found 0 feature(s) (shape={X.shape}) while a minimum of 1 is "
                "required without groups."
            )
        panel = Panel.from_labels(group_columns, time_column)
        names = [] if X is None else column_names(X)
        return cls(X, y, instruments, panel, groups is not None, names, X)

    def with_features(self, X: Any, names: list[str] | None = None) -> "Sample":
        """The same rows with other columns, such as a pipeline's output."""
        X = as_table(X)
        return replace(self, X=X, names=names or column_names(X))

    @cached_property
    def features(self) -> Columns:
        """X as finite numbers, in input order."""
        return self.columns(allow_nan=False)

    def columns(self, allow_nan: bool) -> Columns:
        """X as numbers, in input order."""
        X = np.empty((len(self.y), 0)) if self.X is None else self.X
        return as_columns(X, names=self.names, allow_nan=allow_nan)

    @cached_property
    def outcome(self) -> Array:
        """y as finite numbers, in panel order."""
        return self.panel.sort(as_numbers(self.y))

    @cached_property
    def class_codes(self) -> tuple[Array, Array]:
        """The sorted classes of y, and each row's code in panel order."""
        check_classification_targets(self.y)
        classes, codes = np.unique(self.y, return_inverse=True)
        return classes, self.panel.sort(codes).astype(float)

    def require_two_classes(self) -> None:
        """Refuse a classification problem whose y is constant."""
        classes = self.class_codes[0]
        if len(classes) < 2:
            raise InfeasibleTestError(
                f"y is constant: it has one class, {listing(classes)}, and a "
                "classifier needs two or more."
            )


def resolve_levels(labels: Any, name: str, *holders: Any) -> Any:
    """Replace names of index levels by their values, from X or else from y."""
    wanted = [labels] if isinstance(labels, str) else labels
    if not isinstance(wanted, list | tuple) or not 0 < len(wanted) < 10:
        return labels
    if not all(isinstance(level, str) for level in wanted):
        return labels
    indexes = [h.index for h in holders if isinstance(h, pd.DataFrame | pd.Series)]
    for index in indexes:
        if set(wanted) <= set(index.names):
            levels = [index.get_level_values(level) for level in wanted]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    n_rows = len(np.asarray(holders[-1]))
    if isinstance(labels, str) or len(wanted) != n_rows:
        known = [level for index in indexes[:1] for level in index.names if level]
        raise ValueError(
            f"{name}={labels!r} does not name levels of X's pandas index, whose named "
            f"levels are: {listing(known) or 'none'}. Pass the labels themselves, as "
            f"in {name}=frame[{labels!r}], or take X from frame.set_index({labels!r})."
        )
    return labels


def _as_outcome(y: Any) -> Array:
    if isinstance(y, pd.Series | pd.DataFrame) and (count := y.isna().to_numpy().sum()):
        raise missing_outcomes(count)
    values = np.asarray(y)
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported, but y is complex.")
    if values.ndim != 1:
        values = column_or_1d(values, warn=True)
    if values.dtype == object:
        if count := pd.isna(values).sum():
            raise missing_outcomes(count)
        if isinstance(y, pd.Series):  # nullable integers and booleans
            values = pd.Series(values, dtype=object).infer_objects().to_numpy()
    if values.dtype.kind == "f":
        as_numbers(values)
    return values


def _as_instruments(instruments: Any) -> Any:
    if isinstance(instruments, pd.Series):
        return instruments.to_frame()
    if np.ndim(instruments) == 1:
        return np.asarray(instruments)[:, None]
    return as_table(instruments, "instruments")


def _as_time(time: Any) -> Any:
    columns = label_columns(time, "time")
    if len(columns) != 1:
        raise ValueError(
            f"time has {len(columns)} columns. Combine them into one, such as a date."
        )
    return columns[0]


def _require_one_index(inputs: dict[str, Any]) -> None:
    indexes = [
        (name, value.index)
        for name, value in inputs.items()
        if isinstance(value, pd.DataFrame | pd.Series)
    ]
    for name, index in indexes[1:]:
        first, expected = indexes[0]
        if len(index) == len(expected) and not index.equals(expected):
            raise ValueError(
                f"The pandas indexes of {first} and {name} disagree, as happens after "
                f"sorting only one of them. Align them with {name}.loc[{first}.index], "
                f"or pass {name}.to_numpy() if the rows do match by position."
            )


def _require_one_length(**inputs: Any) -> None:
    lengths = {k: value.shape[0] for k, value in inputs.items() if value is not None}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {n:,}" for name, n in lengths.items())
        raise ValueError(
            f"Found inconsistent numbers of samples: {found}. Pass one row of each "
            "for every observation."
        )
    if not lengths["y"]:
        raise ValueError("Found 0 sample(s); at least one row is required.")
