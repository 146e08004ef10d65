"""Plots. Each takes plain tables and optional axes, and returns the axes."""

from typing import Any

import numpy as np

from sktests._errors import check_choice
from sktests._inference.display import ALARM, CALM, format_pvalue
from sktests._linalg import Array

_MOST_TICKS = 15


def _axes(ax: Any, height: float = 3.6) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]


def _text(labels: Any) -> list[str]:
    """Labels as plain text: a dollar sign would start a formula."""
    return [
        str(label).removesuffix(" 00:00:00").replace("$", r"\$") for label in labels
    ]


def plot_null(result: Any, distribution: Any, alternative: str, ax: Any) -> Any:
    """The statistic against its null law, or against the bootstrap draws."""
    ax, statistic, draws = _axes(ax), result.statistic, result.null_distribution
    if draws is None:
        low, high = distribution.isf(0.999), distribution.isf(0.001)
        edges = np.linspace(low, high, 401)
        density = np.diff(distribution.cdf(edges)) / np.diff(edges)
        ax.fill_between(
            (edges[1:] + edges[:-1]) / 2,
            density,
            color=CALM,
            alpha=0.4,
            label="if the null holds",
        )
        ax.set_ylim(0, 1.3 * np.quantile(density, 0.98))
    else:
        low, high = np.quantile(draws, [0.001, 0.999])
        ax.hist(
            draws,
            bins=40,
            range=(low, high),
            density=True,
            color=CALM,
            alpha=0.4,
            label="bootstrap draws",
        )
    if np.isfinite(critical := result.critical_value(0.05)):
        ax.axvline(critical, color="grey", linestyle="--", label="5% critical value")
        if alternative == "two-sided":
            ax.axvline(-critical, color="grey", linestyle="--")
    # A statistic far outside would squash the law: mark it at the edge instead.
    shown = np.clip(statistic, low - 2 * (high - low), high + 2 * (high - low))
    off = "" if shown == statistic else ", off the scale"
    label = f"observed {statistic:.4g}{off} (p {format_pvalue(result.pvalue)})"
    ax.axvline(shown, color=ALARM, linewidth=2, label=label)
    ax.set(title=result.name, xlabel="statistic", yticks=[])
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.17),
        ncols=2,
        fontsize="small",
        frameon=False,
    )
    return ax


def plot_detail(details: dict[str, Any], name: str, ax: Any) -> Any:
    """One of a result's tables."""
    check_choice("detail", name, [key for key in details if key != "pairs"])
    table = details[name]
    if name == "residual_covariance":
        return _heat_map(table, ax)
    if name in ("observed", "fitted"):
        return _observed_and_fitted(details["observed"], details["fitted"], ax)
    column = next((c for c in ("z", "statistic") if c in table), table.columns[0])
    table = table.iloc[np.sort(np.argsort(-np.abs(table[column].to_numpy()))[:30])]
    labels = table.index
    if "change_from" in table:
        labels = [
            f"{level} with {start} to {end}"
            for level, start, end in zip(
                *map(_text, table.iloc[:, :3].T.values), strict=True
            )
        ]
    elif "first" in table:
        labels = [
            f"{a} with {b}"
            for a, b in zip(table["first"], table["second"], strict=True)
        ]
    ax, values = _axes(ax, 1.4 + 0.2 * len(table)), table[column].to_numpy()
    is_z = column in ("z", "statistic", "abs_z")
    colours = np.where(is_z & (np.abs(values) > 2), ALARM, CALM)
    errors = (
        table["std_error"] * 2
        if column == "estimate" and "std_error" in table
        else None
    )
    ax.barh(np.arange(len(table)), values, color=colours, xerr=errors)
    ax.set_yticks(np.arange(len(table)), _text(labels), fontsize="small")
    ax.set(
        title=name.capitalize(),
        xlabel=column.replace("_", " "),
        ylim=(len(table) - 0.4, -0.6),
    )
    return ax


