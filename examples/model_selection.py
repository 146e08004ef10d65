"""Choose the best-predicting wage model among those that get the career curve right."""

import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sktests import MomentTest, best_passing, spec_scorer
from sktests.datasets import load_wage_panel

men = load_wage_panel().frame.set_index(["nr", "year"])
X, y = men[["exper", "educ", "married", "union"]], men["lwage"]


def career_curve(residuals, X):
    """Are a man's errors related to his experience, or to its square?"""
    shape = X[["exper"]].assign(squared=X["exper"] ** 2)
    return (shape - shape.groupby("nr").transform("mean")).mul(residuals, axis=0)


search = GridSearchCV(
    make_pipeline(StandardScaler(), PolynomialFeatures(include_bias=False), Ridge()),
    {"polynomialfeatures__degree": [1, 2, 3], "ridge__alpha": [1, 10_000]},
    scoring={
        "r2": "r2",
        "spec": spec_scorer(MomentTest(moments=career_curve), groups="nr"),
    },
    refit=best_passing("r2", "spec", otherwise="warn"),
    cv=GroupKFold(3),
)
search.fit(X, y, groups=men.index.get_level_values("nr"))

results = pd.DataFrame(search.cv_results_)
table = pd.DataFrame(results["params"].tolist()).assign(
    r2=results["mean_test_r2"],
    median_pvalue=results.filter(regex=r"split\d_test_spec").median(axis=1),
)
print(table.round(3).to_string(index=False))
chosen = table.loc[search.best_index_]
print(
    f"Decision: use {search.best_params_}. Of the models whose errors show no career "
    f"curve, it predicts new men best (R² {chosen['r2']:.3f})."
)
