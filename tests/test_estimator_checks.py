"""scikit-learn's own checks, with no expected failures."""

import pytest
import sklearn
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

import sktests as st
from tests.cases import ESTIMATORS, variance_moves_with_x

TESTS = [
    getattr(st, name)()
    for name in st.__all__
    if name.endswith("Test") and name != "MomentTest"
]
OTHERS = [
    st.MomentTest(moments=variance_moves_with_x),
    st.SpecTestSuite(),
    st.Probit(),
    st.PooledLeastSquares(),
    st.CrossFitted(LinearRegression()),
    st.CrossFitted(LogisticRegression()),
]


# The checks pass no groups, and their data are often collinear or separable.
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:sklearn")
@parametrize_with_checks(TESTS + ESTIMATORS + OTHERS)
def test_check(estimator, check):
    is_binary = isinstance(estimator, st.Probit) and "weight_equivalence" in repr(check)
    if is_binary and sklearn.__version__.startswith("1.6."):
        pytest.skip("In 1.6 this check gives its two binary fits different classes.")
    check(estimator)
