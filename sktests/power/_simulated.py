"""Rejection rates of any test on any simulated data."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.parallel import delayed

from sktests._adapters.adapt import SharedFits
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_count, check_probability
from sktests._families.base import SpecTest
from sktests._inference.auto import Method, as_method
from sktests._inference.bootstrap import (
    Bootstrap,
    seed_from,
    streaming,
)
from sktests._linalg import Array
from sktests._plotting import plot_curves
from sktests._progress import progress_bar
from sktests._warnings import filters_restored, warn

_RUNS_PER_TASK = 25


def simulate_rejections(
    tests: Any,
    generator: Callable[[np.random.Generator], Any],
    *,
    n_runs: int = 1000,
    method: Any = "asymptotic",
    alpha: Any = 0.05,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: str | bool = "auto",
) -> Any:
    """Estimate how often tests reject: their size under a null, else their power.

    Every test sees the same simulated data sets, and the result does not depend on
    ``n_jobs``. Runs in which a test cannot be computed are left out, with a warning.

    Parameters
    ----------
    tests : test, or dict of tests
    generator : callable
        Takes a NumPy generator and returns ``(X, y, groups[, time[, instruments]])``
        or what ``make_panel`` returns, or a dict of ``fit``'s arguments.
    n_runs : int, default=1000
    method : "asymptotic", "auto", "bootstrap", Bootstrap, or a list of them
        A bootstrap gets a new seed in every run.
    alpha : float or list of float, default=0.05
    random_state, n_jobs, progress
        As for ``Bootstrap``.

    Returns
    -------
    pandas.DataFrame
        One row for each test, method and level, with the ``rate``, its Monte Carlo
        ``std_error`` and the ``n_runs`` that it rests on.

    Examples
    --------
    >>> from sktests import PortmanteauTest
    >>> from sktests.datasets import make_panel
    >>> from sktests.power import simulate_rejections
    >>> simulate_rejections(
    ...     PortmanteauTest(), lambda rng: make_panel(ar=0.5, random_state=rng),
    ...     n_runs=20, random_state=0,
    ... )
                  test      method  alpha  rate  std_error  n_runs
    0  PortmanteauTest  asymptotic   0.05   1.0        0.0      20
    """
    check_count("n_runs", n_runs)
    named = dict(tests) if isinstance(tests, Mapping) else {type(tests).__name__: tests}
    if not named or not all(isinstance(test, SpecTest) for test in named.values()):
        raise ValueError(f"tests must be a test or a dict of tests, but is {tests!r}.")
    methods = [
        as_method(m) for m in (method if isinstance(method, list | tuple) else [method])
    ]
    levels = np.atleast_1d(alpha).tolist()
    for level in levels:
        check_probability("alpha", level)
    seed, parts, reasons = seed_from(random_state), [], {}
    with progress_bar(n_runs, progress, "run") as advance, filters_restored():
        for part, failures in streaming(n_jobs)(
            delayed(_simulate)(
                named,
                methods,
                generator,
                seed,
                range(i, min(i + _RUNS_PER_TASK, n_runs)),
            )
            for i in range(0, n_runs, _RUNS_PER_TASK)
        ):
            parts.append(part)
            reasons.update(failures)
            advance(len(part))
    rows = []
    for name, by_method in zip(
        named, np.concatenate(parts).transpose(1, 2, 0), strict=True
    ):
        for settings, pvalues in zip(methods, by_method, strict=True):
            pvalues = pvalues[~np.isnan(pvalues)]
            if not len(pvalues):
                raise InfeasibleTestError(
                    f"{name} failed in every run. {reasons[name]}"
                )
            if failed := n_runs - len(pvalues):
                warn(f"{name} failed in {failed:,} of {n_runs:,} runs. {reasons[name]}")
            for level in levels:
                rate, count = float(np.mean(pvalues <= level)), len(pvalues)
                error = np.sqrt(rate * (1 - rate) / count)
                rows.append((name, _label(settings), level, rate, error, count))
    return pd.DataFrame(
        rows, columns=["test", "method", "alpha", "rate", "std_error", "n_runs"]
    )


def _label(method: Method) -> str:
    if isinstance(method, Bootstrap):
        return f"bootstrap ({method.over})"
    return "asymptotic" if method is None else "auto"


def _simulate(
    tests: dict[str, SpecTest],
    methods: list[Method],
    generator: Callable[[np.random.Generator], Any],
    seed: int,
    runs: range,
) -> tuple[Array, dict[str, str]]:
    pvalues, reasons = np.full((len(runs), len(tests), len(methods)), np.nan), {}
    clones = {name: clone(test) for name, test in tests.items()}
    for by_test, number in zip(pvalues, runs, strict=True):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        data = generator(rng)
        if hasattr(data, "target"):
            data = (data.data, data.target, data.groups, data.time)
        if isinstance(data, Mapping):
            sample = Sample.from_user(**{"time": None, **data})
        else:
            sample = Sample.from_user(*data, *[None] * (4 - len(data)))
        fits, run_seed = SharedFits(), int(rng.integers(2**62))
        for by_method, (name, test) in zip(by_test, clones.items(), strict=True):
            if getattr(tests[name], "random_state", 0) is None:
                test.set_params(random_state=run_seed + 1)
            test._fit_shared(sample, fits)
            for j, settings in enumerate(methods):
                if isinstance(settings, Bootstrap):
                    settings = replace(settings, random_state=run_seed, progress=False)
                try:
                    by_method[j] = test.test(settings or "asymptotic").pvalue
                except InfeasibleTestError as error:
                    reasons[name] = str(error)
    return pvalues, reasons


def power_curve(
    tests: Any,
    generator: Callable[[Any, np.random.Generator], Any],
    values: Iterable[Any],
    **options: Any,
) -> Any:
    """Simulate rejection rates along a range of alternatives.

    Parameters
    ----------
    tests : test, or dict of tests
    generator : callable
        ``generator(value, rng)`` makes one data set.
    values : iterable
        Of the parameter that moves the data away from the null: numbers, or any
        objects, such as tuples or dicts of several parameters.
    **options
        Passed to :func:`simulate_rejections`. With an integer seed all values share
        their random numbers, which makes the curve smooth.

    Returns
    -------
    pandas.DataFrame
        As from :func:`simulate_rejections`, with a ``value`` column.

    Examples
    --------
    >>> from sktests import WooldridgeTest
    >>> from sktests.datasets import make_panel
    >>> from sktests.power import power_curve
    >>> curve = power_curve(
    ...     WooldridgeTest(), lambda ar, rng: make_panel(ar=ar, random_state=rng),
    ...     [0.4, 0.6], n_runs=10, random_state=0,
    ... )
    >>> curve["rate"].tolist()
    [1.0, 1.0]
    """
    values = list(values)
    if not values:
        raise ValueError("values is empty: give at least one value.")
    tables = [
        simulate_rejections(tests, partial(generator, value), **options)
        for value in values
    ]
    curve = pd.concat(tables, ignore_index=True)
    curve["value"] = _column(values).repeat(len(tables[0])).reset_index(drop=True)
    return curve


def _column(values: list[Any]) -> Any:
    """One value in each cell: pandas would unpack a tuple and turn None into NaN."""
    cells = np.fromiter(values, dtype=object, count=len(values))
    column = pd.Series(cells, dtype=object)
    is_plain = all(v is not None and pd.api.types.is_scalar(v) for v in values)
    return column.infer_objects() if is_plain else column


def plot_power_curve(curve: Any, ax: Any = None) -> Any:
    """Draw the table from :func:`power_curve`, with bars of two standard errors.

    Finite numbers are joined by lines; other values stand side by side, in the order
    given. Returns the axes.
    """
    return plot_curves(curve, ax)
