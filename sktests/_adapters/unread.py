"""The columns of X that never reach a learner, found by changing each in turn."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator

from sktests._adapters.foreign import Rows
from sktests._adapters.pipelines import unwrapped
from sktests._adapters.requests import parts_of
from sktests._data.frames import as_pandas, take_rows
from sktests._data.sample import Sample
from sktests._data.tables import Columns
from sktests._linalg import Array

_PROBES = 32


def may_drop_columns(estimator: Any) -> bool:
    """Whether any part of the estimator transforms X."""
    estimator = (
        estimator.estimator if isinstance(estimator, FrozenEstimator) else estimator
    )
    return any(hasattr(part, "transform") for part in parts_of(estimator))


def unread_columns(fitted: Any, sample: Sample, columns: Columns) -> frozenset[str]:
    """Those of the numeric ``columns`` on which the model's input does not depend.

    A model that gets a column reads it, even if it then finds no use for it. Only
    inside an ensemble of pipelines is it the predictions that tell.
    """
    steps, final = unwrapped(fitted)
    is_opaque = may_drop_columns(final)
    if not columns.names or not (steps or is_opaque):
        return frozenset()
    rows = np.linspace(0, len(sample.y) - 1, _PROBES).astype(int)
    # Block 0 is the rows as they are; in block j, column j is at its far end.
    tiled = np.tile(rows, len(columns.names) + 1)
    sources = np.repeat(tiled[:, None], len(sample.names), axis=1)
    for j, (name, x) in enumerate(zip(columns.names, columns.values.T, strict=True), 1):
        far = np.where(x[rows] > (x.min() + x.max()) / 2, x.argmin(), x.argmax())
        sources[j * _PROBES : (j + 1) * _PROBES, sample.names.index(name)] = far
    probe = Rows(sample, tiled)
    try:
        seen = probe.transform(steps, _gathered(sample.X, sources))
        if is_opaque:
            method = "predict_proba" if is_classifier(final) else "predict"
            seen = probe.call(final, method, seen)
    except ValueError:  # a step objects to rows that do not occur: it reads them
        return frozenset()
    blocks = _equals_first_block(seen, len(tiled)).reshape(-1, _PROBES)[1:]
    return frozenset(
        n for n, same in zip(columns.names, blocks, strict=True) if same.all()
    )


def _gathered(X: Any, sources: Array) -> Any:
    """The table whose column j holds the rows ``sources[:, j]`` of X."""
    width = sources.shape[1]
    if sparse.issparse(X):
        rows, places = np.unique(sources, return_inverse=True)
        dense = take_rows(X, rows).toarray()
        return sparse.csr_matrix(_gathered(dense, places.reshape(sources.shape)))
    if isinstance(X, np.ndarray):
        return X[sources, np.arange(width)]
    if not isinstance(X, pd.DataFrame):
        return type(X)(
            [X[name][s] for name, s in zip(X.columns, sources.T, strict=True)]
        )
    table = X.take(sources[:, 0])
    for j in range(width):
        table.isetitem(j, X.iloc[:, j].array.take(sources[:, j]))
    table.index = X.index.take(np.resize(sources[:_PROBES, 0], len(sources)))
    return table


def _equals_first_block(table: Any, n_rows: int) -> Array:
    first = np.arange(n_rows) % _PROBES
    if sparse.issparse(table):
        table = sparse.csr_array(table)
        return abs(table - table[first]) @ np.ones(table.shape[1]) == 0
    table = table if hasattr(table, "columns") else np.reshape(table, (n_rows, -1))
    is_same = np.ones(n_rows, dtype=bool)
    for _, column in as_pandas(table).items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
            x = column.to_numpy()
            is_same &= np.isclose(x, x[first], rtol=1e-12, atol=0, equal_nan=True)
        else:
            codes = pd.factorize(column)[0]
            is_same &= codes == codes[first]
    return is_same
