"""Sin (2010): the critical values of Tables 3.1 to 3.3 and the sizes of Table 4.1.

    python examples/replication/sin.py [--quick]

The paper does not define its designs. Table 4.1 is run on independent normal errors
with no regressors; Tables 4.2 to 4.4 are not attempted.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sktests import CrossSectionalCorrelationTest

# The tables run over a, which a fitted test works out from the regressors.
from sktests._inference.fixed_length import FixedLength
from sktests._inference.laws import Law

QUICK = "--quick" in sys.argv
N_RUNS, PRINTED_RUNS = 3 if QUICK else 10_000, 20_000
PRINTED = Path(__file__).parent / "printed"


def critical_values():
    printed = pd.read_csv(PRINTED / "sin_critical_values.csv", index_col=[0, 1]).stack()
    printed = printed.drop([key for key in printed.index if key[1:] == (1, "1.0")])
    ours = [
        Law(FixedLength(length, float(a)), "", alternative).critical_value(0.05)
        for alternative, length, a in printed.index
    ]
    return pd.DataFrame({"ours": ours, "printed": printed})


def sizes(n_groups, n_periods, printed):
    rng = np.random.default_rng([n_groups, n_periods])
    labels = np.indices((n_groups, n_periods)).reshape(2, -1)

    def run(**options):
        errors = rng.standard_normal(n_groups * n_periods)
        return (
            CrossSectionalCorrelationTest(**options).fit(None, errors, *labels).test()
        )

    # The regimes share CSC0; "large_t" only divides it by a constant.
    draws = np.array([run(regime="joint").statistic for _ in range(N_RUNS)])
    rows = []
    for (_, _, regime, column), theirs in printed.items():
        alternative, level = column.split()
        values = draws / np.sqrt(1 - (regime == "large_t") / n_groups)
        critical = run(regime=regime, alternative=alternative).critical_value(
            float(level)
        )
        rejects = {"less": values < critical, "greater": values > critical}
        rows.append(
            (100 * rejects.get(alternative, abs(values) > critical).mean(), theirs)
        )
    return pd.DataFrame(rows, printed.index, ["ours", "printed"])


if __name__ == "__main__":
    table = critical_values()
    gap = (table.ours - table.printed).abs()
    print(table.round(3).to_string())
    print(f"Tables 3.1 to 3.3: {len(gap)} cells, the largest gap {gap.max():.3f}\n")

    printed = pd.read_csv(PRINTED / "sin_sizes.csv", index_col=[0, 1, 2]).stack()
    table = pd.concat(
        Parallel(None if QUICK else -1)(
            delayed(sizes)(*shape, cells)
            for shape, cells in printed.groupby(["N", "T"])
        )
    )
    share = (table.ours + table.printed) / 200
    error = 100 * np.sqrt(share * (1 - share) * (1 / N_RUNS + 1 / PRINTED_RUNS))
    table["z"] = ((table.ours - table.printed) / error).fillna(0)
    print(table.round(2).to_string())
    print(
        f"Table 4.1: {len(table)} cells, the largest gap "
        f"{(table.ours - table.printed).abs().max():.2f} points; "
        f"{(table.z.abs() > 2).sum()} beyond two standard errors and "
        f"{(table.z.abs() > 3).sum()} beyond three"
    )
