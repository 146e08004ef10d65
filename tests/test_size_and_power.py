"""Every test, by every method, rejects rarely under its null and often away from it.

There are enough runs to catch a size of 13% nineteen times in twenty. examples/ has the
long ones.
"""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import sktests as st
from examples.yardstick import tidy
from examples.yardstick.cases import FAMILIES
from examples.yardstick.real import real_panel
from sktests import power
from sktests._inference.auto import Auto
from sktests.datasets import make_panel
from tests.cases import variance_moves_with_x

POOLED, DYNAMIC, SERIAL = {"effect_scale": 0}, {"lag_coef": 0.4}, {"ar": -0.5}
ROWS, GROUPS, ALL = ["rows", "groups"], ["groups"], ["both", "groups", "periods"]


def skewness(residuals, X):
    return residuals**3


CASES = [
    (st.PortmanteauTest(), {"heteroskedasticity": 1}, SERIAL, ROWS),
    (st.PortmanteauTest(st.DynamicGMM()), DYNAMIC, SERIAL, GROUPS),
    (st.ArellanoBondTest(), {}, SERIAL, ROWS),
    (st.WooldridgeTest(), {}, SERIAL, ROWS),
    (st.InoueSolonTest(), {}, SERIAL, ROWS),
    (st.BornBreitungTest(), {}, SERIAL, ROWS),
    (st.ParameterConstancyTest(), POOLED, {"slope_scale": 0.7}, ROWS),
    (st.ParameterConstancyTest(st.FixedEffects()), {}, {"slope_scale": 0.7}, ROWS),
    (st.CovarianceStructureTest(), DYNAMIC, SERIAL, ROWS),
    (st.InitialConditionTest(), DYNAMIC | POOLED, {"effect_scale": 1}, GROUPS),
    (st.OveridentificationTest(), DYNAMIC, {"ar": -0.7}, GROUPS),
    (st.CrossSectionalCorrelationTest(), POOLED, {"period_scale": 1}, ALL),
    (st.GroupEffectTest(), POOLED, {"effect_scale": 1}, ["both", *ROWS]),
    (st.PesaranCDTest(), {}, {"period_scale": 1}, ALL),
    (st.ChowTest(), POOLED, {"slope_scale": 0.7}, ["rows"]),
    (st.SlopeHomogeneityTest(), {}, {"slope_scale": 0.7}, ["rows"]),
    (st.HausmanTest(), {}, {"effect_loading": 0.3}, GROUPS),
    (st.HausmanTest(robust=False), {}, {"effect_loading": 0.3}, GROUPS),
    (
        st.WaldTest(st.RandomEffects(), hypothesis="x0 = 1"),
        {},
        {"effect_loading": 1},
        GROUPS,
    ),
    (
        st.ParameterConstancyTest(allow_serial=True),
        SERIAL,
        {"slope_scale": 0.9},
        ["rows"],
    ),
    (st.DurbinWatsonTest(), {}, {"ar": 0.5}, ["rows"]),
    (st.EffectsFTest(), POOLED, {"effect_scale": 1}, ["rows"]),
    (st.MomentTest(moments=skewness), {}, {"distribution": "skewed"}, GROUPS),
    (st.MomentTest(moments=variance_moves_with_x), {}, None, GROUPS),
]


N_RUNS = 300


def band(alpha):
    """The rates that a correct test leaves once in a thousand times."""
    return np.array(stats.binom.interval(0.999, N_RUNS, alpha)) / N_RUNS


def holds_its_size(test, generator, method):
    table = power.simulate_rejections(
        test, generator, method=method, n_runs=N_RUNS, alpha=[0.05, 0.5], random_state=0
    )
    low, high = np.transpose([band(alpha) for alpha in table["alpha"]])
    return table["rate"].between(low, high).all()


def test_the_bands_catch_a_wrong_size():
    assert stats.binom.cdf(N_RUNS * band(0.05)[1], N_RUNS, 0.13) < 0.05
    assert not holds_its_size(
        st.ChowTest(st.FixedEffects()), real("rows"), "asymptotic"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("test", "null", "alternative", "schemes"), CASES)
def test_size_and_power(test, null, alternative, schemes):
    def generator(rng, **more):
        return make_panel(150, 5, random_state=rng, **null | more)

    methods = ["asymptotic", *(st.Bootstrap(over, 19) for over in schemes)]
    assert holds_its_size(test, generator, methods)
    if alternative:
        table = power.simulate_rejections(
            test,
            partial(generator, **alternative),
            method=[
                Auto(39, 39),
                "asymptotic",
                *(st.Bootstrap(s, 39) for s in schemes),
            ],
            n_runs=10,
            random_state=0,
        )
        assert (table["rate"] >= 0.8).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        *((name, (300, 7)) for name in tidy.PERSISTENT if "," not in name),
        ("Heteroskedasticity, groups", (40, 25)),
        "Error components",
        "Error components, effects",
        "Wooldridge, differences",
        "Endogeneity",
        "Hausman, logit",
        "Overidentification, levels",
    ],
    ids=str,
)
def test_size_and_power_of_auto_in_a_tidy_study(study):
    study = tidy.STUDIES[study]
    null = partial(tidy.panel, shape=study.shape, errors="normal", **study.null)
    assert holds_its_size(study.tests, null, Auto(19, 19))
    table = power.simulate_rejections(
        study.tests,
        partial(null, **study.alternative),
        method=Auto(99, 99),
        n_runs=20,
        random_state=0,
    )
    assert 20 * table["rate"].item() >= stats.binom.ppf(0.001, 20, 0.8)


