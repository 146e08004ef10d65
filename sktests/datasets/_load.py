"""The bundled data sets."""

from dataclasses import dataclass
from importlib import resources
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class PanelData:
    """A data set, split into the arguments of ``fit``.

    Attributes
    ----------
    data : pandas.DataFrame
    target, groups, time : pandas.Series
    frame : pandas.DataFrame
        Every column, those above included.
    DESCR : str
        The source and the meaning of the columns.
    """

    data: Any
    target: Any
    groups: Any
    time: Any
    frame: Any
    DESCR: str

    @classmethod
    def split(
        cls, frame: Any, data: list[str], target: str, groups: str, time: str, text: str
    ) -> "PanelData":
        return cls(frame[data], frame[target], frame[groups], frame[time], frame, text)

    def __repr__(self) -> str:
        return (
            f"PanelData({len(self.frame):,} rows: {self.target.name} on "
            f"{', '.join(self.data.columns)}; groups {self.groups.name}, "
            f"time {self.time.name})"
        )


def _load(name: str, data: list[str], target: str, groups: str) -> PanelData:
    folder = resources.files("sktests.datasets") / "data"
    with (folder / f"{name}.csv.gz").open("rb") as file:
        frame = pd.read_csv(file, compression="gzip")
    text = (folder / f"{name}.txt").read_text(encoding="utf-8")
    return PanelData.split(frame, data, target, groups, "year", text)


def load_wage_panel() -> PanelData:
    """Load the log wages of 545 young US men, 1980-87 (Vella and Verbeek 1998).

    Examples
    --------
    >>> from sktests.datasets import load_wage_panel
    >>> load_wage_panel()
    PanelData(4,360 rows: lwage on expersq, married, union; groups nr, time year)
    """
    return _load("wage_panel", ["expersq", "married", "union"], "lwage", "nr")


def load_grunfeld() -> PanelData:
    """Load the investment of 11 US firms, 1935-54 (Grunfeld; Kleiber and Zeileis).

    Examples
    --------
    >>> from sktests.datasets import load_grunfeld
    >>> load_grunfeld()
    PanelData(220 rows: invest on value, capital; groups firm, time year)
    """
    return _load("grunfeld", ["value", "capital"], "invest", "firm")


def load_rand_hie() -> PanelData:
    """Load visits to a doctor in the RAND Health Insurance Experiment (unbalanced).

    Examples
    --------
    >>> from sktests.datasets import load_rand_hie
    >>> load_rand_hie().groups.nunique()
    5912
    """
    data = ["logc", "idp", "physlm", "disea", "xage", "female"]
    return _load("rand_hie", data, "mdvis", "zper")
