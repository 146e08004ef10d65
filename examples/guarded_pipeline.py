"""A pipeline that refuses to train when the groups share shocks that it ignores."""

from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sktests import CrossSectionalCorrelationTest, FixedEffects, SpecTestSuite
from sktests.datasets import load_wage_panel

men = load_wage_panel().frame
tests = [CrossSectionalCorrelationTest()]
labels = {"guard__groups": men["nr"], "guard__time": men["year"]}


def pipeline(numbers):
    columns = make_column_transformer(
        (StandardScaler(), numbers), (OneHotEncoder(drop="first"), ["occupation"])
    )
    guard = SpecTestSuite(FixedEffects(), tests, on_reject="raise", keep_data=False)
    return Pipeline([("columns", columns), ("guard", guard), ("model", Ridge())])


# Wages rose for everyone over these years, and this model cannot see it.
try:
    pipeline(["married", "union"]).fit(men, men["lwage"], **labels)
except ValueError as error:
    print(f"Without experience:\n{error}\n")

model = pipeline(["married", "union", "exper", "expersq"]).fit(
    men, men["lwage"], **labels
)
print(f"With experience:\n{model['guard'].test()}")
