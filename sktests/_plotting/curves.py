"""Power curves."""

import inspect
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from sktests._linalg import Array
from sktests._plotting import canvas
from sktests._plotting.labels import describe, legend_entry, short


def plot_curves(table: Any, ax: Any) -> Any:
    """Rejection rates against the value of the alternative, with error bars."""
    if not len(table):
        return canvas.nothing_to_draw(ax, "Power")
    ax, values = canvas.axes(ax), table["value"]
    keys = ["test", *(key for key in ("method", "alpha") if table[key].nunique() > 1)]
    curves, names = _distinct(zip(*(table[key] for key in keys), strict=True))
    are_dates = values.dtype.kind == "M"
    is_ordered = are_dates or all(map(_is_number, values))
    if are_dates:
        places = values.to_numpy()
        ax.tick_params(axis="x", labelrotation=30)
    elif is_ordered:
        places = values.to_numpy(dtype=float)
    else:
        places, cases = _distinct(values)
        _name_cases(ax, [short(case, 30) for case in cases])
        # Side by side, since equal rates would hide each other.
        places = places + 0.4 * (curves - (len(names) - 1) / 2) / len(names)
    for number, name in enumerate(names):
        rows = np.flatnonzero(curves == number)
        rows = rows[np.argsort(places[rows], kind="stable")]
        ax.errorbar(
            places[rows],
            table["rate"].to_numpy()[rows],
            2 * table["std_error"].to_numpy()[rows],
            # A line would suggest that there is something between two cases.
            fmt=".-" if is_ordered else "o",
            label=legend_entry(", ".join(short(part, 60) for part in name)),
        )
    for alpha in table["alpha"].unique():
        ax.axhline(alpha, color="grey", linestyle=":")
    ax.set(ylabel="rejection rate", ylim=(-0.02, 1.02))
    canvas.legend(ax)
    return ax


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(np.isfinite(float(value)))


def _distinct(items: Iterable[Any]) -> tuple[Array, list[Any]]:
    """Number items, which need be neither hashable nor comparable, as they come."""
    seen: dict[Any, tuple[int, Any]] = {}
    codes = []
    for item in items:
        identity = item if inspect.isroutine(item) else None  # lambdas share a name
        key = describe(item), isinstance(item, str), identity
        codes.append(seen.setdefault(key, (len(seen), item))[0])
    return np.array(codes), [item for _, item in seen.values()]


def _name_cases(ax: Any, texts: list[str]) -> None:
    is_crowded = len(texts) * (max(map(len, texts)) + 2) > 65
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    canvas.ticks(ax.xaxis, range(len(texts)), texts, **(slant if is_crowded else {}))
    ax.set_xlim(-0.5, len(texts) - 0.5)
