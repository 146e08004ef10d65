"""Text and HTML fragments. Colours are inherited, so they suit any notebook theme."""

from collections.abc import Iterable
from html import escape
from typing import Any

ALARM, CALM, UNSURE = "#d55e00", "#0072b2", "#888888"
_CELL = "text-align:left;vertical-align:top;padding:2px 12px 2px 0;background:none"


def format_pvalue(pvalue: float) -> str:
    """Three digits; a p-value that underflows is not shown as zero."""
    return f"{pvalue:.3g}" if pvalue >= 1e-300 else "< 1e-300"


def step_text(step: str | None) -> str:
    """The end of a sentence that says what one period is."""
    return f"; one step in time is {step}" if step else ""


def html_table(table: Any) -> str:
    """A DataFrame with its labels escaped and its middle cut out."""
    html = table.to_html(
        border=0, max_rows=40, max_cols=20, float_format="{:.4g}".format, na_rep=""
    )
    return f'<div style="overflow-x:auto">{html}</div>'


def html_rows(rows: Iterable[Iterable[str]], header: Iterable[str] = ()) -> str:
    """A left-aligned table of text whose first column is bold."""

    def cell(text: str, tag: str) -> str:
        unbroken = ";white-space:nowrap" * (len(text) < 12)  # keeps 1e-05 in one piece
        return f'<{tag} style="{_CELL}{unbroken}">{escape(text)}</{tag}>'

    def line(texts: Iterable[str], n_bold: int) -> str:
        inner = "".join(
            cell(t, "th" if j < n_bold else "td") for j, t in enumerate(texts)
        )
        return f'<tr style="background:none">{inner}</tr>' if inner else ""

    body = line(header, 99) + "".join(line(row, 1) for row in rows)
    return f'<table style="color:inherit;font:inherit;margin:6px 0">{body}</table>'


def html_card(
    title: str, facts: Iterable[tuple[str, str]], more: str, colour: str
) -> str:
    """A titled list of facts, followed by the HTML in ``more``."""
    style = f"border-left:4px solid {colour};padding:4px 12px"
    return (
        f'<div style="{style};max-width:60em"><strong style="font-size:1.1em">'
        f"{escape(title)}</strong>{html_rows(facts)}{more}</div>"
    )
