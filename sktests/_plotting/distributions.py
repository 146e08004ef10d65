"""Null laws and bootstrap draws."""

import textwrap
from typing import Any

import numpy as np

from sktests._inference.display import ALARM, CALM, format_pvalue
from sktests._linalg import Array
from sktests._plotting import canvas
from sktests._plotting.labels import short

_SHADE = {"color": CALM, "alpha": 0.4}
_ROUNDING = 1e-9  # relative; the bootstrap counts draws this close as ties
_LEAST_SHARE = 0.02  # of the axis, below which an interval is only a dot


def _is_point(low: Any, high: Any) -> Any:
    """Whether a range is no more than rounding error, and so cannot be binned."""
    return high - low <= _ROUNDING * np.maximum(np.abs(low), np.abs(high))


def plot_null(result: Any, distribution: Any, alternative: str, ax: Any) -> Any:
    """The statistic against its null law, or against the bootstrap draws."""
    ax, statistic, draws = canvas.axes(ax), result.statistic, result.null_distribution
    if draws is None:
        label = "if the null holds"
        low, high = distribution.isf(0.999), distribution.isf(0.001)
    else:
        label, draws = "bootstrap draws", draws[np.isfinite(draws)]
        low, high = np.quantile(draws, [0.001, 0.999])
    if _is_point(low, high):
        ax.axvline(
            low, linewidth=10, label=f"{label} (constant at {low:.4g})", **_SHADE
        )
        margin = max(1.2 * abs(statistic - low), 0.1 * abs(low)) or 1.0
        low, high = low - margin, high + margin
        ax.set_xlim(low, high)
    elif draws is None:
        edges = np.linspace(low, high, 401)
        density = np.diff(distribution.cdf(edges)) / np.diff(edges)
        ax.fill_between((edges[1:] + edges[:-1]) / 2, density, label=label, **_SHADE)
        ax.set_ylim(0, 1.3 * (np.quantile(density, 0.98) or density.max()))
    else:
        ax.hist(draws, bins=40, range=(low, high), density=True, label=label, **_SHADE)
    # A line far outside would squash the law, so the statistic stops at the edge.
    left, right = low - 2 * (high - low), high + 2 * (high - low)
    if np.isfinite(critical := result.critical_value(0.05)):
        bounds = [critical, -critical] if alternative == "two-sided" else [critical]
        for j, bound in enumerate([b for b in bounds if left <= b <= right]):
            label = "" if j else "5% critical value"
            ax.axvline(bound, color="grey", linestyle="--", label=label)
    if effect := result.effect:
        ax.plot(
            [], [], " ", label=textwrap.fill(f"{effect.name}: {effect._figures}", 48)
        )
    shown = np.clip(statistic, left, right)
    off = "" if shown == statistic else ", off the scale"
    doubt = "" if result.reliable else ", unreliable"
    label = f"observed {statistic:.4g}{off} (p {format_pvalue(result.pvalue)}{doubt})"
    ax.axvline(shown, color=ALARM, linewidth=2, label=label)
    ax.set_yticks([])
    canvas.caption(ax, str(result.name), "statistic")
    canvas.legend(ax, below=True)
    return ax


def plot_effect(effect: Any, ax: Any) -> Any:
    """An effect and its interval, against zero."""
    if effect is None:
        raise ValueError("detail='effect' cannot be drawn: this result has no effect.")
    ax = canvas.axes(ax, 1.6)
    ax.axvline(0, color="grey", linestyle=":")
    ax.hlines(0, effect.low, effect.high, colors=CALM, linewidth=2)
    ax.scatter(effect.estimate, 0, color=ALARM, zorder=3)
    ax.set_yticks([])
    canvas.caption(ax, textwrap.fill(effect.name, 70), effect._figures)
    return ax


def plot_intervals(table: Any, draws: Array, ax: Any) -> Any:
    """Each statistic's bootstrap distribution, with its estimate and interval."""
    title = "Bootstrap draws and 95% intervals"
    if not len(table):
        return canvas.nothing_to_draw(ax, title)
    ax, rows = canvas.axes(ax, 1.4 + 0.55 * len(table)), np.arange(len(table))
    marks = table[["estimate", "low", "high"]].to_numpy(dtype=float).T
    for row, numbers in enumerate(marks.T):
        canvas.margin_note(ax, row, _in_figures(*numbers))
    marks = np.where(np.isfinite(marks), marks, np.nan)
    draws, xlabel = np.where(np.isfinite(draws), draws, np.nan), ""
    widths = np.where(_is_point(*marks[1:]), np.nan, marks[2] - marks[1])
    if np.isfinite(widths).any() and np.nanmin(widths) < _LEAST_SHARE * (
        np.nanmax(marks) - np.nanmin(marks)
    ):
        xlabel = "each row on its own scale"
        units, centres = np.nan_to_num(widths, nan=np.inf), (marks[1] + marks[2]) / 2
        marks, draws = (marks - centres) / units, (draws - centres) / units
        _mark_zeros(ax, -centres / widths)
        ax.set_xticks([])
    for row, (_, low, high) in enumerate(marks.T):
        _histogram(ax, row, draws[:, row], low, high)
    ax.hlines(rows, marks[1], marks[2], colors=CALM, linewidth=2)
    ax.scatter(marks[0], rows, color=ALARM, zorder=3)
    if not xlabel and np.isnan(widths).all() and np.isfinite(marks).any():
        low, high = np.nanmin(marks), np.nanmax(marks)
        margin = 0.1 * max(abs(low), abs(high)) or 1.0
        ax.set_xlim(low - margin, high + margin)
    canvas.name_rows(ax, [short(name) for name in table.index], headroom=0.9)
    canvas.caption(ax, title, xlabel)
    return ax


def _in_figures(estimate: float, low: float, high: float) -> str:
    """An estimate and its interval, with the digits that tell the ends apart."""
    digits = 3
    if np.isfinite([low, high]).all() and not _is_point(low, high):
        digits += max(int(np.log10(max(abs(low), abs(high)) / (high - low))), 0)
    return f"{estimate:.{digits}g}\n[{low:.{digits}g}, {high:.{digits}g}]"


def _mark_zeros(ax: Any, zeros: Array) -> None:
    """Without a common axis, show where zero lies in the rows that come near it."""
    for row in np.flatnonzero(np.abs(zeros) < 1):
        ax.vlines(zeros[row], row - 0.6, row + 0.1, colors="grey", linestyles=":")
        ax.text(zeros[row], row + 0.1, " 0", va="center", fontsize="small", c="grey")


def _histogram(ax: Any, row: int, draws: Array, low: float, high: float) -> None:
    # A few wild draws would squash all the others into one bin.
    draws = draws[np.abs(draws - (low + high) / 2) <= 1.5 * (high - low)]
    if len(draws) and not _is_point(draws.min(), draws.max()):
        counts, edges = np.histogram(draws, bins=30)
        heights = row - 0.7 * counts / counts.max()
        ax.stairs(heights, edges, baseline=row, fill=True, **_SHADE)
