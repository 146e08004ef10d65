"""Formulas: ``y ~ terms | effects | endogenous ~ instruments``.

formulaic evaluates the terms, which are Python code. The data's names and labels are
only ever looked up.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._adapters.specifications.specification import (
    Specification,
    interaction,
    numbered,
)
from sktests._data.categories import as_categories, require_categories
from sktests._data.tables import is_numeric
from sktests._errors import listing

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_EXAMPLE = "Write it as in 'y ~ x + log(z) | firm + year'."

# Terms of other libraries, and those that would not mean what they seem to.
_MISREAD = {
    r"\(.*\|.*\)": "is a mixed model's. For random intercepts pass RandomEffects() as "
    "the model; or leave the term out, and name the groups with groups=.",
    r"[\w.`]+\s*(\^|\*\*)\s*\d+": "is no power in a formula. Write it as in I(x ** 2).",
    r"\.(\s*-.*)?": "would take in the labels too. List the columns.",
    r"\[.*~.*\]": "goes after the effects, as in 'y ~ x | firm | price ~ cost'.",
    r"(Entity|Time|Fixed)Effects": f"is linearmodels'. {_EXAMPLE}",
    r"i\(.*": "is pyfixest's. Write C(a), or C(a):b; or pass the fitted result.",
    r".*\b(lag|lead|diff)\(\s*C\(.*": "would lose its categories. Write C(lag(x)).",
}


@dataclass(frozen=True)
class Formula:
    outcome: str
    terms: str
    effects: str = ""
    endogenous: str = ""
    instruments: str = ""

    @classmethod
    def read(cls, text: str) -> "Formula":
        main, *rest = (_split(part, "~") for part in _split(text, "|"))
        first_stage = rest.pop() if rest and len(rest[-1]) == 2 else []
        effects = rest.pop() if rest else []
        is_whole = all([*main, *first_stage, *effects])
        if len(main) != 2 or rest or len(effects) > 1 or not is_whole:
            raise ValueError(
                f"The formula {text!r} is not of the form 'outcome ~ terms | effects | "
                f"endogenous ~ instruments', whose last two parts are optional. "
                f"{_EXAMPLE}"
            )
        for term in _split(main[1], "+"):
            for pattern, advice in _MISREAD.items():
                if re.fullmatch(pattern, term):
                    raise ValueError(f"The formula's term {term!r} {advice}")
        effects = [] if effects == ["0"] else effects
        return cls(main[0], main[1], "".join(effects), *first_stage)

    def absorbing(self, name: str) -> "Formula":
        """The same model with the term ``C(name)`` among the effects."""
        terms = _split(self.terms, "+")
        others = [term for term in terms if term != f"C({name})"]
        if others == terms:
            return self
        effects = "+".join(filter(None, [name, self.effects]))
        return replace(self, terms=" + ".join(others) or "1", effects=effects)

    def evaluate(self, table: Any, context: Mapping[str, Any]) -> Specification:
        """On all rows of the table, with NaN where a term is missing."""
        if (name := self.outcome.strip("`")) in table:
            y = table[name]
        else:
            y = _matrix(f"0 + {self.outcome}", table, context)
            if y.shape[1] != 1:
                raise ValueError(
                    f"The outcome {self.outcome!r} makes {y.shape[1]} columns, not 1."
                )
            y = y.iloc[:, 0]
        X = _matrix(self.terms, table, context)
        has_intercept, X = "Intercept" in X, _without_intercept(X)
        sources = table[[name for name in table if self.mentions(name)]]
        found = Specification(y, X, has_intercept=has_intercept, sources=sources)
        if not self.endogenous:
            return found
        endogenous, instruments = (
            _without_intercept(_matrix(part, table, context))
            for part in (self.endogenous, self.instruments)
        )
        return replace(
            found,
            X=X.assign(**endogenous),
            endogenous=tuple(endogenous),
            instruments=instruments,
        )

    def mentions(self, name: str) -> bool:
        return any(_mentions(part, name) for part in self.evaluated)

    @property
    def has_shifts(self) -> bool:
        return bool(re.search(r"(?<![\w.])(lag|lead|diff)\(", " ".join(self.evaluated)))

    @property
    def evaluated(self) -> tuple[str, ...]:
        return self.outcome, self.terms, self.endogenous, self.instruments


def effect_labels(text: str, table: Any) -> tuple[Any, ...]:
    """The labels of each effect in ``a + b^c``."""

    def column(name: str) -> Any:
        if name not in table:
            raise ValueError(
                f"The effect {name!r} is no column of data, which has "
                f"{listing(table.columns, 10)}. After the bar, name columns: join them "
                "with + for several effects, or with ^ for their interaction."
            )
        return table[name]

    return tuple(interaction(list(map(column, each))) for each in effect_columns(text))


def effect_columns(text: str) -> list[list[str]]:
    """The names in each of those effects."""
    return [
        [
            re.sub(r"^C\((.*)\)$", r"\1", name).strip("`")
            for name in _split(effect, "^:")
        ]
        for effect in _split(text, "+")
    ]


def shifts(lagged_rows: Callable[[int], Any]) -> dict[str, Any]:
    """``lag``, ``lead`` and ``diff``, given each row's row so many periods before."""

    def lag(x: Any, periods: int = 1) -> Any:
        rows = lagged_rows(periods)
        return pd.Series(x).iloc[rows].set_axis(range(len(rows))).where(rows >= 0)

    return {
        "lag": lag,
        "lead": lambda x, periods=1: lag(x, -periods),
        "diff": lambda x, periods=1: x - lag(x, periods),
    }


