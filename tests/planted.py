"""The simulation's panels with one known fault, and a way to run suggested code."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd

from sktests import diagnose

_SOURCE = runpy.run_path(Path(__file__).parents[1] / "examples/yardstick/planted.py")
FAULTS = _SOURCE["FAULTS"]
LABELS = {"groups": "group", "time": "time"}


def panel(*faults, n_groups=300, n_periods=7, seed=0, messy=False):
    rng = np.random.default_rng(seed)
    return _SOURCE["planted"](faults, n_groups, n_periods, rng, messy)


def diagnosed(*faults, **design):
    return diagnose(*panel(*faults, **design), **LABELS)


def run_code(found):
    """Each finding's code, and the names that it leaves."""
    spaces = {}
    for name, finding in found.findings.items():
        if finding.code:
            exec(finding.code, spaces.setdefault(name, {"found": found}))
    return spaces


def assert_same(first, second, rtol=1e-6):
    """The same verdicts, statistics and slopes."""
    assert (first.faults, first.possible) == (second.faults, second.possible)
    columns = ["verdict", "statistic", "effect"]
    pd.testing.assert_frame_equal(
        first.to_frame()[columns], second.to_frame()[columns], rtol=rtol, atol=1e-7
    )
    np.testing.assert_allclose(first.coefficients, second.coefficients, rtol, 1e-9)
