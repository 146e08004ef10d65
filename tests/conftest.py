"""Data sets, as the arguments of fit."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from sktests import datasets
from tests.cases import arguments

settings.register_profile("quick", max_examples=5, derandomize=True, deadline=None)
settings.load_profile("quick")


def pytest_configure():
    """The workers of ``-n`` already fill every core, so each gets one thread."""
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(name, "1")


def read(name):
    folder = os.environ.get("SKTESTS_DATA")
    if not folder:
        pytest.skip(f"Set SKTESTS_DATA to the folder that holds {name}.csv.gz.")
    return pd.read_csv(Path(folder) / f"{name}.csv.gz")


@pytest.fixture(scope="session")
def wages():
    return arguments(datasets.load_wage_panel())


@pytest.fixture(scope="session")
def unions(wages):
    return wages[0][["married", "union"]], *wages[1:]


@pytest.fixture(scope="session")
def grunfeld():
    return arguments(datasets.load_grunfeld())


@pytest.fixture(scope="session")
def birthweight():
    frame = read("birthweight")
    return frame.loc[:, "smoke":"pretri3"], frame.dbirwt, frame.momid3, frame.idx


@pytest.fixture(scope="session")
def nlswork():
    frame = read("nlswork").eval("age2 = age**2").eval("tenure2 = tenure**2")
    columns = ["age", "age2", "ttl_exp", "tenure", "tenure2", "south"]
    frame = frame.dropna(subset=columns)
    return frame[columns], frame.ln_wage, frame.idcode, frame.year


@pytest.fixture(scope="session")
def nlswork_early(nlswork):
    return tuple(part[nlswork[3] <= 70] for part in nlswork)


@pytest.fixture(scope="session")
def firms():
    frame = read("empluk")
    return (
        np.log(frame[["wage", "capital", "output"]]),
        np.log(frame.emp),
        frame.firm,
        frame.year,
    )


@pytest.fixture(scope="session")
def employment(firms):
    return firms[0][["wage", "capital"]], *firms[1:]


@pytest.fixture(scope="session")
def employment_with_lags(firms):
    X, y, firm, year = firms
    lags = {"wage": 2, "capital": 3, "output": 3}
    columns = {
        f"{name}_{lag}": X[name].groupby(firm).shift(lag)
        for name, count in lags.items()
        for lag in range(count)
    }
    return pd.DataFrame(columns), y, firm, year
