"""Does my boosted model need grouped cross-validation?

If a person's out-of-fold errors share a level, then rows of one person tell about each
other, and a split that separates them flatters the model.
"""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

from sktests import CrossFitted, ParameterConstancyTest
from sktests.datasets import load_rand_hie

rand = load_rand_hie()
X, y = rand.frame[[*rand.data, "income", "mhi", "educdec"]], np.log1p(rand.target)
model = HistGradientBoostingRegressor(early_stopping=False, learning_rate=0.2)

test = ParameterConstancyTest(CrossFitted(model, cv=3), features=["intercept"])
print(test.fit(X, y, rand.groups).test(), end="\n\n")

by_row = cross_val_score(model, X, y, cv=KFold(3, shuffle=True, random_state=0))
by_person = cross_val_score(model, X, y, groups=rand.groups, cv=GroupKFold(3))
print(f"R squared with rows split at random: {by_row.mean():.3f}")
print(f"R squared with people kept together: {by_person.mean():.3f}")
