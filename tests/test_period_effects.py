"""Period effects in the pooled and mean-group fits, against regressions on dummies."""

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator

import sktests as st
from sktests._families.cross_section.signed_sums import SignedSums
from sktests.datasets import make_panel

PANEL = make_panel(
    30, 9, ar=0.3, slope_scale=0.5, period_scale=1, missing=0.1, random_state=0
)
DATA = X, Y, GROUPS, TIME = PANEL.data, PANEL.target, PANEL.groups, PANEL.time
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(Y))
PERIODS = pd.get_dummies(TIME, drop_first=True, dtype=float).add_prefix("t")


def test_pooled():
    options = {"sample_weight": WEIGHTS}
    found = st.PooledLeastSquares(time_effects=True).fit(*DATA, **options)
    expected = st.PooledLeastSquares().fit(X.join(PERIODS), Y, GROUPS, **options)
    np.testing.assert_allclose(
        found.summary(), expected.summary().loc[list(X)], rtol=1e-7
    )
    assert st.PortmanteauTest(FrozenEstimator(found), max_lag=1).fit(*DATA).test().df
    with pytest.raises(ValueError, match="Pass time"):
        st.PooledLeastSquares(time_effects=True).fit(X, Y, GROUPS)


def test_mean_group():
    own = pd.get_dummies(GROUPS).to_numpy(float)
    design = np.hstack(
        [own * X[["x0"]].to_numpy(), own * X[["x1"]].to_numpy(), own, PERIODS]
    )
    solving = np.linalg.pinv(design)
    parameters = solving @ Y.to_numpy()
    slopes, residuals = (
        parameters[:60].reshape(2, 30),
        Y.to_numpy() - design @ parameters,
    )
    # A group's residuals move the mean slopes through the period effects.
    by_row = solving[:60].reshape(2, 30, -1).mean(axis=1) * residuals
    influence = (slopes - slopes.mean(axis=1, keepdims=True)) / 30 + by_row @ own
    found = st.MeanGroup(time_effects=True).fit(*DATA)
    np.testing.assert_allclose(found.group_coef_.sort_index().T, slopes)
    np.testing.assert_allclose(found.covariance_, influence @ influence.T * 30 / 29)


def test_mean_group_drops_what_the_periods_absorb():
    with pytest.warns(UserWarning, match="'trend'"):
        found = st.MeanGroup(time_effects=True).fit(
            X.assign(trend=TIME), Y, GROUPS, TIME
        )
    expected = st.MeanGroup(time_effects=True).fit(*DATA)
    np.testing.assert_allclose(found.summary(), expected.summary())


@pytest.mark.parametrize("estimator", [st.FixedEffects(), st.PooledLeastSquares()])
@pytest.mark.parametrize(
    "more", [{}, {"sample_weight": WEIGHTS, "clusters": GROUPS // 2}]
)
def test_signs_on_sums_are_signs_on_rows(estimator, more, monkeypatch):
    def draws():
        test = st.CrossSectionalCorrelationTest(estimator).fit(*DATA, **more)
        return test.test(st.Bootstrap("groups", 19, random_state=0)).null_distribution

    on_sums = draws()
    monkeypatch.setattr(SignedSums, "suits", lambda statistic: False)
    np.testing.assert_allclose(on_sums, draws())
