"""The draws and pivots behind method="auto", against literal computations."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import block_diag

import sktests as st
from sktests._adapters.adapt import fit_model
from sktests._data.sample import Sample
from sktests._families.comparison.group_regressions import GroupRegressions
from sktests._families.moments import MomentStatistic
from sktests._families.serial.born_breitung import _Autocovariances
from sktests._families.serial.constant_variance import _VarianceFree
from sktests._inference.draws import random_signs
from sktests._linalg import inverse_form
from sktests._solvers.steadying import steadied
from tests.cases import arrays, statistic

DATA = arrays(12, 7, missing=0.2, heteroskedasticity=1)


def model_of(data):
    return fit_model(st.FixedEffects(), Sample.from_user(*data)).model


def draw_and_signs(test, data):
    """A test's first three draws, and the sign that each gave each group."""
    draw = test.fit(*data)._outcome.schemes["groups"].draw
    ranks = draw.randomiser.ranks
    signs = random_signs(np.random.default_rng(0), 3, len(ranks))[:, ranks]
    return draw(np.random.default_rng(0), 3), signs, draw


@pytest.mark.parametrize("covariance", ["classical", "two-way", "driscoll-kraay"])
def test_a_wild_draw_is_the_statistic_of_signed_restricted_residuals(covariance):
    X, y, groups, time = data = arrays(30, 25, period_scale=1, ar=0.5)
    test = st.WaldTest(hypothesis="x0 = 1", covariance=covariance)
    draws, signs, _ = draw_and_signs(test, data)
    slope = st.FixedEffects().fit(X[:, 1:], y - X[:, 0], groups).coef_[0]
    fitted = X @ [1, slope]
    expected = [
        statistic(test, X, fitted + s[groups] * (y - fitted), groups, time)
        for s in signs
    ]
    assert draws == pytest.approx(expected)


def test_a_hausman_draw_is_the_statistic_of_signed_residuals_at_shared_slopes():
    X, y, groups, time = DATA
    draws, signs, draw = draw_and_signs(st.HausmanTest(), DATA)
    # Recover the shared slopes, which must explain the groups' restricted means too.
    sizes = np.bincount(groups)
    means = np.column_stack([np.bincount(groups, c) / sizes for c in (y, *X.T)])
    left = means[:, 0] - draw._restricted[1] / np.sqrt(sizes)
    design = np.column_stack([np.ones(12), means[:, 1:]])
    shared = np.linalg.lstsq(design, left, rcond=None)[0]
    errors = y - shared[0] - X @ shared[1:]
    expected = [
        statistic(st.HausmanTest(), X, s[groups] * errors, groups, time) for s in signs
    ]
    assert draws == pytest.approx(expected)


def test_what_noise_explains_of_a_groups_own_fit_is_estimated_without_bias():
    model = model_of(DATA)
    panel, x = model.panel, model.design.dense
    separate = GroupRegressions(panel.whole, x)
    centring = block_diag(*(np.eye(n) - 1 / n for n in panel.sizes))
    parts = np.split(centring @ x, panel.starts[1:-1])
    hat = block_diag(*(part @ np.linalg.pinv(part) for part in parts))
    # Both are quadratic forms, so their means agree for all variances if these do.
    estimate = centring @ np.diag(separate.noise_weights) @ centring
    assert np.diag(estimate) == pytest.approx(np.diag(hat))
    assert separate.left(model.levels()) == pytest.approx(
        (centring - hat) @ model.levels()
    )


@pytest.mark.parametrize("kind", ["lm", "q"])
def test_freed_moments_owe_nothing_to_any_rows_variance(kind):
    model = model_of(DATA)
    moments = partial(_Autocovariances, kind=kind, lags=[1])
    block, unit_errors = model.panel.whole, np.eye(model.panel.n_obs)
    free = _VarianceFree(block, MomentStatistic(moments, model.design))
    assert abs(moments(block)(unit_errors)).max() > 0.01
    assert free(unit_errors) == pytest.approx(0, abs=1e-12)


def test_steadied_residuals_are_nearer_the_errors_of_quiet_groups():
    rng = np.random.default_rng(0)
    scales = np.repeat(np.exp(2 * rng.standard_normal(40)), 8)
    X, errors = rng.standard_normal((320, 2)), scales * rng.standard_normal(320)
    model = model_of((X, X.sum(axis=1) + errors, np.repeat(np.arange(40), 8), None))
    plain, steady = (
        np.median(abs(model.panel.demean(residuals - errors) / scales))
        for residuals in (model.levels(), steadied(model.levels(), model.design, True))
    )
    assert steady < plain / 5


def test_group_medians():
    model = model_of(DATA)
    parts = np.split(model.levels(), model.panel.starts[1:-1])
    assert model.panel.medians(model.levels()) == pytest.approx(
        [*map(np.median, parts)]
    )


@pytest.mark.parametrize("n_periods", [3, 6])  # one for each route of the sum
def test_the_allowance_for_skewness_is_a_sum_over_pairs(n_periods):
    data = arrays(60, n_periods, distribution="skewed")
    draw = st.PortmanteauTest().fit(*data)._outcome.schemes["groups"].draw
    z = draw.form.contributions
    P = z.T @ np.linalg.inv(z @ z.T) @ z
    excess = np.diag(P) - np.diag(P).mean()
    terms = np.outer(excess, excess) * P + P**3
    bias = max(terms.sum() - np.trace(terms), 0)
    assert draw._factor == pytest.approx(1 + bias / (len(z) + 1))


def test_white_noise_is_drawn_by_shuffling_each_groups_errors():
    _, y, groups, time = arrays(60, 4, missing=0.1)
    test = st.CovarianceStructureTest().fit(None, y, groups, time)
    errors = test._outcome.schemes["rows"].draw.errors
    layout, drawn = errors.misfits.layout, errors.wide(np.random.default_rng(0), 2)[0]
    own = layout(errors.residuals)
    assert np.sort(drawn, axis=0) == pytest.approx(np.sort(own, axis=0))
    assert drawn[~layout.observed] == pytest.approx(0) and not np.allclose(drawn, own)
    in_rows = errors.in_rows(np.random.default_rng(0), 2)[0]
    assert layout(in_rows) == pytest.approx(drawn)


def test_the_ridge_gives_the_generalised_inverse():
    z = (
        np.random.default_rng(0).standard_normal((4, 5, 30))
        * np.logspace(-8, 8, 5)[:, None]
    )
    z = np.concatenate([z, z[:, :1] * 3, np.zeros((4, 1, 30))], axis=1)
    matrices = z @ z.transpose(0, 2, 1)
    found = inverse_form(matrices, np.einsum("dii->di", matrices), z.sum(axis=2))
    bases = np.linalg.qr(z[:, :5].transpose(0, 2, 1))[0]
    assert found == pytest.approx(np.square(bases.sum(axis=1)).sum(axis=1))
