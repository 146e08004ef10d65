"""Fitted results are known by their module's name, so that none is imported."""

from typing import Any

from sktests._adapters.specifications import (
    from_linearmodels,
    from_pyfixest,
    from_statsmodels,
)
from sktests._adapters.specifications.specification import Translation, untranslatable

_READERS = {
    "statsmodels": from_statsmodels.translate,
    "linearmodels": from_linearmodels.translate,
    "pyfixest": from_pyfixest.translate,
}


def library_of(model: Any) -> str:
    """The library that made a result, or an empty string."""
    name = type(model).__module__.partition(".")[0]
    return name if name in _READERS else ""


def translate(result: Any) -> Translation:
    library, name = library_of(result), type(result).__name__
    if library != "pyfixest" and not hasattr(result, "params"):
        raise untranslatable(
            f"{library}' {name}, which is not fitted", "Pass its fit()."
        )
    try:
        return _READERS[library](result)
    except (AttributeError, ImportError) as error:
        raise untranslatable(
            f"{name} from this release of {library} ({error})"
        ) from error