def _split(text: str, separators: str) -> list[str]:
    """Split outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(f"{_QUOTED}|.", text, flags=re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token in separators and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _mentions(text: str, name: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text))


def _without_intercept(matrix: Any) -> Any:
    return matrix.drop(columns="Intercept", errors="ignore")


def _matrix(terms: str, table: Any, context: Mapping[str, Any]) -> Any:
    import formulaic

    used = {
        name: _plain(table[name], is_declared=f"C({name}" in terms)
        for name in table
        if isinstance(name, str) and _mentions(terms, name)
    }
    frame = pd.DataFrame(used, index=table.index, copy=False)
    names = list(dict.fromkeys(_split(terms, "+")))
    if all(name in used and is_numeric(used[name]) for name in names):
        return frame[names].assign(Intercept=1.0)  # nothing to evaluate

    if overall.is_partitioned():
        context = {**context, "C": _with_shared_levels(terms, used)}

    def evaluated(rows: Any) -> Any:
        with np.errstate(all="ignore"):
            return pd.DataFrame(formulaic.model_matrix(terms, rows, context=context))

    # One missing value spoils all of center(x) or bs(x), which no partition has.
    can_retry = not overall.is_partitioned()
    try:
        try:
            matrix = evaluated(frame)
        except (formulaic.errors.FormulaicError, ValueError):
            if not can_retry or frame.notna().all(axis=None):
                raise
            matrix = frame.iloc[:0]
        if can_retry and not len(matrix):
            matrix = evaluated(frame.dropna())
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"The formula's terms {terms!r} cannot be evaluated: {cause} The columns "
            f"of data are {listing(table.columns, 15)}; put a name that has spaces or "
            "signs in backticks."
        ) from error
    return matrix.astype(float).reindex(table.index)


def _with_shared_levels(terms: str, columns: dict[str, Any]) -> Callable[..., Any]:
    """formulaic's ``C``, with the levels of all partitions."""
    from formulaic.transforms import C

    levels = {
        name: list(as_categories(column).cat.categories)
        for name, column in columns.items()
        if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", terms)
    }
    return lambda x, *more, **named: C(x, *more, **{"levels": levels[x.name]} | named)


def _plain(column: Any, is_declared: bool) -> Any:
    """In a type that formulaic reads rightly: NumPy's numbers, or categories."""
    if is_numeric(column):
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return column
        values = column.to_numpy(dtype=float, na_value=np.nan)
        is_whole = column.dtype.kind in "iu" and not overall.any(column.hasnans)
        return numbered(pd.Series(values.astype(int) if is_whole else values))
    if column.dtype.kind in "mM":
        return column
    if not is_declared:
        require_categories(column, f"C({column.name})")
    return as_categories(column)
