"""Whether the cells are in their bands, and the tables for the docs."""

import numpy as np
import pandas as pd

KEYS = ["test", "data", "n_groups", "errors", "null"]
BAND, MEAN_BAND, FEW_GROUPS_CEILING = (3, 7.5), (4, 6), 9
MANY_GROUPS = 40


def nulls(cells):
    """The cells of true nulls. One is flagged if most of its results are unreliable."""
    cells = cells[cells["null"]]
    return cells.assign(
        flagged=cells["auto_unreliable"] > 50,
        family=family_of(cells),
    )


def family_of(cells):
    return cells["test"].map(lambda name: name.split(",")[0])


def verdict(judged, weak):
    """In words, for one family's cells and its rows of ``weak_powers``."""
    low, high = limits(judged)
    counts = {
        "too many rejections": (judged["auto"] > high).sum(),
        "conservative": (judged["auto"] < low).sum(),
        "loses power": len(weak),
    }
    found = [f"{what} in {n}" for what, n in counts.items() if n]
    return "; ".join(found) or "holds"


def limits(cells):
    """Each cell's band."""
    is_many = cells["n_groups"] >= MANY_GROUPS
    return is_many * BAND[0], np.where(is_many, BAND[1], FEW_GROUPS_CEILING)


def sizes(cells):
    rows, weak = [], weak_powers(cells)
    for family, own in nulls(cells).groupby("family"):
        judged = own[~own["flagged"]]
        is_many = judged["n_groups"] >= MANY_GROUPS
        many, few = judged.loc[is_many, "auto"], judged.loc[~is_many, "auto"]
        rows.append(
            {
                "test": family,
                "verdict": verdict(judged, weak[family_of(weak) == family]),
                "cells": len(own),
                "asymptotic": "{:.0f} to {:.0f}".format(
                    *own["asymptotic"].agg(["min", "max"])
                ),
                "auto, 40 groups up": f"{many.min():.1f} to {many.max():.1f}",
                "mean": round(many.mean(), 1),
                "auto, fewer: at most": round(few.max(), 1),
                "unreliable cells": int(own["flagged"].sum()),
            }
        )
    return pd.DataFrame(rows)


def powers(cells):
    """Size and power on the tidy panels with normal errors."""
    keys = ["test", "data", "errors"]
    both = cells[~cells["null"]].merge(
        cells[cells["null"]], on=keys, suffixes=("", "_size")
    )
    return both.assign(ratio=both["auto"] / both["asymptotic"])


def weak_powers(cells):
    """Where "auto" gives up too much of the power of a law that holds."""
    both = powers(cells)
    needed = np.where(both["asymptotic_size"] < BAND[0], 1, 0.9)
    return both[(both["asymptotic_size"] <= BAND[1]) & (both["ratio"] < needed)]


def misses(cells):
    """A line for everything that is out of its band."""
    found, all_nulls = [], nulls(cells)
    judged = all_nulls[~all_nulls["flagged"]]
    for cell in judged[~judged["auto"].between(*limits(judged))].itertuples():
        where = f"{cell.data}, {cell.n_groups} groups, {cell.errors}"
        found.append(f"{cell.test} rejects {cell.auto:.1f} on {where}.")
    for test, mean in sizes(cells)[["test", "mean"]].dropna().to_numpy():
        if not MEAN_BAND[0] <= mean <= MEAN_BAND[1]:
            found.append(f"{test} rejects {mean} on average.")
    if (share := all_nulls["flagged"].mean()) >= 1 / 20:
        found.append(f"{share:.1%} of the cells are unreliable.")
    for cell in weak_powers(cells).itertuples():
        found.append(f"{cell.test} keeps {cell.ratio:.2f} of its power on {cell.data}.")
    return found


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def sections(cells):
    """The text that goes between each pair of markers in the docs."""
    power = powers(cells).sort_values(["test", "data"])
    table = pd.DataFrame(
        {
            "test": power["test"],
            "groups x periods": power["data"].str.removeprefix("tidy, "),
            **{
                method: [
                    f"{size:.1f} / {rate:.0f}"
                    for size, rate in power[[f"{method}_size", method]].to_numpy()
                ]
                for method in ("asymptotic", "auto")
            },
        }
    )
    lines = [f"- {line}" for line in misses(cells)] or ["Nothing."]
    return {
        "sizes": markdown(sizes(cells)),
        "misses": "\n".join(lines),
        "powers": markdown(table),
    }