def _heat_map(table: Any, ax: Any) -> Any:
    ax, values = _axes(ax, 5.0), table.to_numpy(copy=True)
    np.fill_diagonal(values, np.nan)  # the variances would swamp the colours
    image = ax.imshow(values, cmap="viridis")
    ticks = np.arange(0, len(table), -(-len(table) // _MOST_TICKS))
    ax.set_xticks(ticks, _text(table.columns[ticks]), rotation=90)
    ax.set_yticks(ticks, _text(table.index[ticks]))
    ax.set_title("Residual covariance between periods\n(one colour if the null holds)")
    ax.figure.colorbar(image, ax=ax)
    return ax


def _observed_and_fitted(observed: Any, fitted: Any, ax: Any) -> Any:
    ax, (first, second) = _axes(ax), np.triu_indices(len(observed))
    # Within each lag, the pairs run from the earliest on the left.
    spread = 0.6 * (first - (len(observed) - 1 - second + first) / 2) / len(observed)
    for table, style in (
        (observed, {"label": "observed", "color": CALM, "marker": "o", "s": 16}),
        (fitted, {"label": "fitted", "color": ALARM, "marker": "_", "s": 60}),
    ):
        ax.scatter(second - first + spread, table.to_numpy()[first, second], **style)
    ax.set(title="Covariance structure", xlabel="periods apart", ylabel="covariance")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def plot_suite(table: Any, alpha: float, ax: Any) -> Any:
    """Each test's adjusted p-value on a log scale."""
    ax, floor = _axes(ax, 1.3 + 0.35 * len(table)), min(1e-6, alpha / 100)
    pvalues, rows = table["adjusted_pvalue"].to_numpy(), np.arange(len(table))
    shown, colours = np.maximum(pvalues, floor), np.where(table["reject"], ALARM, CALM)
    ax.axvspan(floor / 1e3, alpha, color=ALARM, alpha=0.08)
    ax.hlines(rows, shown, 1, colors=colours)
    ax.scatter(shown, rows, color=colours, zorder=3)
    for row, x, pvalue in zip(rows, shown, pvalues, strict=True):
        ax.annotate(
            format_pvalue(pvalue),
            (x, row),
            (-7, 0),
            textcoords="offset points",
            ha="right",
            va="center",
            fontsize="small",
        )
    ax.set_yticks(rows, _text(table.index))
    ax.set(xscale="log", xlim=(floor / 50, 1.5), ylim=(len(table) - 0.4, -0.6))
    ax.set(
        title="Specification tests",
        xlabel=f"adjusted p-value (shaded: rejected at {alpha:g})",
    )
    return ax


def plot_intervals(table: Any, draws: Array, ax: Any) -> Any:
    """Each statistic's bootstrap distribution, with its estimate and interval."""
    ax, rows = _axes(ax, 1.4 + 0.55 * len(table)), np.arange(len(table))
    for row, column in zip(rows, draws.T, strict=True):
        counts, edges = np.histogram(column, bins=30)
        heights = row - 0.7 * counts / counts.max()
        ax.stairs(heights, edges, baseline=row, fill=True, color=CALM, alpha=0.4)
    ax.hlines(rows, table["low"], table["high"], colors=CALM, linewidth=2)
    ax.scatter(table["estimate"], rows, color=ALARM, zorder=3)
    ax.set_yticks(rows, _text(table.index))
    ax.set(title="Bootstrap draws and 95% intervals", ylim=(len(table) - 0.6, -0.9))
    return ax


def plot_curves(table: Any, ax: Any) -> Any:
    """Rejection rates against the value of the alternative, with error bars."""
    ax = _axes(ax)
    keys = [
        key
        for key in ("test", "method", "alpha")
        if key == "test" or table[key].nunique() > 1
    ]
    for labels, rows in table.groupby(keys, sort=False):
        label = ", ".join(_text(labels))
        ax.errorbar(
            rows["value"], rows["rate"], 2 * rows["std_error"], marker=".", label=label
        )
    for alpha in table["alpha"].unique():
        ax.axhline(alpha, color="grey", linestyle=":")
    ax.set(ylabel="rejection rate", ylim=(0, 1.02))
    ax.legend(fontsize="small")
    return ax
