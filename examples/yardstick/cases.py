"""Every test and option that changes its statistic, and how to make its null true."""

from dataclasses import dataclass, field

from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import sktests as st

WITHIN, GMM = st.FixedEffects(), st.DynamicGMM(instrument_lags=(2, 3))
TWO_WAY = st.FixedEffects(time_effects=True)
SYSTEM = st.DynamicGMM(instrument_lags=(2, 3), system=True, collapse=True)
INDEPENDENT, ANY = ("rows", "scales"), ("signs", "persistent", "rows")

# Its one regressor is age, which period effects leave unidentified.
NO_RAND = ("grunfeld", "wages", "empluk", "nlswork", "births")


@dataclass(frozen=True)
class Family:
    """Tests that share a null. The first ``n_main`` are those that most people run."""

    tests: dict
    recipes: tuple  # of errors
    options: dict = field(default_factory=dict)  # of RealPanel.draw
    n_main: int = 1
    sources: tuple = ()  # if only some will do
    least_groups: int = 0


def curvature(residuals, X):
    widest = X[:, X.std(axis=0).argmax()]
    return residuals * (widest - widest.mean()) ** 2


def sin(**options):
    return st.CrossSectionalCorrelationTest(WITHIN, **options)


def variance(**options):
    return st.HeteroskedasticityTest(**options)


def covariance(**options):
    return st.CovarianceStructureTest(**options)


