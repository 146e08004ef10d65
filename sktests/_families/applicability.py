"""Common reasons why the suite leaves a test out. An empty string is no reason."""

from sktests._model.capabilities import Linear, Refittable
from sktests._model.protocol import Model

MANY_CLUSTERS = 30
_MANY_PERIODS = 10

COVERED = "PortmanteauTest asks the same and allows a variance that changes."


def unless(condition: object, reason: str) -> str:
    return "" if condition else reason


def n_clusters(model: Model) -> int:
    """The clusters that have a group of two rows or more."""
    return model.panel.count_clusters(model.panel.sizes > 1)


def few_clusters(model: Model, needed: int = MANY_CLUSTERS) -> str:
    count, unit = n_clusters(model), model.panel.unit
    return unless(
        count >= needed,
        f"Needs {needed:,} {unit}s of two rows or more; there are {count:,}.",
    )


def short_groups(model: Model) -> str:
    length = model.panel.census.median_size
    return unless(
        length >= _MANY_PERIODS,
        f"Needs about {_MANY_PERIODS} rows a group; the median is {length:g}.",
    )


def no_time(model: Model) -> str:
    return unless(model.panel.timed, "Needs time, to match the groups' periods.")


def not_fitted_linear(model: Model) -> str:
    refittable = model.get(Refittable)
    is_fitted = refittable is not None and refittable.solver.rank > 0
    return model.why_not(Linear) or unless(
        is_fitted, "Needs a linear model fitted to these rows."
    )
