"""Choose the best-predicting wage model among those that miss little of the shape.

No model of real wages is exactly right, so the test has a tolerance: missing squares and
products may explain at most a thousandth of the error variance.
"""

import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sktests import FunctionalFormTest, best_passing, spec_scorer
from sktests.datasets import load_wage_panel

men = load_wage_panel().frame.set_index(["nr", "year"])
X, y = men[["exper", "educ", "married", "union"]], men["lwage"]
shape = spec_scorer(FunctionalFormTest(terms="fitted"), groups="nr", tolerance=0.001)

search = GridSearchCV(
    make_pipeline(StandardScaler(), PolynomialFeatures(include_bias=False), Ridge()),
    {"polynomialfeatures__degree": [1, 2, 3], "ridge__alpha": [1, 10_000]},
    scoring={"r2": "r2", "shape": shape},
    refit=best_passing("r2", "shape", otherwise="warn"),
    cv=GroupKFold(3),
)
search.fit(X, y, groups=men.index.get_level_values("nr"))

results = pd.DataFrame(search.cv_results_)
table = pd.DataFrame(results["params"].tolist()).assign(
    r2=results["mean_test_r2"],
    median_pvalue=results.filter(regex=r"split\d_test_shape").median(axis=1),
)
print(table.round(3).to_string(index=False))
print("Decision: use", search.best_params_)
