"""What other libraries' estimators hold, and which labels and weights they take."""

from collections.abc import Iterator
from typing import Any

from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from sktests._data.sample import Sample


def unweighted_notes(estimator: Any, sample: Sample) -> tuple[str, ...]:
    """Say so if there are weights and the estimator takes none."""
    if sample.panel.weights is None or takes_weights(estimator):
        return ()
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return (
        f"{type(estimator).__name__} takes no sample_weight, so it was fitted without "
        "the weights.",
    )


def takes_weights(estimator: Any) -> bool:
    return bool(unrouted_arguments(estimator, ["sample_weight"]))


def unrouted_arguments(estimator: Any, offered: list[str]) -> dict[str, str]:
    """Under which keywords ``fit`` takes these, when routing is off."""
    if isinstance(estimator, Pipeline):
        labels = [name for name in offered if name != "sample_weight"]
        last = estimator[-1]
        return {
            f"{prefix}__{key}": name
            for prefix, step in estimator.steps
            for key, name in unrouted_arguments(
                step, offered if step is last else labels
            ).items()
        }
    if isinstance(estimator, TransformedTargetRegressor):
        inner = estimator.regressor
        return unrouted_arguments(
            LinearRegression() if inner is None else inner, offered
        )
    if isinstance(estimator, FrozenEstimator) or not hasattr(estimator, "fit"):
        return {}
    own = {name: name for name in offered if has_fit_parameter(estimator, name)}
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):  # a search
        return unrouted_arguments(estimator.estimator, offered)
    inside = [part for _, part in getattr(estimator, "estimators", [])]
    inside += (
        [part] if (part := getattr(estimator, "estimator", None)) is not None else []
    )
    if inside and "sample_weight" in offered and not own:  # it passes keywords on
        is_taken = all(
            has_fit_parameter(part, "sample_weight")
            for part in inside
            if part != "drop"
        )
        return {"sample_weight": "sample_weight"} if is_taken else {}
    return own


def transformers(pipeline: Any) -> list[Any]:
    """The steps before the last, without "passthrough"."""
    return [step for _, step in pipeline.steps[:-1] if hasattr(step, "transform")]


def is_plain_pipeline(estimator: Any) -> bool:
    return type(estimator) is Pipeline and estimator.memory is None


def by_own_names(estimator: Any, method: str, labels: dict[str, Any]) -> dict[str, Any]:
    """Undo aliases such as ``set_fit_request(firm="groups")``, as a router would."""
    with config_context(enable_metadata_routing=True):
        routing = get_routing_for_object(estimator)
    if not isinstance(routing, MetadataRequest):
        return labels
    requests = getattr(routing, method.removesuffix("_transform")).requests
    aliases = {
        alias: name for name, alias in requests.items() if isinstance(alias, str)
    }
    return {aliases.get(name, name): values for name, values in labels.items()}


def parts_of(estimator: Any) -> Iterator[Any]:
    """The estimator and all those inside it, apart from frozen ones."""
    inside = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
    for part in estimator, *inside:
        if hasattr(part, "fit") and not isinstance(part, FrozenEstimator | type):
            yield part


def request_groups(estimator: Any) -> None:
    """Have routers pass ``groups`` to the parts that take it, unless they decline."""
    for part in parts_of(estimator):
        if not hasattr(part, "set_fit_request") or hasattr(part, "cv"):
            continue
        try:
            request = part.get_metadata_routing()
        except NotImplementedError:
            continue
        if (
            isinstance(request, MetadataRequest)
            and request.fit.requests.get("groups", False) is None
            and "groups" not in request.transform.requests
        ):
            with config_context(enable_metadata_routing=True):
                part.set_fit_request(groups=True)
