"""What the plots show, and that no label or degenerate number garbles them."""

from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import stats

import sktests as st
from sktests import power
from sktests._inference.display import ALARM, CALM
from sktests._inference.laws import EmpiricalLaw, Law
from sktests._plotting import plot_detail, plot_intervals, plot_suite
from tests.cases import arrays, result

X, Y, GROUPS, TIME = DATA = arrays(60, 4)
NOISE = np.random.default_rng(0).standard_normal(199)
NOT_A_FORMULA = "$\\bad{$"


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def shown(texts):
    return [text.get_text().replace("\\$", "$").strip() for text in texts]


def detail(name, table):
    return drawn(plot_detail, {name: pd.DataFrame(table)}, name)


@cache
def portmanteau():
    return result(st.PortmanteauTest(), *DATA)


def test_the_heat_map_shows_correlations_on_a_fixed_scale():
    table = portmanteau().details["residual_covariance"]
    before = table.to_numpy(copy=True)
    ax = drawn(portmanteau().plot, detail="residual_covariance")
    (image,) = ax.images
    assert image.get_clim() == (-1, 1)
    assert image.get_array()[0, 1] == pytest.approx(
        before[0, 1] / np.sqrt(before[0, 0] * before[1, 1])
    )
    assert "correlation" in ax.get_title()
    assert image.colorbar.ax.get_ylabel() == "correlation"
    np.testing.assert_array_equal(table, before)


@pytest.mark.parametrize("variance", [0.0, 1e-33, np.nan])
def test_undefined_correlations_do_not_look_like_zero(variance):
    table = [[4, 3, np.nan, 0], [3, 1, 0, 0], [np.nan, 0, 1, 0], [0, 0, 0, variance]]
    (image,) = detail("residual_covariance", table).images
    cells = image.get_array()
    assert np.argwhere(~np.triu(cells.mask) & ~np.tri(4, dtype=bool)).tolist() == [
        [0, 1],
        [1, 2],
    ]
    assert image.colorbar.extend == "both"  # 3 / sqrt(4) is off the scale
    assert image.cmap.get_bad().tolist() == [0.6, 0.6, 0.6, 1]


def test_pairs():
    found = result(st.PesaranCDTest(), *DATA)
    ax = drawn(found.plot, detail="pairs")
    assert ax.patches[0].get_width() == found.details["pairs"].iloc[0, 0]
    assert ax.get_xlim() == (-1, 1)
    assert "1,770 pairs" in ax.get_title()


@pytest.mark.parametrize(
    ("labels", "first", "second"),
    [
        ([NOT_A_FORMULA, "$2"], NOT_A_FORMULA, "$2"),
        (pd.date_range("2020", periods=2, tz="UTC"), "2020-01-01", "2020-01-02"),
        (pd.period_range("2020", periods=2, freq="Q"), "2020Q1", "2020Q2"),
        ([(np.int64(1), "a"), (np.int64(2), "b")], "(1, a)", "(2, b)"),
        (["a\tb", "c\nd"], "a b", "c d"),
    ],
)
def test_period_labels(labels, first, second):
    a, b = labels
    ax = detail("moments", {"first": [a], "second": [b], "z": [1.0]})
    assert shown(ax.get_yticklabels()) == [f"{first} with {second}"]
    ax = detail(
        "moments", {"period": [b], "change_from": [a], "change_to": [b], "z": 1}
    )
    assert shown(ax.get_yticklabels()) == [f"{second} with {first} to {second}"]
    ax = detail("residual_covariance", pd.DataFrame(np.eye(2), labels, labels))
    assert shown(ax.get_xticklabels()) == shown(ax.get_yticklabels()) == [first, second]


def test_long_labels_are_cut_and_still_differ():
    names = [f"{'a' * 99}{j}{'z' * 99}" for j in range(2)]
    ax = detail("groups", pd.DataFrame({"share": [0.6, 0.4]}, names))
    first, second = shown(ax.get_yticklabels())
    assert first != second
    assert len(first) < 50


def test_a_test_name_is_not_a_formula():
    ax = drawn(replace(portmanteau(), name=NOT_A_FORMULA).plot)
    assert shown([ax.title]) == [NOT_A_FORMULA]


def test_labels_stay_plain_in_any_style_and_the_style_is_left_alone():
    table = pd.DataFrame({"z": [1.0]}, ["a_b%$"])
    with matplotlib.rc_context({"text.usetex": True, "text.parse_math": False}):
        before = matplotlib.rcParams.copy()
        bars = plot_detail({"moments": table}, "moments", Figure().subplots())
        null = portmanteau().plot(Figure().subplots())
        assert matplotlib.rcParams.copy() == before
    for text in (*bars.get_yticklabels(), null.title, *null.get_legend().get_texts()):
        assert text.get_parse_math()
        assert not text.get_usetex()


def test_scores_that_are_not_finite():
    ax = detail("moments", {"z": [np.inf, -np.inf, np.nan, 1.0]})
    up, down, missing, plain = (bar.get_width() for bar in ax.patches)
    assert ax.get_xlim()[0] < down < -2 < missing == 0 < plain < up < ax.get_xlim()[1]
    assert shown(ax.texts) == ["inf, off the scale", "-inf, off the scale", "undefined"]


