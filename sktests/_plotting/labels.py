"""A user's labels, of any type, as text that matplotlib shows as it stands."""

import inspect
import re
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd


def describe(label: Any) -> str:
    """A label in full, without the type names that a container's repr would add."""
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
        values = np.asarray(label)
        label = list(values) if values.ndim else values[()]
    if isinstance(label, Mapping):
        return ", ".join(f"{describe(k)}={describe(v)}" for k, v in label.items())
    if isinstance(label, tuple | list):
        inner = ", ".join(map(describe, label))
        return f"({inner})" if isinstance(label, tuple) else f"[{inner}]"
    if isinstance(label, datetime):
        return re.sub(r" 00:00:00([+-][\d:]+)?$", "", str(label))
    if isinstance(label, float):
        return f"{label:.15g}"
    return label.__name__ if inspect.isroutine(label) else str(label)


def short(label: Any, most: int = 40) -> str:
    """A label on one line, cut in the middle so that it leaves room for the plot."""
    text, half = " ".join(describe(label).split()), most // 2
    return text if len(text) <= most else f"{text[: half - 1]}…{text[-half:]}"


def told_apart(texts: list[str]) -> list[str]:
    """Number the labels that are alike once they are cut."""
    counts = Counter(texts)
    return [
        f"{text} #{place}" if "…" in text and counts[text] > 1 else text
        for place, text in enumerate(texts, 1)
    ]


def escaped(text: str) -> str:
    """A dollar sign would start a formula."""
    return text.replace("$", r"\$")


def legend_entry(text: str) -> str:
    """A legend skips a label that starts with an underscore."""
    return " " * text.startswith("_") + escaped(text)
