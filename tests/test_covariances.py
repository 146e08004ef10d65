"""The covariances of summary(): other software's values, and their definitions.

The values are from R 4.2.2 with plm 2.6-2 and clubSandwich 0.5.8, and pyfixest 0.60.0.
"""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sktests as st
from tests.cases import arrays, rows
from tests.conftest import read
from tests.oracles import coefficients as oracle

parametrize = pytest.mark.parametrize
few_periods = pytest.mark.filterwarnings("ignore:.*needs many periods")
KINDS = ["cr2", "jackknife", "two-way", "driscoll-kraay"]
ERRORS = {
    "grunfeld": [
        [0.020628397, 0.08268736],
        [0.03426226, 0.13972753],
        [0.011641512, 0.043359959],
        [0.017684526, 0.034814465],
        [0.018811084, 0.034526316],
    ],
    "wages": [
        [0.00023682151, 0.021838388, 0.023833713],
        [0.00023709085, 0.021871472, 0.023884104],
        [0.00033531432, 0.019799262, 0.024380491],
        [0.00025319112, 0.014301006, 0.012416522],
        [0.00019488189, 0.015171137, 0.012545375],
    ],
    "employment": [
        [0.11866997, 0.045260583],
        [0.12124047, 0.045633807],
        [0.17423259, 0.049446064],
        [0.15643266, 0.036022696],
        [0.15493139, 0.035139455],
    ],
}


def agree(found, expected, rtol=1e-7):
    assert_allclose(found, expected, rtol=rtol)


@few_periods
@parametrize("data", ERRORS)
def test_errors_of_the_within_fit(request, data):
    model = st.FixedEffects().fit(*request.getfixturevalue(data))
    tables = [model.summary(covariance=kind) for kind in KINDS]
    tables.append(model.summary(covariance="driscoll-kraay", max_lag=3))
    agree([table["std_error"] for table in tables], ERRORS[data])


@parametrize(
    ("data", "df", "pvalues"),
    [
        ("grunfeld", [1.8144834, 1.8007447], [0.040920085, 0.07548351]),
        (
            "wages",
            [335.36864, 303.90065, 221.24293],
            [1.0330988e-41, 1.45229e-06, 0.00062007672],
        ),
        ("employment", [36.900947, 58.232265], [0.0037033408, 1.6921264e-20]),
    ],
)
def test_satterthwaite(request, data, df, pvalues):
    table = (
        st.FixedEffects().fit(*request.getfixturevalue(data)).summary(covariance="cr2")
    )
    agree(table["df"], df)
    agree(table["pvalue"], pvalues)


def test_nine_sectors(employment):
    model = st.FixedEffects().fit(*employment, clusters=read("empluk").sector)
    table = model.summary(covariance="cr2")
    agree(table["std_error"], [0.14928438, 0.054004158])
    agree(table["df"], [5.9743016, 6.7014559])
    agree(table["pvalue"], [0.049053357, 9.6295302e-06])
    agree(model.summary(covariance="jackknife")["std_error"], [0.1538434, 0.054719074])


def uneven_panel(n_clusters=7):
    """Gaps, a period that no group has, weights, and clusters of uneven sizes."""
    rng = np.random.default_rng(0)
    data = arrays(20, 7, missing=0.15)
    X, y, groups, time = rows(data, rng.permutation(np.flatnonzero(data[3] != 3)))
    frame = pd.DataFrame(X[:, :2], columns=["a", "b"]).assign(y=y, g=groups, t=time)
    return frame.assign(
        c=(rng.random(groups.max() + 1) ** 1.5 * n_clusters).astype(int)[groups],
        w=rng.lognormal(size=len(y)),
        job=rng.integers(4, size=len(y)),
    ).eval("cell = 2 * c + job % 2")


MODELS = {
    "pooled": (st.PooledLeastSquares(), []),
    "within": (st.FixedEffects(), ["g"]),
    "periods": (st.FixedEffects(time_effects=True), ["g", "t"]),
    "across": (st.FixedEffects(absorb=["job", "cell"]), ["g", "job", "cell"]),
    "nested": (st.FixedEffects(absorb=["cell"]), ["g", "cell"]),
}


def fit_both(item, frame, name):
    """Fit an estimator or a test; also return the weighted rows with all dummies."""
    estimator, effects = MODELS[name]
    X = frame[["a", "b", *getattr(estimator, "absorb", [])]]
    item.fit(X, frame.y, frame.g, frame.t, clusters=frame.c, sample_weight=frame.w)
    dummies = [pd.get_dummies(frame[effect]) for effect in effects]
    design = np.column_stack([frame[["a", "b"]], np.ones(len(frame)), *dummies])
    roots = np.sqrt(frame.w.to_numpy())
    return design * roots[:, None], frame.y.to_numpy() * roots, frame.c.to_numpy()