def test_auto_allows_for_a_variance_that_moves_with_x_unseen():
    generator = partial(tidy.panel, shape=(30, 10), errors="heteroskedastic")
    assert holds_its_size(st.ChowTest(st.FixedEffects()), generator, Auto(19, 19))


def real(recipe, **options):
    """True nulls from 50 men's wages, in levels."""
    return partial(real_panel("wages", 50, "levels").draw, recipe=recipe, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tests", "generator"),
    [
        (["Wooldridge", "Chow, within", "Slope homogeneity"], real("rows")),
        (["Portmanteau", "Constancy, within", "CD, bias_corrected_lm"], real("scales")),
        (["Cross-section", "CD"], real("persistent")),
        (["Hausman", "Wald"], real("signs", effects="shuffled", zero_slopes=1)),
    ],
)
def test_auto_holds_its_size_on_a_real_design(tests, generator):
    known = {
        name: test for each in FAMILIES.values() for name, test in each.tests.items()
    }
    assert holds_its_size(
        {name: known[name] for name in tests}, generator, Auto(19, 19)
    )


@pytest.mark.parametrize("effect", [0, 1, 2.5])
def test_the_papers_non_centrality_for_three_waves(effect):
    found = power.portmanteau_noncentrality(
        2 * toeplitz([1, 0.1, 0]), effect_variance=effect
    )
    assert found == pytest.approx(2 / 3 * 0.1**2 / (1 + effect / 2))


@pytest.mark.parametrize(("effect", "expected"), [(0, 3 / 2), (1, 7 / 6)])
def test_the_non_centrality_for_four_waves(effect, expected):
    found = power.portmanteau_noncentrality(
        toeplitz([1, 0.1, 0, 0]), effect_variance=effect
    )
    assert found == pytest.approx(expected * 0.1**2)


def test_required_groups_is_the_least_that_reaches_the_power():
    covariance = toeplitz(0.2 ** np.arange(5))
    n = power.required_groups(covariance, 0.9)
    assert (
        power.portmanteau_power(covariance, n - 1)
        < 0.9
        <= power.portmanteau_power(covariance, n)
    )
    with pytest.raises(ValueError, match="which is the null"):
        power.required_groups(np.eye(4) + 1)


def test_the_simulator_does_not_depend_on_workers_and_reports_failures():
    def generator(rng):
        return make_panel(60, rng.choice([2, 4, 4]), random_state=rng)

    tables = []
    for n_jobs in None, 2:
        with pytest.warns(UserWarning, match=r"failed in \d+ of 60 runs.*3 periods"):
            options = {"n_runs": 60, "alpha": 0.5, "random_state": 1, "n_jobs": n_jobs}
            tables.append(
                power.simulate_rejections(st.PortmanteauTest(), generator, **options)
            )
    assert tables[0].equals(tables[1]) and tables[0]["n_runs"].item() < 60


def test_the_generator_has_the_stated_moments():
    frame = make_panel(
        20_000, 3, 1, ar=0.5, ma=0.2, effect_scale=2, random_state=0
    ).frame
    errors = (frame.y - frame.x0).to_numpy().reshape(-1, 3)
    first = (1 + 0.5 * 0.2) * 0.7 / 0.75  # of an ARMA(1, 1)
    expected = 4 + toeplitz([(1 + 0.2 + 0.04) / 0.75, first, first / 2])
    assert np.cov(errors.T) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("kind", ["trend", "period dummies", "rare dummy"])
def test_hausman_leaves_out_what_a_few_groups_identify(kind):
    def generator(rng):
        frame = make_panel(200, 6, random_state=rng).frame.drop([0, 7, 14])
        time, is_rare = (
            frame.time.to_numpy()[:, None],
            frame.group.to_numpy()[:, None] == 9,
        )
        more = {"trend": time, "period dummies": time == np.arange(2, 7)}
        X = np.hstack([frame[["x0", "x1"]], more.get(kind, is_rare & (time > 3))])
        return X, frame.y, frame.group

    rate = power.simulate_rejections(
        st.HausmanTest(), generator, n_runs=60, random_state=0
    )
    assert 60 * rate["rate"].item() <= stats.binom.ppf(0.999, 60, 0.05)
    result = st.HausmanTest().fit(*generator(0)).test()
    assert result.df == 2 and "only a few groups" in result.notes[0]
