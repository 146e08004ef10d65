"""Dynamic and instrumented models, and covariance structures."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sktests as st
from sktests import InfeasibleTestError
from tests.cases import arrays, result, rows, statistic

DATA = X, Y, GROUPS, TIME = arrays(400, lag_coef=0.5)
parametrize = pytest.mark.parametrize
each_dynamic = parametrize("kind", [st.DynamicGMM, st.DynamicThreeStage])


@parametrize("differenced", [False, True])
@parametrize("structure", ["white_noise", "ma"])
def test_wald_and_minimum_chi_square_agree_for_linear_structures(
    differenced, structure
):
    test = st.CovarianceStructureTest(
        st.DynamicThreeStage(differenced=differenced), structure=structure
    )
    assert statistic(test, *DATA) == approx(
        statistic(test.set_params(statistic="wald"), *DATA)
    )


def test_custom_structures_reproduce_the_built_in_ones():
    def autoregressive(parameters, lags):
        return parameters[0] + parameters[1] * parameters[2] ** lags

    for name, own in [
        ("white_noise", {"effect_variance": np.ones((5, 5)), "variance": np.eye(5)}),
        ("ar", (autoregressive, {"effect_variance": 1, "variance": 1, "rho": 0.3})),
    ]:
        found, expected = (
            result(st.CovarianceStructureTest(structure=s), *DATA) for s in (own, name)
        )
        assert (found.statistic, found.df) == approx((expected.statistic, expected.df))
        for key, table in expected.details.items():
            pd.testing.assert_frame_equal(found.details[key], table, rtol=1e-4)


@parametrize("estimator", [st.FixedEffects(), st.FirstDifference(), st.RandomEffects()])
def test_structure_parameters_on_unbalanced_data(estimator):
    data = arrays(4000, ar=0.5, missing=0.2)
    found = result(st.CovarianceStructureTest(estimator, structure="ar"), *data)
    table = found.details["parameters"].loc[["variance", "rho"]]
    assert (abs(table["estimate"] - [4 / 3, 0.5]) < 3 * table["std_error"]).all()


def test_the_search_stops_at_the_first_structure_that_fits(unions):
    table, selected = st.select_covariance_structure(
        *arrays(2000, lag_coef=0.5, ma=0.6)
    )
    assert selected == "ma(1)" and table["rejected"].iloc[0]
    search = st.select_covariance_structure(
        *unions, candidates=["white_noise", ("ma", 9)]
    )
    assert search.selected is None and "None of the structures fits" in repr(search)
    assert "at least 12 periods" in search.skipped["ma(9)"] in search._repr_html_()


@parametrize(
    ("test", "data", "message"),
    [
        (
            st.CovarianceStructureTest(structure="ma", order=2),
            rows(DATA, TIME < 5),
            "at least 5 periods.*have 4",
        ),
        (
            st.CovarianceStructureTest(),
            rows(DATA, np.arange(3, 2400)),
            "1 of 400 groups are incomplete.*groupby",
        ),
        (st.CovarianceStructureTest(), rows(DATA, TIME != 3), "gap after 2"),
        (
            st.CovarianceStructureTest(),
            (X[:, :0], *DATA[1:]),
            "at least 1 relevant instrument.*are 0",
        ),
        (
            st.CovarianceStructureTest(st.FixedEffects(), variance="normal"),
            DATA,
            "variance='robust'",
        ),
        (st.InitialConditionTest(st.DynamicGMM()), DATA, "reduced form"),
        (st.OveridentificationTest(), rows(DATA, TIME < 3), "needs 3 adjacent.*has 2"),
        (
            st.OveridentificationTest(),
            rows(DATA, TIME < 4),
            "3 instruments.*at least 4",
        ),
        (
            st.OveridentificationTest(st.DynamicGMM(instrument_lags=(6, 7))),
            DATA,
            "at least 3.*are 2",
        ),
        (
            st.OveridentificationTest(st.InstrumentalVariables([0, 1])),
            (*DATA, X[:, 0] ** 3),
            "at least 2.*are 1",
        ),
        (st.OveridentificationTest(st.FixedEffects()), DATA, "DynamicGMM"),
        (st.ParameterConstancyTest(st.DynamicGMM()), DATA, "M-estimator"),
    ],
)
def test_what_cannot_be_tested_says_why(test, data, message):
    test.fit(*data)
    with pytest.raises(InfeasibleTestError, match=message):
        test.test()


def test_time_invariant_regressors_in_three_stage():
    wide = np.column_stack([X, np.sin(GROUPS)])
    model = st.DynamicThreeStage().fit(wide, Y + 2 * wide[:, 2], GROUPS)
    assert model.coef_ == approx([1, 1, 1], abs=0.25)
    with pytest.warns(UserWarning, match="Dropped 'x2'"):
        model = st.DynamicThreeStage(differenced=True).fit(wide, Y, GROUPS)
    assert model.coef_ == approx([1, 1, 0], abs=0.15)


@each_dynamic
def test_lagged_regressors_may_leave_the_first_rows_missing(kind):
    lagged = np.column_stack([X, pd.Series(X[:, 0]).groupby(GROUPS).shift(2)])
    model = kind().fit(lagged, Y, GROUPS, TIME)
    assert np.append(model.lag_coef_, model.coef_) == approx([0.5, 1, 1, 0], abs=0.12)
    assert (
        np.isnan(model.predict(lagged, Y, GROUPS, TIME)).tolist() == (TIME < 3).tolist()
    )


@each_dynamic
def test_long_run_and_one_step_predictions(kind):
    model = kind().fit(*DATA)
    level = model.predict(X[:1])
    steady = model.predict(X[[0, 0]], np.repeat(level, 2), [0, 0])
    assert steady[1] == approx(level[0])
    assert np.nanmean(Y - model.predict(*DATA)) == approx(0, abs=1e-10)


def test_too_many_instruments_give_a_warning():
    with pytest.warns(UserWarning, match="outnumber the 20 groups.*collapse"):
        st.DynamicGMM().fit(*arrays(20, 10, lag_coef=0.5))


def test_hansen_after_two_stage_least_squares_against_its_formula():
    Z = np.column_stack([X[:, 0] ** 3, np.sin(X[:, 0]), np.ones(len(Y))])
    x, dummies = np.column_stack([X[:, 0], Z[:, 2]]), GROUPS[:, None] == np.arange(400)
    first = np.linalg.lstsq(Z @ np.linalg.lstsq(Z, x, rcond=None)[0], Y, rcond=None)[0]
    sums = dummies.T @ (Z * (Y - x @ first)[:, None])
    weight = np.linalg.inv(sums.T @ sums)
    second = np.linalg.solve(x.T @ Z @ weight @ Z.T @ x, x.T @ Z @ weight @ Z.T @ Y)
    moments = Z.T @ (Y - x @ second)
    test = st.OveridentificationTest(st.InstrumentalVariables([0], effects=None))
    redundant = np.column_stack([Z, Z[:, 0] - Z[:, 1]])
    found = statistic(test, X[:, :1], Y, GROUPS, instruments=redundant)
    assert found == approx(moments @ weight @ moments)
