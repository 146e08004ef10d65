"""A cluster-robust test of functional form: does the square of experience matter?"""

from sktests import MomentTest
from sktests.datasets import load_wage_panel


def curvature(residuals, X):
    return {"exper squared": residuals * X["exper"] ** 2}


men = load_wage_panel().frame
test = MomentTest(moments=curvature)
print(test.fit(men[["exper", "married", "union"]], men["lwage"], men["nr"]).test())