def test_small_scores_look_small_and_a_cut_table_says_so():
    ax = detail("moments", {"z": np.linspace(0, 0.1, 50)})
    assert ax.get_xlim() == (-3, 3)
    assert ax.get_title() == "Moments: the 30 largest of 50"
    assert shown(ax.get_yticklabels()) == [str(j) for j in range(20, 50)]


def test_a_one_sided_statistic_alarms_on_one_side():
    ax = detail("parameters", {"statistic": [-3.0, 3.0]})
    assert [to_hex(bar.get_facecolor()) for bar in ax.patches] == [CALM, ALARM]


def test_a_slope_is_shown_with_its_null():
    ax = detail("slope", {"estimate": [-0.2], "null": [-0.5]})
    assert shown(ax.texts) == ["-0.2 (null: -0.5)"]
    assert ax.get_xlim()[0] < -0.5


def test_empty_tables():
    assert shown(detail("moments", {"z": []}).texts) == ["no rows"]
    assert shown(drawn(plot_suite, pd.DataFrame(), 0.05).texts) == ["no rows"]
    with pytest.raises(ValueError, match="has no details"):
        plot_detail({}, "moments", None)


@pytest.mark.parametrize(("level", "spread"), [(0, 0), (3, 1e-15), (1e20, 0)])
def test_constant_null_draws(level, spread):
    draws = level + spread * NOISE
    law = EmpiricalLaw(draws, "greater")
    found = replace(portmanteau(), statistic=level, null_distribution=draws, _law=law)
    ax = drawn(found.plot)
    assert f"constant at {level:.4g}" in shown(ax.get_legend().get_texts())[0]
    assert ax.get_xlim()[0] < 0.95 * level <= 1.05 * level < ax.get_xlim()[1]


def test_a_constant_null_law():
    law = Law(stats.norm(3, 1e-16), "narrow")
    ax = drawn(replace(portmanteau(), statistic=5.0, _law=law).plot)
    assert ax.get_xlim()[0] < 3 < 5 < ax.get_xlim()[1]


def intervals(centres, spreads):
    draws = np.add(centres, np.outer(NOISE, spreads))
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    table = pd.DataFrame({"estimate": centres, "low": low, "high": high})
    return drawn(plot_intervals, table, draws), table


def test_like_coefficients_share_an_axis():
    ax, table = intervals([1.0, 2.0], [0.1, 0.2])
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, table[["low", "high"]])


def test_unlike_coefficients_each_get_a_scale():
    ax, _ = intervals([1e6, 1e-6, 5.0], [1e4, 1e-6, 1e-15])
    assert "own scale" in ax.get_xlabel()
    widths = [np.ptp(patch.get_data().edges) for patch in ax.patches]
    assert len(widths) == 2
    assert min(widths) > 0.5 * np.ptp(ax.get_xlim())
    assert [text.split()[0] for text in shown(ax.texts)] == ["1e+06", "1e-06", "5", "0"]


@pytest.mark.parametrize("spread", [0, 1e-15])
def test_a_constant_bootstrap_statistic_is_a_dot(spread):
    ax, _ = intervals([3.0], [spread])
    assert not ax.patches
    assert ax.get_xlim() == pytest.approx((2.7, 3.3))


def curve(values, names=("test",)):
    tests = dict.fromkeys(names, st.WooldridgeTest())
    return power.power_curve(tests, lambda value, rng: DATA, values, n_runs=1)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([(1, 2), (3, 4)], ["(1, 2)", "(3, 4)"]),
        ([[1], [2, 3]], ["[1]", "[2, 3]"]),
        ([{"ar": 0.1 + 0.2}, {"ma": 1}], ["ar=0.3", "ma=1"]),
        (list(np.eye(2)), ["[1, 0]", "[0, 1]"]),
        (["b", NOT_A_FORMULA], ["b", NOT_A_FORMULA]),
        ([None, 0.5], ["None", "0.5"]),
        ([3, np.inf], ["3", "inf"]),
        ([True, 1, "1", arrays], ["True", "1", "1", "arrays"]),
    ],
)
def test_power_over_any_values(values, labels):
    table = curve(iter(values), names=["a", "b"])
    np.testing.assert_equal(list(table["value"]), [v for v in values for _ in "ab"])
    ax = drawn(power.plot_power_curve, table)
    assert shown(ax.get_xticklabels()) == labels
    for points, *_ in ax.containers:
        assert np.round(points.get_xdata().tolist()).tolist() == [*range(len(values))]
        assert points.get_linestyle() == "None"


def test_power_over_numbers_and_under_any_names():
    table = curve([0.5, 0, 0.2], names=["_hidden", NOT_A_FORMULA, ("ar", 1), None])
    assert table["value"].dtype == float
    ax = drawn(power.plot_power_curve, table)
    assert list(ax.containers[0][0].get_xdata()) == [0, 0.2, 0.5]
    names = ["_hidden", NOT_A_FORMULA, "(ar, 1)", "None"]
    assert shown(ax.get_legend().get_texts()) == names
    with pytest.raises(ValueError, match="values is empty"):
        curve([])
