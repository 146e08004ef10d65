"""Tests of correlation across groups: Sin (2010) and Pesaran's pairwise family."""

from itertools import combinations, permutations

import numpy as np
from scipy import stats


def sin_statistic(
    X, y, groups, time, *, within=False, regime, variance="exogenous", subsample=None
):
    """Return the standardised statistic of a balanced panel.

    ``variance`` matters only when ``regime="large_t"``. ``subsample=(M, S)`` keeps
    the first M groups and S periods; the fit and the error variance use every row.
    The robust form divides the summed cross products by their root sum of squares.
    """
    groups, time = np.asarray(groups), np.asarray(time)
    regressors, maker = _model(X, groups, within)
    e = maker @ np.asarray(y, float)
    sigma2 = np.mean(e**2)

    labels, periods = np.unique(groups), np.unique(time)
    if len(e) != len(labels) * len(periods):
        raise ValueError("The panel must be balanced.")
    n_groups, n_periods = subsample or (len(labels), len(periods))
    sections = [
        np.flatnonzero((time == t) & np.isin(groups, labels[:n_groups]))
        for t in periods[:n_periods]
    ]
    excess = sum(e[rows].sum() ** 2 / n_groups - sigma2 for rows in sections)
    statistic = excess / (np.sqrt(2 * n_periods) * sigma2)

    if regime == "joint":
        return float(statistic)
    if regime != "large_t":
        raise ValueError(f"Unknown regime {regime!r}.")
    if variance == "robust":
        products = np.array(
            [sum(e[i] * e[j] for i, j in permutations(rows, 2)) for rows in sections]
        )
        return float(products.sum() / np.sqrt(products @ products))

    spread = (n_groups - 1) / n_groups
    if variance == "general":
        cross = sum(e[rows].sum() * regressors[rows].sum(axis=0) for rows in sections)
        cross = cross / (n_groups * n_periods)
        inverse = np.linalg.pinv(regressors.T @ regressors / len(e))
        # n_periods / len(e) is 1 / N when every period is kept.
        spread += 2 * n_periods / len(e) * (cross @ inverse @ cross) / sigma2
    elif variance != "exogenous":
        raise ValueError(f"Unknown variance {variance!r}.")
    return float(statistic / np.sqrt(spread))


def exact_beta_pvalue(X, y, groups, time, *, within=False):
    """Return the upper tail of a beta law with the ratio's exact mean and variance.

    The ratio is the share of the squared residuals that period means account for.
    """
    time = np.asarray(time)
    _, maker = _model(X, np.asarray(groups), within)
    e = maker @ np.asarray(y, float)
    dummies = _dummies(time)
    dummies /= np.linalg.norm(dummies, axis=0)
    ratio = np.sum((dummies.T @ e) ** 2) / (e @ e)

    form = dummies.T @ maker @ dummies
    df = round(np.trace(maker))
    mean = np.trace(form) / df
    variance = 2 * (df * np.trace(form @ form) - np.trace(form) ** 2)
    variance /= df**2 * (df + 2)
    size = mean * (1 - mean) / variance - 1
    return float(stats.beta.sf(ratio, mean * size, (1 - mean) * size))


def pesaran(residuals, groups, time, kind):
    """Return the "cd", "lm", "scaled_lm" or "bias_corrected_lm" statistic.

    Each correlation is centred on the periods that the pair shares, and pairs that
    share fewer than three are skipped. The bias is N / (2 (T - 1)), with N the
    groups in some kept pair and T the longest overlap.
    """
    series = {g: {} for g in np.unique(groups)}
    for value, g, t in zip(residuals, groups, time, strict=True):
        series[g][t] = value

    overlaps, correlations, paired = [], [], set()
    for g, h in combinations(series, 2):
        shared = sorted(series[g].keys() & series[h].keys())
        if len(shared) < 3:
            continue
        first, second = [series[g][t] for t in shared], [series[h][t] for t in shared]
        overlaps.append(len(shared))
        correlations.append(np.corrcoef(first, second)[0, 1])
        paired |= {g, h}

    z = np.sqrt(overlaps) * np.array(correlations)
    scaled = np.sum(z**2 - 1) / np.sqrt(2 * len(z))
    statistics = {
        "cd": z.sum() / np.sqrt(len(z)),
        "lm": z @ z,
        "scaled_lm": scaled,
        "bias_corrected_lm": scaled - len(paired) / (2 * (max(overlaps) - 1)),
    }
    return float(statistics[kind])


def _dummies(labels):
    return np.column_stack([labels == label for label in np.unique(labels)]) * 1.0


def _model(X, groups, within):
    """Return the regressors, net of any group effects, and the residual maker.

    The pooled model has an intercept, except that ``X=None`` fits nothing.
    """
    n = len(groups)
    maker = np.eye(n)
    regressors = np.zeros((n, 0)) if X is None else np.asarray(X, float)
    if within:
        dummies = _dummies(groups)
        maker -= dummies @ np.linalg.pinv(dummies)
        regressors = maker @ regressors
    elif X is not None:
        regressors = np.column_stack([np.ones(n), regressors])
    return regressors, maker - regressors @ np.linalg.pinv(regressors, 1e-11)
