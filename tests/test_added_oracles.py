"""The tests of shape, variance and effects, against slow second implementations."""

import numpy as np
import pytest
from pytest import approx
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import sktests as st
from tests.cases import arrays, result, rows
from tests.oracles import added_terms, error_structure

parametrize = pytest.mark.parametrize
RNG = np.random.default_rng(0)
DATA = arrays(90, 6, missing=0.12, ar=0.4, effect_loading=0.3, heteroskedasticity=0.5)
DATA = X, Y, GROUPS, TIME = rows(DATA, RNG.permutation(len(DATA[1])))
WEIGHTS, CLUSTERS = RNG.lognormal(0, 0.5, len(Y)), GROUPS // 2
LINEAR = {
    "none": st.PooledLeastSquares(),
    "groups": st.FixedEffects(),
    "both": st.FixedEffects(time_effects=True),
}
CURVED = {
    "logit": (LogisticRegression(), 1.0 * (Y > 0)),
    "probit": (st.Probit(), 1.0 * (Y > 0)),
    "poisson": (PoissonRegressor(), np.floor(np.exp(Y / 3))),
}
each_model = parametrize("model", [*LINEAR, *CURVED])


@pytest.fixture(params=[False, True], ids=["plain", "weights and clusters"])
def extras(request):
    """The further arguments of fit, and the oracles' names for them."""
    if not request.param:
        return {}, {}
    shared = {"clusters": CLUSTERS}
    return shared | {"sample_weight": WEIGHTS}, shared | {"weights": WEIGHTS}


def setting(model):
    if model in LINEAR:
        return LINEAR[model], DATA, {"effects": model}
    return CURVED[model][0], (X, CURVED[model][1], GROUPS, TIME), {"family": model}


def agree(found, expected):
    df = expected[1] if len(expected) == 2 else tuple(expected[1:])
    assert (found.statistic, found.df) == (approx(expected[0]), df)


@each_model
@parametrize("terms", ["columns", "fitted"])
def test_functional_form(model, terms, extras):
    estimator, data, options = setting(model)
    agree(
        result(st.FunctionalFormTest(estimator, terms=terms), *data, **extras[0]),
        added_terms.functional_form(*data, **options, terms=terms, **extras[1]),
    )


@each_model
def test_leads(model, extras):
    estimator, data, options = setting(model)
    agree(
        result(st.StrictExogeneityTest(estimator), *data, **extras[0]),
        added_terms.leads(*data, **options, **extras[1]),
    )


def test_chamberlain():
    data = arrays(150, 4, ar=0.4)
    *expected, slopes = added_terms.chamberlain(*data)
    found = result(st.StrictExogeneityTest(kind="chamberlain"), *data)
    agree(found, expected)
    assert found.details["slopes"]["estimate"].to_numpy() == approx(slopes)


@each_model
def test_stability(model, extras):
    estimator, data, options = setting(model)
    path = added_terms.stability_path(*data, **options, **extras[1])
    agree(result(st.StabilityTest(estimator, break_at=4), *data, **extras[0]), path[4])
    found = result(st.StabilityTest(estimator), *data, **extras[0])
    drawn = found.details["path"]["statistic"]
    assert len(drawn) > 3 and found.statistic == drawn.max()
    assert drawn.to_list() == approx([path[date][0] for date in drawn.index])


@parametrize("model", CURVED)
def test_hausman_by_group_means(model, extras):
    estimator, data, options = setting(model)
    agree(
        result(st.HausmanTest(estimator), *data, **extras[0]),
        added_terms.hausman_by_means(*data, **options, **extras[1]),
    )


