"""The portmanteau test's asymptotic power, from the errors' covariance matrix."""

from typing import Any

import numpy as np
from scipy import optimize, stats

from sktests._errors import check_count, check_probability
from sktests._limits import MAX_MOMENTS, check_limit
from sktests._linalg import Array


def portmanteau_noncentrality(
    covariance: Any, *, effect_variance: float = 0.0
) -> float:
    r"""The portmanteau statistic's non-centrality for each group.

    This is the local-power result of Jochmans (2019), Theorem 1: the moments' variance
    is taken under the null, with independent errors of the same variances. It holds
    for known errors or unrelated exogenous regressors, and for small correlations.

    Parameters
    ----------
    covariance : array of shape (n_periods, n_periods)
        Of a group's errors, without the group effect.
    effect_variance : float, default=0.0

    Notes
    -----
    It is :math:`\mu' V^{-1} \mu`, where :math:`\mu` is the mean of a group's moments
    under ``covariance``, and V their variance under the null.

    References
    ----------
    Jochmans, K. (2019). Testing for correlation in error-component models. Cambridge
    Working Papers in Economics 1993.

    Examples
    --------
    >>> from scipy.linalg import toeplitz
    >>> from sktests.power import portmanteau_noncentrality
    >>> round(portmanteau_noncentrality(toeplitz([1, 0.1, 0])) / 0.1**2, 4)
    0.6667
    """
    covariance = _checked(covariance, effect_variance)
    eye = np.eye(len(covariance))
    pairs = [
        (s, t)
        for t in range(1, len(eye))
        for s in range(len(eye))
        if s <= t - 2 or s == t + 1
    ]
    level = np.array([eye[s] for s, _ in pairs])
    change = np.array([eye[t] - eye[t - 1] for _, t in pairs])
    mean = np.einsum("ms,st,mt->m", level, covariance, change)
    null = np.diag(np.diag(covariance)) + effect_variance
    # No moment holds a square, so fourth moments do not enter.
    crossed = level @ null @ change.T
    variance = (level @ null @ level.T) * (
        change @ null @ change.T
    ) + crossed * crossed.T
    return float(mean @ np.linalg.solve(variance, mean))


def portmanteau_power(
    covariance: Any, n_groups: int, *, effect_variance: float = 0.0, alpha: float = 0.05
) -> float:
    """The probability that the portmanteau test rejects, on a balanced panel.

    Parameters
    ----------
    covariance, effect_variance
        As for :func:`portmanteau_noncentrality`.
    n_groups : int
    alpha : float, default=0.05

    Examples
    --------
    >>> from scipy.linalg import toeplitz
    >>> from sktests.power import portmanteau_power
    >>> round(portmanteau_power(toeplitz([1, 0.1, 0, 0]), 1000), 2)
    0.87
    """
    check_count("n_groups", n_groups)
    check_probability("alpha", alpha)
    each = portmanteau_noncentrality(covariance, effect_variance=effect_variance)
    return _power(n_groups * each, _df(len(covariance)), alpha)


def required_groups(
    covariance: Any,
    power: float = 0.8,
    *,
    effect_variance: float = 0.0,
    alpha: float = 0.05,
) -> int:
    """The fewest groups with which the portmanteau test reaches a given power.

    Parameters
    ----------
    covariance, effect_variance
        As for :func:`portmanteau_noncentrality`.
    power, alpha : float

    Examples
    --------
    >>> from scipy.linalg import toeplitz
    >>> from sktests.power import required_groups
    >>> required_groups(toeplitz([1, 0.1, 0, 0]), power=0.8)
    856
    """
    check_probability("power", power)
    check_probability("alpha", alpha)
    if power <= alpha:
        raise ValueError(f"power={power} must be above alpha={alpha}.")
    each = portmanteau_noncentrality(covariance, effect_variance=effect_variance)
    if each < 1e-24:
        raise ValueError(
            "All pairs of periods have the same covariance, which is the null: no "
            "number of groups gives power against it."
        )
    df = _df(len(covariance))
    needed = optimize.brentq(lambda x: _power(x, df, alpha) - power, 0.0, 1e5)
    return max(int(np.ceil(needed / each)), df + 1)


def _df(n_periods: int) -> int:
    return (n_periods + 1) * (n_periods - 2) // 2


def _power(noncentrality: float, df: int, alpha: float) -> float:
    if noncentrality < 1e-12:
        return alpha
    return float(stats.ncx2.sf(stats.chi2.isf(alpha, df), df, noncentrality))


def _checked(covariance: Any, effect_variance: float) -> Array:
    matrix = np.asarray(covariance, dtype=float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) < 3:
        raise ValueError(
            "covariance must be square, with at least 3 periods, but has shape "
            f"{matrix.shape}."
        )
    check_limit("moments", _df(len(matrix)), MAX_MOMENTS, "Use fewer periods.")
    is_symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
    if not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError("covariance must be symmetric and positive definite.")
    if not 0 <= effect_variance < np.inf:
        raise ValueError(f"effect_variance={effect_variance!r} must be at least 0.")
    return matrix
