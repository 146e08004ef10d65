"""Everything that a user passes to ``fit``, checked for consistency."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from sktests import _overall as overall
from sktests._data.arguments import Arguments
from sktests._data.frames import (
    as_table,
    column_names,
    columns_of,
    is_frame,
    take_rows,
    without,
)
from sktests._data.labels import nesting_notes
from sktests._data.panel import Panel
from sktests._data.sorting import panel_from_labels
from sktests._data.tables import (
    Columns,
    as_columns,
    as_numbers,
    is_numeric,
    missing_outcomes,
    numeric_part,
)
from sktests._data.time.calendar import Calendar
from sktests._data.weights import read_weights
from sktests._errors import InfeasibleTestError, listing
from sktests._limits import MAX_SHARED_LABELS
from sktests._linalg import Array

METADATA = ("groups", "time", "instruments", "clusters", "sample_weight")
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
    given_X: Any  # X before any pipeline steps, and with its named columns
    named_columns: tuple[str, ...] = ()  # those that hold y, labels or instruments
    unread: frozenset[str] = frozenset()  # columns that the model drops
    kept: Array | None = None  # which of the user's rows have a weight above zero
    mean_weight: float = 1.0  # of those rows, as given
    y_name: str = "y"

    @classmethod
    def from_user(
        cls,
        X: Any,
        y: Any,
        groups: Any,
        time: Any,
        instruments: Any = None,
        *,
        clusters: Any = None,
        sample_weight: Any = None,
        calendar: Calendar | None = None,
    ) -> "Sample":
        """Check the arguments of ``fit``, or new rows for a fitted ``calendar``."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        table = None if X is None else as_table(X)
        given = Arguments(table, y)
        labels = {"groups": groups, "time": time, "clusters": clusters}
        if isinstance(sample_weight, Real):  # the same for every row
            read_weights([pd.Series([sample_weight])])
            sample_weight = None
        columns = {"y": [_outcome_column(y, given)]} | {
            name: given.columns(values, name)
            for name, values in {**labels, "sample_weight": sample_weight}.items()
            if values is not None
        }
        if instruments is not None:
            instruments = _as_instruments(instruments, given)
        for name, parts in columns.items():
            for part in parts:
                _require_one_length(
                    X=table,
                    instruments=instruments,
                    **{"y": columns["y"][0], name: part},
                )
        weights = kept = None
        if sample_weight is not None:
            weights = read_weights(columns.pop("sample_weight"))
            if len(weights) and not weights.any():
                raise overall.NoRows
            if not weights.all():
                kept, rows = weights > 0, np.flatnonzero(weights)
                columns = {k: [c.take(rows) for c in v] for k, v in columns.items()}
                table, instruments, weights = (
                    None if t is None else take_rows(t, rows)
                    for t in (table, instruments, weights)
                )
        named = tuple(given.named_columns)
        X, outcome = without(table, named), _as_outcome(columns["y"][0])
        _require_usable_table(X, getattr(y, "name", None), named, groups is not None)
        # Clusters alone serve a model without effects, as its groups would.
        units = columns.get("groups") or columns.get("clusters")
        panel = panel_from_labels(
            units or [pd.Series(np.zeros(len(outcome), dtype=int))],
            _as_time(columns["time"]) if time is not None else None,
            columns.get("clusters"),
            weights,
            calendar,
        )
        names = [] if X is None else column_names(X)
        has_groups, y_name = groups is not None, getattr(y, "name", y)
        return cls(
            X,
            outcome,
            instruments,
            panel,
            has_groups,
            names,
            table,
            named,
            kept=kept,
            mean_weight=1.0 if weights is None else float(overall.mean(weights)),
            y_name=y_name if isinstance(y_name, str) else "y",
        )

    def in_users_rows(self, table: Array) -> Array:
        """A table in input order, with NaN for the rows that a zero weight dropped."""
        if self.kept is None:
            return table
        full = np.full((len(self.kept), *table.shape[1:]), np.nan)
        full[self.kept] = table
        return full

    def with_features(self, X: Any, names: list[str] | None = None) -> "Sample":
        """The same rows with other columns, such as a pipeline's output."""
        X = as_table(X)
        return replace(self, X=X, names=names or column_names(X), unread=frozenset())

    def for_lags(self, period_effects: bool) -> "Sample":
        """The sample on which to take lags; refuse time labels that allow none."""
        panel = self.panel.for_lags(period_effects) if self.has_groups else self.panel
        return self if panel is self.panel else replace(self, panel=panel)

    @property
    def group_notes(self) -> tuple[str, ...]:
        """What a user may not expect of the group labels."""
        is_settled = self.panel.clusters is not None
        return () if is_settled else nesting_notes(self.panel.group_labels)

    @cached_property
    def features(self) -> Columns:
        """X as finite numbers, in input order."""
        return self.columns(allow_nan=False)

    @cached_property
    def numeric_columns(self) -> Columns:
        """Those of X's columns that are numbers, made finite, in input order."""
        try:
            return self.features
        except (TypeError, ValueError):
            return numeric_part(self.X, self.names)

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
        codes, found = pd.factorize(self.y)  # hashing is far faster than sorting
        check_classification_targets(found if len(found) <= 2 else self.y)
        classes, places = np.unique(found, return_inverse=True)
        classes, codes = classes.astype(self.y.dtype), places[codes]
        if overall.is_partitioned():
            known = overall.distinct(classes, MAX_SHARED_LABELS)
            classes, codes = known, known.searchsorted(classes)[codes]
        return classes, self.panel.sort(codes).astype(float)

    def require_numbers(self, in_y: bool) -> tuple[Columns, Array | None]:
        """Refuse an X, or a y, that is not all finite numbers."""
        return self.features, self.outcome if in_y else None

    def require_two_classes(self) -> None:
        """Refuse a classification problem whose y is constant."""
        classes = self.class_codes[0]
        if len(classes) < 2:
            raise InfeasibleTestError(
                f"y is constant: it has one class, {listing(classes)}, and a "
                "classifier needs two or more."
            )