FAMILIES = {
    "serial": Family(
        {
            "Portmanteau": st.PortmanteauTest(),
            "Wooldridge": st.WooldridgeTest(),
            "Born-Breitung": st.BornBreitungTest(),
            "Arellano-Bond": st.ArellanoBondTest(),
            "Inoue-Solon": st.InoueSolonTest(),
            "Portmanteau, collapsed": st.PortmanteauTest(max_lag=3, collapse=True),
            "Portmanteau, differences": st.PortmanteauTest(moments="differences"),
            "Portmanteau, max_lag": st.PortmanteauTest(max_lag=2),
            "Portmanteau, center": st.PortmanteauTest(center=True),
            "Portmanteau, compat": st.PortmanteauTest(compat="xtserialpm"),
            "Born-Breitung, lm": st.BornBreitungTest(kind="lm"),
            "Born-Breitung, q": st.BornBreitungTest(kind="q", order=2),
            "Arellano-Bond, two orders": st.ArellanoBondTest(order=[2, 3]),
            "Inoue-Solon, max_lag": st.InoueSolonTest(max_lag=1),
        },
        INDEPENDENT,
        n_main=5,
    ),
    "period effects": Family(
        {"Portmanteau, period effects": st.PortmanteauTest(TWO_WAY, max_lag=2)},
        INDEPENDENT,
        n_main=0,
        sources=NO_RAND,
    ),
    "slopes": Family(
        {
            "Constancy, within": st.ParameterConstancyTest(WITHIN),
            "Chow, within": st.ChowTest(WITHIN),
            "Slope homogeneity": st.SlopeHomogeneityTest(),
            "Slope homogeneity, delta": st.SlopeHomogeneityTest(kind="delta"),
            "Slope homogeneity, swamy": st.SlopeHomogeneityTest(kind="swamy"),
        },
        INDEPENDENT,
        n_main=3,
    ),
    "pooled": Family(
        {
            "Constancy": st.ParameterConstancyTest(),
            "Group effects": st.GroupEffectTest(),
            "Chow": st.ChowTest(),
            "Constancy, total": st.ParameterConstancyTest(weighting="total"),
            "Constancy, features": st.ParameterConstancyTest(features=[0]),
            "Group effects, large_n": st.GroupEffectTest(regime="large_n"),
            "Group effects, robust": st.GroupEffectTest(
                regime="large_n", variance="robust"
            ),
        },
        INDEPENDENT,
        {"effects": "none"},
        n_main=2,
    ),
    "logit": Family(
        {
            "Constancy, logit": st.ParameterConstancyTest(LogisticRegression()),
            "Functional form, logit": st.FunctionalFormTest(LogisticRegression()),
            "Hausman, logit": st.HausmanTest(LogisticRegression()),
        },
        ("binary",),
        n_main=0,
    ),
    "logit slope": Family(
        {"Wald, logit": st.WaldTest(LogisticRegression(), hypothesis="x0 = 0")},
        ("binary",),
        {"zero_slopes": 1},
        n_main=0,
    ),
    "between groups": Family(
        {
            "Cross-section": sin(),
            "CD": st.PesaranCDTest(),
            "Moment": st.MomentTest(moments=curvature),
            "Cross-section, joint": sin(regime="joint"),
            "Cross-section, large_t": sin(regime="large_t"),
            "Cross-section, large_n": sin(regime="large_n"),
            "Cross-section, general": sin(regime="large_t", variance="general"),
            "Cross-section, robust": sin(regime="large_t", variance="robust"),
            "Cross-section, less": sin(alternative="less"),
            "Cross-section, two-sided": sin(alternative="two-sided"),
            "Cross-section, subsample": sin(subsample=(10, 3)),
            "CD, weighted": st.PesaranCDTest(kind="weighted_cd", random_state=0),
            "Moment, center": st.MomentTest(moments=curvature, center=True),
        },
        ANY,
        n_main=3,
    ),
    "squares": Family(
        {
            f"CD, {kind}": st.PesaranCDTest(kind=kind)
            for kind in ("bias_corrected_lm", "lm", "scaled_lm")
        },
        INDEPENDENT,
    ),
    "random effects": Family(
        {
            "Hausman": st.HausmanTest(),
            "Hausman, classical": st.HausmanTest(robust=False),
            "Cross-section, pooled": st.CrossSectionalCorrelationTest(),
        },
        ANY,
        {"effects": "shuffled"},
        n_main=2,
    ),
    "one slope": Family(
        {
            "Wald" + f", {kind}" * (kind != "clustered"): st.WaldTest(
                hypothesis="x0 = 0", covariance=kind
            )
            for kind in (
                "clustered",
                "cr2",
                "jackknife",
                "two-way",
                "driscoll-kraay",
                "classical",
            )
        },
        ANY,
        {"zero_slopes": 1},
    ),
    "all slopes": Family(
        {"Wald, all slopes": st.WaldTest()}, ANY, {"zero_slopes": 9}, n_main=0
    ),
    "dynamic": Family(
        {
            "Overidentification": st.OveridentificationTest(GMM),
            "Arellano-Bond, GMM": st.ArellanoBondTest(GMM),
            "Portmanteau, GMM": st.PortmanteauTest(GMM, max_lag=2),
        },
        INDEPENDENT,
        {"lag": 0.4, "effects": "shuffled"},
        sources=NO_RAND,
        least_groups=50,
    ),
    "terms": Family(
        {
            "Functional form": st.FunctionalFormTest(),
            "Strict exogeneity": st.StrictExogeneityTest(),
            "Stability": st.StabilityTest(),
            "Effects F, periods": st.EffectsFTest(WITHIN, effects="periods"),
            "Functional form, fitted": st.FunctionalFormTest(terms="fitted"),
            "Strict exogeneity, chamberlain": st.StrictExogeneityTest(
                kind="chamberlain"
            ),
        },
        ANY,
        n_main=3,
    ),
    "two-way terms": Family(
        {
            "Functional form, period effects": st.FunctionalFormTest(TWO_WAY),
            "Stability, period effects": st.StabilityTest(TWO_WAY),
            "Stability, known": st.StabilityTest(break_at=1982),
        },
        ANY,
        n_main=0,
        sources=("wages", "empluk"),
    ),
    "persistent slopes": Family(
        {"Constancy allowing serial": st.ParameterConstancyTest(allow_serial=True)},
        ("persistent", "scales", "rows"),
        sources=("grunfeld", "wages", "empluk", "nlswork"),
    ),
    "one variance": Family(
        {
            "Heteroskedasticity": variance(),
            "Heteroskedasticity, groups": variance(by="groups"),
            "Heteroskedasticity, periods": variance(by="periods"),
            "Heteroskedasticity, fitted": variance(by="fitted"),
            "Heteroskedasticity, Breusch-Pagan": variance(robust=False),
            "Heteroskedasticity, modified Wald": variance(by="groups", robust=False),
        },
        ("even", "even and persistent"),
        n_main=2,
    ),
    "classical serial": Family(
        {
            "Durbin-Watson": st.DurbinWatsonTest(),
            "Error components": st.ErrorComponentsTest(),
            "Durbin-Watson, lbi": st.DurbinWatsonTest(kind="lbi"),
            "Wooldridge, plm": st.WooldridgeTest(compat="plm"),
            "Wooldridge, pwartest": st.WooldridgeTest(WITHIN, compat="plm"),
        },
        INDEPENDENT,
        {"effects": "shuffled"},
        n_main=2,
    ),
    "no effects": Family(
        {
            "Effects F": st.EffectsFTest(),
            "Effects F, both": st.EffectsFTest(effects="both"),
            "Error components, joint": st.ErrorComponentsTest(kind="joint"),
        },
        INDEPENDENT,
        {"effects": "none"},
    ),
    "autoregression": Family(
        {"Error components, effects": st.ErrorComponentsTest(kind="effects")},
        ("persistent in time", "rows"),
        {"effects": "none"},
    ),
    "random walk": Family(
        {"Wooldridge, differences": st.WooldridgeTest(null="differences")},
        ("walk",),
        n_main=0,
    ),
    "instruments": Family(
        {"Endogeneity": st.EndogeneityTest(st.InstrumentalVariables([0]))},
        ANY,
        {"instruments": True},
    ),
    "system": Family(
        {
            "Overidentification, system": st.OveridentificationTest(SYSTEM),
            "Overidentification, levels": st.OveridentificationTest(
                SYSTEM, subset="levels"
            ),
            "Overidentification, orthogonal": st.OveridentificationTest(
                clone(GMM).set_params(transformation="orthogonal")
            ),
        },
        INDEPENDENT,
        {"lag": 0.4, "effects": "none"},
        n_main=0,
        sources=NO_RAND,
        least_groups=50,
    ),
    "covariances": Family(
        {
            "Covariance, within": covariance(estimator=WITHIN),
        },
        ("steady",),
        n_main=0,
        least_groups=50,
    ),
    "three-stage": Family(
        {
            "Covariance": covariance(),
            "Covariance, ma": covariance(structure="ma"),
            "Covariance, ar": covariance(structure="ar"),
            "Covariance, ar, wald": covariance(structure="ar", statistic="wald"),
            "Covariance, homoskedastic": covariance(variance="homoskedastic"),
            "Covariance, normal": covariance(variance="normal"),
            "Covariance, center": covariance(center=True),
        },
        ("steady",),
        {"lag": 0.4, "effects": "shuffled"},
        sources=("wages",),
        least_groups=50,
    ),
    "first period": Family(
        {
            "Initial condition": st.InitialConditionTest(),
            "Initial condition, center": st.InitialConditionTest(center=True),
        },
        INDEPENDENT,
        {"lag": 0.4, "effects": "none"},
        sources=("wages", "births"),
        least_groups=50,
    ),
}
