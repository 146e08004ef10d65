"""The p-values of a suite."""

from typing import Any

import numpy as np

from sktests._inference.display import ALARM, CALM, UNSURE, format_pvalue
from sktests._plotting import canvas
from sktests._plotting.labels import short


def plot_suite(table: Any, alpha: float, ax: Any) -> Any:
    """Each test's adjusted p-value on a log scale."""
    title = "Specification tests"
    if not len(table):
        return canvas.nothing_to_draw(ax, title)
    ax, floor = canvas.axes(ax, 1.3 + 0.35 * len(table), 8.4), min(1e-6, alpha / 100)
    pvalues, rows = table["adjusted_pvalue"].to_numpy(), np.arange(len(table))
    shown, colours = np.maximum(pvalues, floor), np.where(table["reject"], ALARM, CALM)
    colours = np.where(table["reliable"], colours, UNSURE)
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
            **canvas.PLAIN,
        )
    for place, effect in enumerate(
        table[["effect", "effect_low", "effect_high"]].to_numpy()
    ):
        if np.isfinite(effect[0]):
            canvas.margin_note(
                ax, place, "effect {:.2g} ({:.2g} to {:.2g})".format(*effect)
            )
    ax.set(xscale="log", xlim=(floor / 50, 1.5))
    flags = np.where(table["reliable"], "", " (unreliable)")
    canvas.name_rows(
        ax, [short(name) + flag for name, flag in zip(table.index, flags, strict=True)]
    )
    canvas.caption(ax, title, f"adjusted p-value (shaded: rejected at {alpha:g})")
    return ax
