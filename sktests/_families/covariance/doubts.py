"""When the covariance test cannot be trusted."""

import numpy as np

from sktests import _overall as overall
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.quadratic import QuadraticForm
from sktests._model.capabilities import FirstPeriod
from sktests._model.protocol import Model

_MOST_BIAS = 3.5  # in standard errors


def assumed_variance(form: QuadraticForm, name: str) -> tuple[Doubt, ...]:
    """For a form whose variance is not that of its contributions."""
    shown = overall.sum(np.square(form.root @ form.contributions), None) / form.rank
    return doubt(
        f"variance={name!r} rejects far too often if the errors' tails or variances "
        "are not as it assumes, however large the sample",
        slight=abs(shown - 1) > 0.03,
        rough=name == "normal",
        fails=shown > 1.25,
    )


def weak_instruments(model: Model, form: QuadraticForm) -> str:
    """A biased lag slope leaves serial correlation in the residuals."""
    first = model.get(FirstPeriod)
    # With nearly as many moments as groups, the test sees little of anything.
    seen = np.sqrt(max(1 - form.rank / form.n_clusters, 0.0))
    return (
        "The regressors are weak instruments for the lag, which biases its slope and "
        "makes the test reject. Add regressors that move y more, or use "
        "estimator=DynamicGMM()."
    ) * bool(first and seen * first.lag_bias > _MOST_BIAS)
