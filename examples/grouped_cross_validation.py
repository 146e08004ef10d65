"""Does my boosted model need grouped cross-validation, or features of each person?"""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from sktests import LeakageTest
from sktests.datasets import load_rand_hie

rand = load_rand_hie()
X, y = rand.frame[[*rand.data, "income", "mhi", "educdec"]], np.log1p(rand.target)
model = HistGradientBoostingRegressor(
    early_stopping=False, max_iter=50, learning_rate=0.3
)

test = LeakageTest(model, cv=3, random_state=0).fit(X, y, rand.groups, rand.time)
result = test.test()
print(result, result.details["scores"], sep="\n\n", end="\n\n")

scores = result.details["scores"].loc["honest" if result.reject() else "shuffled"]
print(f"Decision: validate with {scores['splitter']}; expect R² {scores['score']:.2f}.")
if (gain := result.details["history"].loc["gain"])["low"] > 0.02:
    print(f"For known people, add their earlier visits: R² + {gain['estimate']:.2f}.")