@few_periods
@parametrize("name", MODELS)
def test_definitions(name):
    frame, model = uneven_panel(), clone(MODELS[name][0])
    X, y, clusters = fit_both(model, frame, name)

    def found(kind, column="std_error", **options):
        return model.summary(covariance=kind, **options).loc[["a", "b"], column]

    for kind in "cr2", "jackknife":
        agree(found(kind) ** 2, np.diag(oracle.covariance(X, y, clusters, 2, kind)))
    df = [oracle.hotelling_df(X, clusters, row[None]) for row in np.eye(2)]
    agree(found("cr2", "df"), df)
    time = frame.t.to_numpy()
    for max_lag in 0, 2:
        expected = oracle.across_groups(X, y, clusters, time, 2, max_lag)
        agree(found("driscoll-kraay", max_lag=max_lag) ** 2, np.diag(expected))
    # The factor is that of the clustered errors, but for the count of clusters.
    raw = np.diag(oracle.covariance(X, y, clusters, 2, "clustered"))
    count, fewer = frame.c.nunique(), min(frame.c.nunique(), frame.t.nunique())
    factor = found("clustered") ** 2 / raw * (count - 1) / count * fewer / (fewer - 1)
    expected = np.diag(oracle.across_groups(X, y, clusters, time, 2))
    agree(found("two-way") ** 2, factor * expected)


@few_periods
@parametrize("kind", KINDS)
def test_first_differences_are_pooled_changes(kind):
    X, y, groups, time = arrays(30, 8)
    later = np.flatnonzero(time > time.min())
    changes = X[later] - X[later - 1], y[later] - y[later - 1]
    found = st.FirstDifference().fit(X, y, groups, time).summary(covariance=kind)
    if kind in ("cr2", "jackknife"):
        expected = oracle.covariance(*changes, groups[later], X.shape[1], kind)
    else:
        lag = 1 if kind == "driscoll-kraay" else None
        labels = groups[later], time[later]
        expected = oracle.across_groups(*changes, *labels, X.shape[1], lag)
        expected *= 1 if lag else 7 / 6 * (len(y) - 1) / (len(y) - X.shape[1] - 1)
    agree(found["std_error"] ** 2, np.diag(expected))


def test_cr2_holds_no_cluster_squared():
    X, y, groups, time = arrays(4_000, 10)
    model = st.FixedEffects().fit(X, y, groups, time, clusters=groups % 4)
    tracemalloc.start()
    model.summary(covariance="cr2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 * 8 / 50


@parametrize("kind", KINDS)
def test_a_pickle_and_changed_input_leave_them_alone(kind):
    data = arrays(25, 20)
    model = st.RandomEffects().fit(*data)
    before = model.summary(covariance=kind)
    for part in data:
        part[:] = 0
    for copy in model, pickle.loads(pickle.dumps(model)):
        pd.testing.assert_frame_equal(copy.summary(covariance=kind), before)


@parametrize("kind", ["cr2", "jackknife"])
def test_a_coefficient_of_one_cluster_is_doubted(kind):
    X, y, groups, time = arrays()
    X = pd.DataFrame({"a": X[:, 0], "treated": (groups == 3) & (time > 2)})
    with pytest.warns(UserWarning, match="coefficient of 'treated' is not identified"):
        st.FixedEffects().fit(X, y, groups, time).summary(covariance=kind)


def test_refusals():
    X, y, groups, time = arrays()
    untimed, timed = (st.FixedEffects().fit(X, y, groups, t) for t in (None, time))
    with pytest.raises(ValueError, match="Pass time to fit"):
        untimed.summary(covariance="two-way")
    with pytest.warns(UserWarning, match="With 6 periods"):
        timed.summary(covariance="two-way")
    with pytest.raises(ValueError, match="max_lag needs"):
        timed.summary(max_lag=2)
    with pytest.raises(ValueError, match="too long for 6 periods"):
        timed.summary(covariance="driscoll-kraay", max_lag=5)
    with pytest.raises(ValueError, match="no cr2 errors"):
        st.DynamicGMM().fit(X, y, groups, time).summary(covariance="cr2")


def test_classical_errors_ignore_clusters():
    X, y, groups, _ = arrays()
    fits = (st.FixedEffects().fit(X, y, groups, clusters=c) for c in (None, groups % 2))
    pd.testing.assert_frame_equal(*(f.summary(covariance="classical") for f in fits))


@few_periods
def test_a_negative_two_way_variance_costs_only_its_row(firms):
    X, y, firm, year = firms
    X = X.assign(late=1.0 * ((firm == 1) & (year > 1980)))
    test = st.WaldTest(hypothesis="capital", covariance="two-way").fit(X, y, firm, year)
    assert list(test.test().details["coefficients"].index) == list(X.columns[:3])
    assert any("leaves out 'late'" in note for note in test.test().notes)
