"""The clusters' influence on a ratio of two sums of the residuals."""

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._inference.reducer import moment_weights
from sktests._linalg import Array
from sktests._model.protocol import Model


def group_weights(panel: Panel) -> Array:
    weights = moment_weights(panel)
    return np.ones(panel.n_groups) if weights is None else weights


def through_parameters(model: Model, gradient: Array) -> Array:
    """What each group adds to a function of the residuals, by moving the parameters."""
    if not model.design.width:
        return np.zeros(model.panel.n_groups)
    jacobian = -overall.add(model.design.inner(gradient[None]))
    if model.influence.is_narrow:  # and so at hand
        return np.concatenate(
            [jacobian[0] @ model.influence.of(b) for b in model.panel.blocks]
        )
    return model.influence.along(jacobian)(model.panel.whole)[0]


def ratio_of_sums(
    model: Model, above: Array, below: Array, gradients: tuple[Array, Array]
) -> tuple[float, Array]:
    """Of the groups' terms. The ``gradients`` are the sums', in each residual."""
    total = overall.sum(below)
    value = float(overall.sum(above) / total)
    influence = above - value * below
    influence += through_parameters(model, gradients[0] - value * gradients[1])
    return value, model.panel.cluster_sums(influence) / total