@parametrize("effects", ["none", "groups", "periods", "both"])
def test_instruments(effects, extras):
    rng = np.random.default_rng(1)
    Z = rng.normal(size=(len(Y), 4))
    endogenous = Z @ rng.normal(size=(4, 2)) + Y[:, None] / 4 + rng.normal(size=X.shape)
    expected = added_terms.instruments(
        X, endogenous, Z, *DATA[1:], effects, drop=[2], **extras[1]
    )
    model = st.InstrumentalVariables(
        [0, 1],
        effects="within" if effects in ("groups", "both") else None,
        time_effects=effects in ("periods", "both"),
    )
    data = np.hstack([endogenous, X]), *DATA[1:], Z
    test = st.EndogeneityTest(model).fit(*data, **extras[0])
    fitted, forms = test.estimator_, test.test().details["forms"]["statistic"]
    stage = fitted.first_stage_
    agree(test.test(), expected["control_function"])
    for found, wanted in [
        (fitted.coef_, expected["slopes"]),
        (np.sqrt(np.diag(fitted.covariance_)), expected["errors"]),
        (stage["partial_r2"], expected["partial_r2"]),
        (stage["wald"], expected["first_stage_wald"]),
        (stage["kleibergen_paap_lm"], expected["rk_lm"][0]),
        (stage["kleibergen_paap_f"], expected["rk_wald_f"]),
        (stage["cragg_donald_f"], expected["cragg_donald_f"]),
        (forms, [expected["durbin"][0], expected["wu_hausman"][0]]),
    ]:
        assert np.asarray(found) == approx(wanted)
    for subset, name in (None, "hansen"), ("z2", "difference_in_hansen"):
        test = st.OveridentificationTest(model, subset=subset)
        agree(result(test, *data, **extras[0]), expected[name])


@parametrize("weights", [None, WEIGHTS])
def test_mean_group(weights):
    expected = added_terms.mean_group(*DATA, weights=weights)
    model = st.MeanGroup().fit(*DATA, sample_weight=weights)
    assert model.coef_ == approx(expected["slopes"])
    if weights is None:
        assert model.summary()["std_error"].to_numpy() == approx(expected["errors"])
    kept = ~np.isnan(expected["residuals"])
    data = rows(DATA, kept)
    own = None if weights is None else weights[kept]
    found = result(st.PesaranCDTest(st.MeanGroup()), *data, sample_weight=own)
    known = result(st.PesaranCDTest(), None, expected["residuals"][kept], *data[2:])
    assert found.statistic == approx(known.statistic)


@parametrize("kind", ["serial", "effects", "joint"])
def test_error_components(kind):
    found = result(st.ErrorComponentsTest(kind=kind), *DATA)
    assert found.statistic == approx(error_structure.error_components(*DATA)[kind])


@parametrize("kind", ["bnf", "lbi"])
def test_durbin_watson(kind):
    data = arrays(40, 6, missing=0.2)
    found = result(st.DurbinWatsonTest(kind=kind), *data)
    assert tuple(found) == approx(error_structure.durbin_watson(*data, kind))


@parametrize(
    ("tested", "given"),
    [("groups", "none"), ("periods", "none"), ("both", "none"), ("periods", "groups")],
)
@parametrize("weights", [None, WEIGHTS])
def test_effects(tested, given, weights):
    test = st.EffectsFTest(LINEAR[given], effects=tested)
    agree(
        result(test, *DATA, sample_weight=weights),
        error_structure.effects_f(*DATA, tested, given, weights),
    )


@parametrize("null", ["levels", "differences"])
@parametrize("compat", [None, "plm"])
def test_wooldridge(null, compat):
    found = result(st.WooldridgeTest(null=null, compat=compat), *DATA)
    agree(found, error_structure.wooldridge(*DATA, null, compat))


def test_wooldridge_within():
    found = result(st.WooldridgeTest(st.FixedEffects(), compat="plm"), *DATA)
    agree(found, error_structure.wooldridge_within(*DATA))


@parametrize("effects", LINEAR)
@parametrize("by", ["features", "fitted", "periods"])
def test_heteroskedasticity(effects, by):
    test = st.HeteroskedasticityTest(LINEAR[effects], by=by)
    weights = WEIGHTS if effects == "none" else None
    agree(
        result(test, *DATA, clusters=CLUSTERS, sample_weight=weights),
        error_structure.heteroskedasticity(*DATA, effects, by, weights, CLUSTERS),
    )
    forms = result(test.set_params(robust=False), *DATA).details["forms"]
    expected = error_structure.breusch_pagan(*DATA, effects, by)
    assert forms["statistic"].to_list()[:2] == approx(expected)


def test_heteroskedasticity_by_groups():
    for robust, oracle in [
        (True, error_structure.heteroskedasticity_by_groups),
        (False, error_structure.modified_wald),
    ]:
        test = st.HeteroskedasticityTest(by="groups", robust=robust)
        agree(result(test, X, Y, GROUPS), oracle(*DATA))


@parametrize("clusters", [None, CLUSTERS])
def test_constancy_allowing_serial(clusters):
    found = result(
        st.ParameterConstancyTest(allow_serial=True), *DATA, clusters=clusters
    )
    expected = error_structure.constancy_allowing_serial(*DATA, clusters)
    assert found.statistic == approx(expected)
