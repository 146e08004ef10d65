"""P-values adjusted for the number of tests, and the draws that this needs."""

from typing import Any

import numpy as np
from scipy import stats

from sktests._inference.auto import Auto, as_method
from sktests._inference.bootstrap import Bootstrap
from sktests._linalg import Array
from sktests._warnings import warn

CORRECTIONS = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "Benjamini and Hochberg's method",
    None: "no method",
}


def adjust(pvalues: Array, correction: str | None) -> Array:
    """Adjust p-values for the number of tests."""
    if correction == "holm":
        order = np.argsort(pvalues)
        stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
        return np.minimum(stepped[np.argsort(order)], 1.0)
    if correction == "bonferroni":
        return np.minimum(pvalues * len(pvalues), 1.0)
    return stats.false_discovery_control(pvalues) if correction else pvalues


def resolving(method: Any, alpha: float, factor: int) -> Any:
    """The method, able to reject if its p-values will be multiplied by ``factor``."""
    settings = as_method(method)
    return settings.resolving(alpha / factor) if isinstance(settings, Auto) else method


def warn_of_few_draws(method: Any, alpha: float, factor: int) -> None:
    settings = as_method(method)
    if isinstance(settings, Bootstrap) and factor > alpha * (settings.n_resamples + 1):
        warn(
            f"With n_resamples={settings.n_resamples} these tests cannot reject "
            f"at alpha={alpha}: that needs at least {factor / alpha - 1:.0f} draws."
        )
