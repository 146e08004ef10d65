"""Panels with one known fault. Both slopes are one, and the errors' variance is one."""

import numpy as np
import pandas as pd

FAULTS = [
    "period_effects",
    "functional_form",
    "feedback",
    "varying_slopes",
    "serial_correlation",
    "heteroskedasticity",
    "instability",
    "correlated_effects",
]
_BURN_IN = 20


def planted(faults, n_groups, n_periods, rng, messy=False):
    """The formula and the frame. ``messy`` is skewed errors, and y missing in a fifth.

    The two columns are AR(1) at 0.5, and correlate with the group effects. So a pooled
    formula has "correlated_effects".
    """
    length = _BURN_IN + n_periods
    shape = (length, n_groups)
    errors = (rng.chisquare(4, shape) - 4) / 8**0.5 if messy else rng.normal(size=shape)
    x = rng.normal(size=(2, *shape)) * 0.75**0.5
    for t in range(1, length):
        if "serial_correlation" in faults:
            errors[t] = 0.5 * errors[t - 1] + 0.75**0.5 * errors[t]
        x[:, t] += 0.5 * x[:, t - 1]
        if "feedback" in faults:
            x[0, t] += 0.4 * errors[t - 1]
    effects = rng.normal(size=n_groups)
    x, errors = x[:, _BURN_IN:] + 0.5 * effects, errors[_BURN_IN:]
    period = np.arange(n_periods)[:, None]
    slopes = np.ones((2, 1, n_groups))
    if "varying_slopes" in faults:
        slopes += 0.5 * rng.normal(size=slopes.shape)
    if "heteroskedasticity" in faults:
        errors = errors * np.exp(0.3 * x[0] - 0.11)
    y = (slopes * x).sum(axis=0) + effects + errors
    if "period_effects" in faults:
        y += 0.5 * rng.normal(size=period.shape)
    if "functional_form" in faults:
        y += 0.3 * x[0] ** 2
    if "instability" in faults:
        y += 0.5 * x[0] * (period >= n_periods // 2)
    if messy:
        y[rng.random(y.shape) < 0.2] = np.nan
    time, group = np.indices(y.shape)
    columns = {"y": y, "x0": x[0], "x1": x[1], "group": group, "time": time}
    frame = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()})
    is_pooled = "correlated_effects" in faults
    return "y ~ x0 + x1" + " | group" * (not is_pooled), frame
