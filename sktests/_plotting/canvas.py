"""Axes, and the words on them."""

from typing import Any

import numpy as np

from sktests._plotting.labels import escaped, told_apart

# Whatever the user's style says: TeX would trip over "_" and "%", and the escape of
# a dollar sign is undone only by the formula parser.
PLAIN = {"usetex": False, "parse_math": True}


def axes(ax: Any, height: float = 3.6, width: float = 6.8) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def caption(ax: Any, title: str, xlabel: str = "") -> None:
    """Set the title and the label of the x axis."""
    ax.set_title(escaped(title), **PLAIN)
    ax.set_xlabel(escaped(xlabel), **PLAIN)


def ticks(axis: Any, places: Any, texts: list[str], **style: Any) -> None:
    """Put texts along an axis."""
    labels = [escaped(text) for text in told_apart(texts)]
    axis.set_ticks(places, labels, **PLAIN, **style)


def name_rows(ax: Any, texts: list[str], headroom: float = 0.6, **style: Any) -> None:
    """Name the rows at heights 0, 1, ..., with the first on top."""
    ticks(ax.yaxis, np.arange(len(texts)), texts, **style)
    ax.set_ylim(len(texts) - 0.4, -headroom)


def margin_note(ax: Any, row: int, text: str) -> None:
    """Write to the right of a row."""
    ax.annotate(
        text,
        (1, row),
        (5, 0),
        xycoords=ax.get_yaxis_transform(),
        textcoords="offset points",
        va="center",
        fontsize="small",
        **PLAIN,
    )


def legend(ax: Any, below: bool = False) -> None:
    """Add a legend, inside the axes or under them."""
    under = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, -0.17),
        "ncols": 2,
        "frameon": False,
    }
    for text in ax.legend(fontsize="small", **(under if below else {})).get_texts():
        text.set(**PLAIN)


def nothing_to_draw(ax: Any, title: str) -> Any:
    """Axes that say that their table is empty."""
    ax = axes(ax, 1.6)
    ax.text(0.5, 0.5, "no rows", ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    caption(ax, title)
    return ax
