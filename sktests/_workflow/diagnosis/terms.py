"""The columns that a remedy adds: each as values, and as the code that makes them.

A name or a label enters code only through ``repr``, and so stays text.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._families.terms.functional_form import product_name
from sktests._workflow.diagnosis.study import Study


class Term(Protocol):
    @property
    def name(self) -> str: ...

    def values(self, study: Study, centred: bool) -> Any:
        """With ``centred``, in a form that leaves the other slopes as averages."""

    def code(self, study: Study) -> str:
        """An expression in ``data``."""


def _numbers(study: Study, name: str, centred: bool) -> Any:
    column = study.X[name].astype(float)
    return column - overall.mean(column.to_numpy()) if centred else column


def _numbers_code(study: Study, name: str) -> str:
    return f"data[{name!r}]" + ".astype(float)" * (study.X[name].dtype != float)


@dataclass(frozen=True)
class Factor:
    """A column less its origin, at which the other factor's slope will hold."""

    column: str
    origin: float = 0.0

    @classmethod
    def of(cls, study: Study, column: str) -> "Factor":
        """Zero serves a dummy, and a column that lies around it. Else a round mean."""
        values = _numbers(study, column, False).dropna().to_numpy()
        mean, spread = overall.mean(values), overall.std(values)
        is_dummy = overall.all((values == 0) | (values == 1))
        if is_dummy or column in study.added or not 0 < spread < 2 * abs(mean):
            return cls(column)
        return cls(column, round(float(mean), -int(np.floor(np.log10(spread)))))

    def less_origin(self, text: str) -> str:
        sign = "-" if self.origin > 0 else "+"
        return f"{text} {sign} {abs(self.origin):.15g}" if self.origin else text

    def values(self, study: Study, centred: bool) -> Any:
        return _numbers(study, self.column, centred) - (0 if centred else self.origin)

    def code(self, study: Study) -> str:
        code = self.less_origin(_numbers_code(study, self.column))
        return f"({code})" if self.origin else code


@dataclass(frozen=True)
class Product:
    first: Factor
    second: Factor

    @property
    def name(self) -> str:
        factors = self.first, self.second
        return product_name(*(each.less_origin(each.column) for each in factors))

    def values(self, study: Study, centred: bool) -> Any:
        return self.first.values(study, centred) * self.second.values(study, centred)

    def code(self, study: Study) -> str:
        first, second = self.first.code(study), self.second.code(study)
        return f"{first} ** 2" if first == second else f"{first} * {second}"


@dataclass(frozen=True)
class GroupMean:
    column: str

    @property
    def name(self) -> str:
        return f"mean of {self.column}"

    def values(self, study: Study, centred: bool) -> Any:
        column, groups = _numbers(study, self.column, False), study.labels["groups"]
        return column.groupby(groups, observed=True).transform("mean")

    def code(self, study: Study) -> str:
        groups = f"data[{study.labels['groups'].name!r}]"
        column = _numbers_code(study, self.column)
        code = f"{column}.groupby({groups}, observed=True).transform('mean')"
        is_lazy = overall.is_partitioned()  # and each partition holds whole groups
        return f"data.map_partitions(lambda data: {code})" if is_lazy else code


@dataclass(frozen=True)
class InPeriods:
    """A column, or the number one, in a run of periods; and zero in the others."""

    name: str
    column: str | None
    first: int
    is_single: bool = False  # or else the run goes on to the end

    def _indicator(self, study: Study) -> Any:
        panel = study.sample.panel
        period = panel.unsort(panel.period)
        return period == self.first if self.is_single else period >= self.first

    def values(self, study: Study, centred: bool) -> Any:
        indicator = pd.Series(1.0 * self._indicator(study))
        if self.column is None:
            return indicator
        column = _numbers(study, self.column, False)
        return column * (indicator - overall.mean(indicator.to_numpy()) * centred)

    def code(self, study: Study) -> str:
        time, is_in = study.labels["time"], self._indicator(study)
        labels = f"data[{time.name!r}]"
        firsts = ~time.duplicated().to_numpy()  # one row of each period
        periods = overall.merged(pd.Series(is_in[firsts], time[firsts]), _joint_periods)
        time, is_in = periods.index.to_series(), periods.to_numpy()
        test = f"{labels}.astype(str).isin({time.astype(str)[is_in].tolist()!r})"
        if time.dtype.kind in "iufM":
            start = time[is_in].min()
            sign, found = (
                ("==", time == start) if self.is_single else (">=", time >= start)
            )
            literal = (
                np.asarray(start).item() if time.dtype.kind in "iuf" else str(start)
            )
            if np.array_equal(found, is_in):
                test = f"({labels} {sign} {literal!r})"
        factor = "1.0" if self.column is None else _numbers_code(study, self.column)
        return f"{factor} * {test}"


def _joint_periods(first: Any, second: Any) -> Any:
    return pd.concat([first, second[~second.index.isin(first.index)]])


@dataclass(frozen=True)
class PeriodNumber:
    """For time as numbers or dates."""

    name: str = "period"

    def values(self, study: Study, centred: bool) -> Any:
        return study.labels["time"].rank(method="dense").astype(float)

    def code(self, study: Study) -> str:
        time = study.labels["time"].name
        return f"data[{time!r}].rank(method='dense').astype(float)"
