"""Size and power on Dask, whose draws differ from those in memory.

    python examples/dask_draws.py [--quick] [auto | schemes | skewed]

Prints rejections in percent at the 5% level, beside those in memory on the same data
sets. Draws do not depend on the partitions, so for speed each data set is a single
partition, without Dask's scheduler.
"""

import sys
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial

import calibration
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from yardstick import plan, verdicts

import sktests as st
from sktests._partitions.ledger import Ledger
from sktests._partitions.replay import Replay
from sktests.datasets import make_panel

QUICK = "--quick" in sys.argv
N_RUNS = 2 if QUICK else calibration.N_RUNS
in_parallel = Parallel(None if QUICK else -1, batch_size=1)


def as_a_partition(function, *arguments):
    log = Replay(Ledger(seed=0), 0, is_alone=True).run(partial(function, *arguments))
    if log.raised:
        raise log.raised.error
    return log.result


def runs_on_dask(test):
    try:
        test._require_partitionable()
    except ValueError:
        return False
    return True


def with_a_frame(generator, rng):
    X, *rest = generator(rng)
    return pd.DataFrame(X).add_prefix("x"), *rest


def chosen_jobs(known):
    """Each test's power cells, its first null with few groups and its first with many.

    The test of heteroskedasticity draws in another way, so it meets all its cells.
    """
    met, cells = set(), set(known[verdicts.KEYS].itertuples(index=False))
    for job in plan.all_jobs():
        kind = job.n_groups < verdicts.MANY_GROUPS if job.is_null else job.data
        tests = {
            name: test
            for name, test in job.tests.items()
            if (name, job.data, job.n_groups, job.errors, job.is_null) in cells
            and ((name, kind) not in met or name.startswith("Heteroskedasticity"))
            and runs_on_dask(test)
        }
        met |= {(name, kind) for name in tests}
        if tests and (job.n_groups == 50 or not QUICK):
            generator = partial(with_a_frame, job.generator)
            yield replace(job, tests=tests, generator=generator)


def auto():
    """test("auto") in cells of calibration.py"""
    known = pd.read_csv(calibration.DOCS / "calibration.csv")
    found = in_parallel(
        delayed(as_a_partition)(calibration.simulate, job, N_RUNS)
        for job in chosen_jobs(known)
    )
    cells = pd.DataFrame([row for rows in found for row in rows])
    cells = cells.merge(known, on=verdicts.KEYS, suffixes=("", "_in_memory"))
    return cells.set_index(verdicts.KEYS).sort_index().filter(regex="^auto")


def sizes(test, n_runs):
    rejects = defaultdict(list)
    for seed in range(n_runs):
        rng = np.random.default_rng(seed)
        data = make_panel(150, 5, effect_scale=0, random_state=rng)
        test.fit(
            data.data, data.target, data.groups, data.time, clusters=data.groups // 5
        )
        for over in "groups", "rows", "both":
            with suppress(st.InfeasibleTestError):
                result = test.test(st.Bootstrap(over, 99, random_state=rng))
                rejects[repr(test), over].append(result.reject())
    return 100 * pd.Series(rejects).map(np.mean)


def schemes():
    """The size of each bootstrap scheme: 150 groups of five, in 30 clusters"""
    tests = [
        st.PortmanteauTest(),
        st.ParameterConstancyTest(),
        st.CovarianceStructureTest(st.FixedEffects()),
        st.CrossSectionalCorrelationTest(),
        st.GroupEffectTest(),
        st.HausmanTest(),
    ]
    routes = {"dask": partial(as_a_partition, sizes), "in_memory": sizes}
    return pd.DataFrame(
        {
            name: pd.concat(in_parallel(delayed(route)(t, N_RUNS) for t in tests))
            for name, route in routes.items()
        }
    )


def with_log_normal_errors(rng, shape):
    groups, time = np.indices(shape).reshape(2, -1)
    x = rng.lognormal(size=len(time))
    return pd.DataFrame({"x": x}), x + rng.lognormal(size=len(x)), groups, time


def skewed():
    """The size of the test of heteroskedasticity, with log-normal errors and X"""
    kinds = "features", "periods", "groups"
    tests = {by: st.HeteroskedasticityTest(by=by) for by in kinds}
    jobs = [
        plan.Job("", n, "", partial(with_log_normal_errors, shape=(n, 10)), tests)
        for n in (15, 60, 300)
    ]

    def rates(route):
        found = in_parallel(delayed(route)(job, N_RUNS) for job in jobs)
        cells = pd.DataFrame([row for rows in found for row in rows])
        return cells.set_index(["test", "n_groups"])["auto"].sort_index()

    on_dask = partial(as_a_partition, calibration.simulate)
    return pd.DataFrame(
        {"dask": rates(on_dask), "in_memory": rates(calibration.simulate)}
    )


if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if word != "--quick"]
    for study in auto, schemes, skewed:
        if study.__name__ in chosen or not chosen:
            print(f"{study.__doc__}\n{study().to_string()}\n", flush=True)
