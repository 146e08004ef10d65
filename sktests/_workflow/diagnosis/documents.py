"""A report as text, HTML, Markdown and LaTeX. Each escapes all that it is given."""

import re
import textwrap
from collections.abc import Callable
from html import escape

from sktests._inference.display import ALARM, CALM, UNSURE, html_card, html_rows
from sktests._workflow.diagnosis.findings import Finding
from sktests._workflow.diagnosis.report import Report, Table, spoken

_WIDTH = 88
_MOST_ROWS, _MOST_NOTES = 6, 3
_NEXT = "apply() makes the remedies, and findings[name].code has each as code."
_TEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # which a line break would swallow
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def _one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


def _heading(report: Report, finding: Finding) -> str:
    title = report.title(finding)
    return ": ".join(filter(None, [title[0].upper() + title[1:], report.harm(finding)]))


def text(report: Report) -> str:
    def filled(words: str, first: str = "", later: str = "  ") -> str:
        return textwrap.fill(
            _one_line(words), _WIDTH, initial_indent=first, subsequent_indent=later
        )

    blocks = [[filled(report.headline), filled(report.sample)]]
    for number, each in enumerate(report.having("fault"), 1):
        blocks.append(
            [
                filled(f"{number}. {_heading(report, each)}"),
                filled(f"{each._size} {each.impact}".strip(), "   ", "   "),
                filled(f"Do: {each.remedy}", "   ", "       "),
            ]
        )
    blocks.append([filled(f"{label}: {words}.") for label, words in report.others()])
    if report.comparison is not None:
        blocks.append(_aligned(report.coefficients()))
    notes = report.notes
    blocks.append([filled(f"Note: {note}") for note in notes[:_MOST_NOTES]])
    more = f"{len(notes) - _MOST_NOTES} more are in notes. " * (
        len(notes) > _MOST_NOTES
    )
    last = (
        f"{more}{report.method} {report.history} {_NEXT * bool(report.having('fault'))}"
    )
    blocks[-1].append(filled(" ".join(last.split()), later=""))
    return "\n\n".join("\n".join(filter(None, block)) for block in blocks if block)


def _aligned(table: Table) -> list[str]:
    rows = [[_one_line(cell)[:36] for cell in row] for row in table[: _MOST_ROWS + 1]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        name.ljust(widths[0])
        + "".join(c.rjust(w + 2) for c, w in zip(cells, widths[1:], strict=True))
        for name, *cells in rows
    ]
    rest = len(table) - len(rows)
    return lines + [f"and {rest} more in comparison"] * bool(rest)


def html(report: Report) -> str:
    """Tints are translucent and the text's colour is inherited, to suit any theme."""
    faults, parts = report.having("fault"), [f"<div>{escape(report.sample)}</div>"]
    for number, each in enumerate(faults, 1):
        parts.append(_box(f"{number}. {_heading(report, each)}", each, ALARM))
    parts.append(html_rows(report.others()))
    possible = [_box(_heading(report, f), f, UNSURE) for f in report.having("possible")]
    coefficients, notes = report.coefficients(), report.notes
    unchecked = report.unchecked
    reasons = [(spoken([name]), why) for name, why in unchecked.items()]
    for title, body, is_open in [
        ("Coefficients", _html_table(coefficients, report.errors), report.history),
        ("What may only follow", "".join(possible), False),
        ("All checks", _html_table(report.checks(), report.legend()), False),
        ("Not checked", html_rows(reasons) * bool(reasons), False),
        ("Notes", "".join(f"<div>{escape(note)}</div>" for note in notes), True),
    ]:
        opening = f"<details{' open' * bool(is_open)}><summary>{title}</summary>"
        parts += [f"{opening}{body}</details>"] * bool(body)
    last = f"{report.method} {report.history} {_NEXT * bool(faults)}"
    parts.append(f'<div style="margin-top:6px;opacity:.75">{escape(last)}</div>')
    card = html_card(report.headline, [], "".join(parts), ALARM if faults else CALM)
    # A notebook would typeset whatever lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{card}</div>'


def _box(heading: str, finding: Finding, colour: str) -> str:
    style = (
        f"margin:8px 0;padding:6px 10px;border:1px solid {colour};border-radius:4px;"
        f"background:{colour}22"
    )
    code = (
        '<details><summary>Code</summary><pre style="margin:4px 0;overflow-x:auto;'
        f'background:none;color:inherit">{escape(finding.code)}</pre></details>'
    )
    return (
        f'<div style="{style}"><strong>{escape(heading)}</strong>'
        f"<div>{escape(f'{finding._size} {finding.impact}')}</div>"
        f"<div><strong>Do:</strong> {escape(finding.remedy)}</div>"
        f"{code * bool(finding.code)}</div>"
    )


def _html_table(table: Table, note: str) -> str:
    if not table:
        return ""
    return html_rows(table[1:], table[0]) + f"<small>{escape(note)}</small>"


def _paper(report: Report, lay_out: Callable[[str, Table, str], str]) -> str:
    checks = f"{report.sample} {report.method} {report.legend()} {report.history}"
    tables = [
        (f"Specification checks: {report.model}", report.checks(), checks),
        (
            f"Coefficients: {report.model}",
            report.coefficients(),
            f"{report.errors} {report.history}",
        ),
    ]
    parts = (lay_out(title, rows, note.strip()) for title, rows, note in tables if rows)
    return "\n\n".join(parts) + "\n"


def markdown(report: Report) -> str:
    def plain(words: str) -> str:
        words = re.sub(r"([\\`*_\[\]|~$^#!@:])", r"\\\1", _one_line(words))
        return escape(words.replace("\\: ", ": "), quote=False)

    def lay_out(title: str, table: Table, note: str) -> str:
        lines = [f"| {' | '.join(map(plain, row))} |" for row in table]
        lines.insert(1, "|:--|" + "--:|" * (len(table[0]) - 1))
        return "\n".join([f"**{plain(title)}**", "", *lines, "", plain(note)])

    return _paper(report, lay_out)


def latex(report: Report) -> str:
    def plain(words: str) -> str:
        words = "".join(_TEX.get(sign, sign) for sign in _one_line(words))
        return re.sub(r"(?<![\w}])-(?=\d)", "$-$", words)

    def lay_out(title: str, table: Table, note: str) -> str:
        header, *rows = (" & ".join(map(plain, row)) + r" \\" for row in table)
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering",
                rf"\caption{{{plain(title)}}}",
                rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}",
                *[r"\toprule", header, r"\midrule", *rows, r"\bottomrule"],
                r"\end{tabular}",
                rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {plain(note)}}}",
                r"\end{table}",
            ]
        )

    return _paper(report, lay_out)
