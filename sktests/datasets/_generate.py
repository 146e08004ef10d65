"""Simulated panels."""

from typing import Any

import numpy as np
import pandas as pd

from sktests._errors import check_choice, check_count
from sktests._inference.bootstrap import seed_from
from sktests._linalg import Array
from sktests.datasets._load import PanelData

_BURN_IN = 50
_DISTRIBUTIONS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "skewed": lambda rng, shape: (rng.chisquare(4, shape) - 4) / np.sqrt(8),
    "heavy": lambda rng, shape: rng.standard_t(5, shape) * np.sqrt(3 / 5),
}


def make_panel(
    n_groups: int = 200,
    n_periods: int = 6,
    n_features: int = 2,
    *,
    ar: float = 0.0,
    ma: float = 0.0,
    heteroskedasticity: float = 0.0,
    distribution: str = "normal",
    effect_scale: float = 1.0,
    effect_loading: float = 0.0,
    period_scale: float = 0.0,
    slope_scale: float = 0.0,
    lag_coef: float = 0.0,
    missing: float = 0.0,
    random_state: Any = None,
) -> PanelData:
    """Simulate a linear panel whose slopes average one.

    The outcome is ``lag_coef * previous outcome + X @ slopes + group effect + period
    effect + error``. The defaults satisfy a random-effects model; each option breaks
    one assumption. Dynamic series start 50 periods before the sample.

    Parameters
    ----------
    n_groups, n_periods, n_features : int
    ar, ma : float
        The errors' first-order autoregressive and moving-average coefficients.
    heteroskedasticity : float
        The innovations' variance is proportional to ``(1 + x0**2) / period`` raised
        to this power.
    distribution : {"normal", "skewed", "heavy"}
        Of the innovations: normal, chi-square(4) or t(5), with mean 0 and variance 1.
    effect_scale, period_scale, slope_scale : float
        The standard deviations of the group effects, the period effects and the
        groups' slopes.
    effect_loading : float
        How much of the group effect is added to each regressor.
    lag_coef : float
        The coefficient of the previous outcome.
    missing : float
        The probability that a row is left out.
    random_state : int, numpy.random.Generator or RandomState, optional

    Returns
    -------
    PanelData
        With ``data``, ``target``, ``groups``, ``time`` and ``frame``.

    Examples
    --------
    >>> from sktests.datasets import make_panel
    >>> make_panel(100, 4, ar=0.5, random_state=0)
    PanelData(400 rows: y on x0, x1; groups group, time time)
    """
    check_count("n_groups", n_groups)
    check_count("n_periods", n_periods)
    check_count("n_features", n_features)
    check_choice("distribution", distribution, _DISTRIBUTIONS)
    if not 0 <= missing < 1:
        raise ValueError(f"missing={missing!r} must be at least 0 and below 1.")
    rng = np.random.default_rng(seed_from(random_state))
    burn_in = _BURN_IN if ar or lag_coef else int(ma != 0)
    shape = (n_groups, burn_in + n_periods)

    effects = effect_scale * rng.standard_normal((n_groups, 1))
    X = rng.standard_normal((*shape, n_features)) + effect_loading * effects[..., None]
    slopes = 1 + slope_scale * rng.standard_normal((n_groups, n_features, 1))
    period = np.maximum(np.arange(shape[1]) - burn_in + 1, 1)
    variance = ((1 + X[..., 0] ** 2) / period) ** heteroskedasticity
    errors = _DISTRIBUTIONS[distribution](rng, shape)
    errors *= np.sqrt(variance / variance[:, burn_in:].mean())
    errors[:, 1:] += ma * errors[:, :-1]
    shocks = period_scale * rng.standard_normal(shape[1])
    y = (X @ slopes)[..., 0] + effects + shocks + _autoregress(errors, ar)
    y = _autoregress(y, lag_coef)

    keep = rng.random((n_groups, n_periods)) >= missing
    group, time = np.nonzero(keep)
    features = {f"x{j}": x for j, x in enumerate(X[:, burn_in:][keep].T)}
    columns = {"group": group, "time": time + 1, "y": y[:, burn_in:][keep], **features}
    text = "Simulated by sktests.datasets.make_panel."
    return PanelData.split(
        pd.DataFrame(columns), list(features), "y", "group", "time", text
    )


def _autoregress(series: Array, coefficient: float) -> Array:
    if coefficient:
        for t in range(1, series.shape[1]):
            series[:, t] += coefficient * series[:, t - 1]
    return series
