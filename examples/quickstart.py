"""Check a wage regression on 545 men observed for eight years."""

from sktests import FixedEffects, PortmanteauTest, SpecTestSuite
from sktests.datasets import load_wage_panel

wages = load_wage_panel()

# Every test that suits these data, in one call.
suite = SpecTestSuite().fit(wages.data, wages.target, wages.groups, time=wages.time)
print(suite.test(), end="\n\n")

# One test, of a model of your choice.
test = PortmanteauTest(FixedEffects(time_effects=True))
test.fit(wages.data, wages.target, wages.groups, time=wages.time)
print(test.test("auto"))
