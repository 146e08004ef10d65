"""The first period of a dynamic system, and Arellano's variance of covariances."""

from dataclasses import dataclass

import numpy as np

from sktests._linalg import Array


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """The first period's regression on all periods' regressors."""

    residuals: Array  # one for each group
    axes: Array  # the regressors, centred and orthonormal
    lag_coef: float
    # The lag slope's classical variance; None if it was not estimated by 3SLS.
    lag_variance: float | None

    def covariance_variance(self, later: Array, normal: bool) -> Array:
        """The variance of the system's distinct sample covariances.

        ``later`` holds the other periods' residuals, periods by groups. It is the
        variance of the errors' products (if ``normal``, as normal errors would give it)
        plus what the lag slope passes on: Arellano (1990), equations 4 and 10, over n.
        """
        assert self.lag_variance is not None
        errors = np.vstack([self.residuals, later])
        n_periods, n_groups = errors.shape
        omega = errors @ errors.T / n_groups
        s, t = np.triu_indices(n_periods)
        if normal:
            sampling = omega[np.ix_(s, s)] * omega[np.ix_(t, t)]
            sampling += omega[np.ix_(s, t)] * omega[np.ix_(t, s)]
        else:
            sampling = np.cov(errors[s] * errors[t], bias=True)
        # The lagged outcome is a geometric sum of the earlier errors.
        age = np.subtract.outer(np.arange(n_periods), np.arange(n_periods)) - 1
        lag_with_error = np.tril(self.lag_coef ** np.maximum(age, 0), -1) @ omega
        slope = (lag_with_error + lag_with_error.T)[s, t]
        return sampling / n_groups + self.lag_variance * np.outer(slope, slope)
