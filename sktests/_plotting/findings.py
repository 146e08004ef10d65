"""A diagnosis: one panel of evidence for each finding."""

import textwrap
from typing import Any

import numpy as np

from sktests._inference.display import ALARM, CALM, UNSURE
from sktests._plotting import canvas
from sktests._plotting.details import plot_detail
from sktests._plotting.distributions import plot_effect
from sktests._plotting.labels import escaped, short

_COLOURS = {"fault": ALARM, "passed": CALM}
_MOST_BARS, _MOST_TICKS = 6, 4
_BARS = {
    "terms": "z of each term",
    "differences": "z of the within slope less the between slope",
}


def plot_findings(findings: list[Any], title: str) -> Any:
    n_columns = int(np.clip(len(findings), 1, 3 - (len(findings) == 4)))
    n_rows = max(-(-len(findings) // n_columns), 1)
    first = canvas.axes(None, 0.5 + 2.6 * n_rows, 4.2 * n_columns)
    figure = first.figure
    first.remove()
    for place, finding in enumerate(findings, 1):
        ax = figure.add_subplot(n_rows, n_columns, place)
        _evidence(ax, finding.result)
        colour = _COLOURS.get(finding.verdict, UNSURE)
        heading = f"{finding.name.replace('_', ' ').capitalize()}: {finding.verdict}"
        weight = "bold" if finding.verdict == "fault" else "normal"
        ax.set_title(heading, color=colour, fontweight=weight, fontsize="medium")
        ax.xaxis.label.set_fontsize("small")
        if finding.verdict == "fault":
            ax.set_facecolor(f"{ALARM}14")
        else:  # the colour of alarm is for faults alone
            for mark in [*ax.patches, *ax.collections, *ax.lines]:
                mark.set_color(colour)
    figure.suptitle(escaped(short(title, 80)), **canvas.PLAIN)
    return figure


def _evidence(ax: Any, result: Any) -> None:
    details = result.details
    bars = next((name for name in _BARS if name in details), None)
    if "periods" in details:
        _period_means(ax, details["periods"])
    elif "path" in details:
        plot_detail(details, "path", ax)
        ax.set_xlabel("first period after the break\n(dotted: 5% critical value)")
        ax.get_legend().remove()
        _thin_out(ax)
    elif "first_stage" in details:
        table = details["first_stage"][["f_statistic"]]
        plot_detail({"first_stage": table}, "first_stage", ax)
        ax.axvline(10, color="grey", linestyle=":")
    elif bars and len(details[bars]):
        table = details[bars].head(_MOST_BARS)
        table = table.rename(
            lambda name: short(name, 22) if isinstance(name, str) else name
        )
        plot_detail({bars: table}, bars, ax)
        ax.set_xlabel(_BARS[bars])
    elif result.effect is not None:
        plot_effect(result.effect, ax)
        ax.set_xlabel(textwrap.fill(f"{result.effect.name}, with its 95% interval", 48))
    else:
        result.plot(ax)
        ax.get_legend().remove()
        ax.set_xlabel("the statistic, and its law under the null")


def _period_means(ax: Any, table: Any) -> None:
    places = np.arange(len(table))
    colours = np.where(table["z"].abs() > 2, ALARM, CALM)
    ax.bar(places, table["mean_residual"], color=colours)
    ax.axhline(0, color="grey", linewidth=0.8)
    shown = places[:: -(-len(places) // _MOST_TICKS)]
    canvas.ticks(ax.xaxis, shown, [short(table.index[j], 12) for j in shown])
    ax.set_xlabel("mean residual of each period")


def _thin_out(ax: Any) -> None:
    """Six dates do not fit side by side in a panel."""
    labels = ax.get_xticklabels()
    if sum(len(label.get_text()) for label in labels) > 30:
        for label in labels[1::2]:
            label.set_visible(False)
