"""The tables in a result's details."""

from typing import Any

import numpy as np

from sktests._errors import check_choice, counted
from sktests._inference.display import ALARM, CALM, format_pvalue
from sktests._linalg import Array
from sktests._plotting import canvas
from sktests._plotting.covariances import heat_map, observed_and_fitted
from sktests._plotting.labels import short

_MOST_BARS = 30
_MOST_TICKS = 6
_LARGE_Z = 2


def plot_detail(details: dict[str, Any], name: str, ax: Any) -> Any:
    """One of a result's tables."""
    if not details:
        raise ValueError(
            f"detail={name!r} cannot be drawn: this result has no details."
        )
    check_choice("detail", name, details)
    table, title = details[name], name.replace("_", " ").capitalize()
    if table.empty:
        return canvas.nothing_to_draw(ax, title)
    if name == "residual_covariance":
        return heat_map(table, ax)
    if name in ("observed", "fitted"):
        return observed_and_fitted(details["observed"], details["fitted"], ax)
    if name == "path":
        return _path(table["statistic"], table["critical_value"].iloc[0], ax)
    if name == "pairs":
        return _mean_correlation(table.iloc[0], ax)
    column = next((c for c in ("z", "statistic") if c in table), table.columns[0])
    if name == "forms":  # their statistics are on different scales
        column = "pvalue"
    if name == "groups":
        title = "The groups that stand out most"
    if len(table) > _MOST_BARS:
        title += f": the {_MOST_BARS} largest of {len(table):,}"
        sizes = np.abs(table[column].to_numpy(dtype=float))
        table = table.iloc[np.sort(np.argsort(-sizes)[:_MOST_BARS])]
    names = _row_names(table)
    width = max(6.8, 4 + 0.07 * max(map(len, names)))
    ax = canvas.axes(ax, 1.4 + 0.2 * len(table), width)
    if column == "estimate":
        _estimates(ax, table)
    else:
        _bars(ax, table[column].to_numpy(dtype=float), column)
    if column == "pvalue":
        ax.set_xlim(0, 1)
        for row, pvalue in enumerate(table[column]):
            canvas.margin_note(ax, row, format_pvalue(pvalue))
    canvas.name_rows(ax, names, fontsize="small")
    xlabel = "|z|" if column == "abs_z" else column.replace("_", " ")
    if column == "estimate" and "std_error" in table:
        xlabel += " ± 2 standard errors"
    canvas.caption(ax, title, xlabel)
    return ax


def _row_names(table: Any) -> list[str]:
    for pattern, columns in (
        ("{} with {} to {}", ["period", "change_from", "change_to"]),
        ("{} with {}", ["first", "second"]),
    ):
        if columns[-1] in table:
            rows = zip(*(table[column] for column in columns), strict=True)
            return [pattern.format(*(short(x, 26) for x in row)) for row in rows]
    prefix = f"{table.index.name} " if table.index.name in ("lag", "order") else ""
    return [prefix + short(label) for label in table.index]


def _bars(ax: Any, values: Array, column: str) -> None:
    """Bars from zero. An infinite one reaches past the others, and NaN has none."""
    is_finite, is_score = np.isfinite(values), column in ("z", "statistic")
    reach = 1.2 * np.abs(values[is_finite]).max(initial=3.0 * is_score) or 1.0
    lengths = np.nan_to_num(values, nan=0.0, posinf=reach, neginf=-reach)
    # A parameter's statistic speaks against constancy only when it is positive.
    evidence = np.abs(lengths) if column == "z" else lengths
    colours = np.where(is_score & (evidence > _LARGE_Z), ALARM, CALM)
    ax.barh(np.arange(len(values)), lengths, color=colours)
    for row in np.flatnonzero(~is_finite):
        text = "undefined" if np.isnan(values[row]) else f"{values[row]}, off the scale"
        canvas.margin_note(ax, int(row), text)
    if is_score:  # the usual range is always in view, so that noise looks small
        for bound in (-_LARGE_Z, _LARGE_Z) if column == "z" else (_LARGE_Z,):
            ax.axvline(bound, color="grey", linestyle=":")
        ax.set_xlim(min(1.05 * lengths.min(), -3), max(1.05 * lengths.max(), 3))


def _estimates(ax: Any, table: Any) -> None:
    """Estimates, also in figures: a variance may dwarf a correlation."""
    values, errors = table["estimate"].to_numpy(dtype=float), None
    notes, rows = [f"{value:.3g}" for value in values], np.arange(len(table))
    if "std_error" in table:
        errors = 2 * table["std_error"].to_numpy(dtype=float)
        notes = [f"{n} ± {error:.2g}" for n, error in zip(notes, errors, strict=True)]
        errors = np.where(np.isfinite(errors), errors, 0.0)
    ax.barh(rows, np.where(np.isfinite(values), values, 0.0), color=CALM, xerr=errors)
    if "null" in table:
        ax.vlines(table["null"], rows - 0.55, rows + 0.55, colors=ALARM, linewidth=2)
        notes = [
            f"{n} (null: {x:.3g})" for n, x in zip(notes, table["null"], strict=True)
        ]
    for row, note in enumerate(notes):
        canvas.margin_note(ax, row, note)


def _mean_correlation(pairs: Any, ax: Any) -> Any:
    ax = canvas.axes(ax, 1.8)
    ax.barh(0, pairs["mean_correlation"], color=CALM)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set(xlim=(-1, 1), ylim=(-0.8, 0.8), yticks=[])
    canvas.margin_note(ax, 0, f"{pairs['mean_correlation']:.3g}")
    skipped = f"; {pairs['n_skipped']:,.0f} skipped" if pairs["n_skipped"] else ""
    title = (
        f"Residual correlation over {counted(pairs['n_pairs'], 'pair')} of groups\n"
        f"({pairs['mean_overlap']:.1f} shared periods on average{skipped})"
    )
    canvas.caption(ax, title, "mean correlation")
    return ax


def _path(statistics: Any, critical_value: float, ax: Any) -> Any:
    ax, places = canvas.axes(ax), np.arange(len(statistics))
    values = statistics.to_numpy(dtype=float)
    ax.plot(places, values, color=CALM, marker="o")
    ax.plot(values.argmax(), values.max(), color=ALARM, marker="o", label="largest")
    ax.axhline(critical_value, color="grey", linestyle=":", label="5% critical value")
    shown = places[:: -(-len(places) // _MOST_TICKS)]
    canvas.ticks(ax.xaxis, shown, [short(statistics.index[j]) for j in shown])
    ax.set_ylim(0, 1.15 * max(values.max(), critical_value))
    ax.set_ylabel("statistic")
    canvas.caption(ax, "The evidence for a break at each date", "first period after it")
    canvas.legend(ax)
    return ax