def _outcome_column(y: Any, given: Arguments) -> Any:
    is_name = isinstance(y, list) and len(y) == 1 and given.refers(y)
    if is_name or isinstance(y, str):
        return given.columns(y, "y")[0]
    series, *others = columns_of(y, "y")
    if others or is_frame(y) or _is_two_dimensional(y):
        column_or_1d(np.empty((len(series), 1 + len(others))), warn=True)
    return series


def _require_usable_table(
    X: Any, y_name: Any, named: tuple[str, ...], has_groups: bool
) -> None:
    if named and isinstance(y_name, str) and y_name in getattr(X, "columns", ()):
        raise ValueError(
            f"X still holds the column {y_name!r}, which would be a regressor of "
            f"itself. Pass y={y_name!r}, or drop it from X."
        )
    if X is not None and X.shape[1] == 0 and not has_groups:
        raise ValueError(
            f"Found 0 feature(s) (shape={X.shape}) while a minimum of 1 is "
            "required without groups."
        )


def _as_outcome(series: Any) -> Array:
    if count := overall.count(series.isna()):
        raise missing_outcomes(count)
    values = series.to_numpy()
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported, but y is complex.")
    if values.dtype == object:  # nullable numbers, decimals, or numbers in a list
        values = pd.Series(values, dtype=object).infer_objects().to_numpy()
    if values.dtype == object and is_numeric(series):
        values = values.astype(float)
    if values.dtype.kind == "f":
        as_numbers(values)
    return values


def _is_two_dimensional(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return bool(values) and np.ndim(values[0]) == 1
    return len(getattr(values, "shape", ())) == 2


def _as_instruments(instruments: Any, given: Arguments) -> Any:
    if not given.refers(instruments) and (
        is_frame(instruments) or _is_two_dimensional(instruments)
    ):
        given.check_index(instruments, "instruments")
        return as_table(instruments, "instruments")
    columns = given.columns(instruments, "instruments")
    _require_one_length(**{f"instrument {j + 1}": c for j, c in enumerate(columns)})
    return pd.concat([column.reset_index(drop=True) for column in columns], axis=1)


def _as_time(columns: list[Any]) -> Any:
    if len(columns) != 1:
        raise ValueError(
            f"time has {len(columns)} columns. Combine them into one, as in "
            "time=12 * year + month or time=4 * year + quarter."
        )
    return columns[0]


def _require_one_length(**inputs: Any) -> None:
    lengths = {k: value.shape[0] for k, value in inputs.items() if value is not None}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {n:,}" for name, n in lengths.items())
        raise ValueError(
            f"Found inconsistent numbers of samples: {found}. Pass one row of each "
            "for every observation."
        )
    if not any(lengths.values()):
        raise ValueError("Found 0 sample(s); at least one row is required.")
