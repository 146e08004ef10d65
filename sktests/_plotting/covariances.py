"""Tables with a row and a column for each period."""

from typing import Any

import numpy as np

from sktests._inference.display import ALARM, CALM
from sktests._linalg import Array
from sktests._plotting import canvas
from sktests._plotting.labels import short

_MOST_TICKS = 15
_ROUNDING = 1e-24  # a variance this far below the largest is squared rounding error


def heat_map(table: Any, ax: Any) -> Any:
    """Covariances as correlations, whose fixed scale does not magnify noise."""
    from matplotlib import colormaps

    ax, values = canvas.axes(ax, 5.4), _correlations(table.to_numpy(dtype=float))
    # Grey, because the white of the background is a correlation of zero.
    colours = colormaps["RdBu_r"].with_extremes(bad="0.6")
    image = ax.imshow(
        values, cmap=colours, vmin=-1, vmax=1, origin="upper", interpolation="nearest"
    )
    places = np.arange(0, len(table), -(-len(table) // _MOST_TICKS))
    labels = [short(label, 26) for label in table.index[places]]
    canvas.ticks(ax.xaxis, places, labels, rotation=90 * (max(map(len, labels)) > 2))
    canvas.ticks(ax.yaxis, places, labels)
    ax.grid(False)
    canvas.caption(
        ax,
        "Residual correlation between periods",
        "Under the null, with equal variances: about one colour.\n"
        "Grey: the diagonal, or undefined.",
    )
    ax.xaxis.label.set_fontsize("small")
    # In an unbalanced panel the cells rest on different groups, and may pass one.
    extend = "both" if (np.abs(values) > 1 + 1e-9).any() else "neither"
    ax.figure.colorbar(image, ax=ax, label="correlation", extend=extend)
    return ax


def _correlations(covariances: Array) -> Array:
    covariances = np.where(np.isfinite(covariances), covariances, np.nan)
    variances = np.nan_to_num(np.diag(covariances))
    varies = variances > _ROUNDING * variances.max(initial=0.0)
    spreads = np.sqrt(np.where(varies, variances, np.nan))
    correlations = covariances / spreads / spreads[:, None]
    np.fill_diagonal(correlations, np.nan)  # ones would draw the eye, and say nothing
    return correlations


def observed_and_fitted(observed: Any, fitted: Any, ax: Any) -> Any:
    """Each covariance and its value under the structure, by distance."""
    ax, (first, second) = canvas.axes(ax), np.triu_indices(len(observed))
    # Within each lag, the pairs run from the earliest on the left.
    spread = 0.6 * (first - (len(observed) - 1 - second + first) / 2) / len(observed)
    for table, style in (
        (observed, {"label": "observed", "color": CALM, "marker": "o", "s": 16}),
        (fitted, {"label": "fitted", "color": ALARM, "marker": "_", "s": 60}),
    ):
        ax.scatter(second - first + spread, table.to_numpy()[first, second], **style)
    ax.axhline(0, color="grey", linewidth=0.8)  # keeps the misfit in proportion
    canvas.caption(ax, "Covariance structure", "periods apart")
    ax.set_ylabel("covariance")
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax)
    return ax
