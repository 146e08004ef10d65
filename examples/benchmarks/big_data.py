"""The suite on Parquet files, against one Dask pass that sums their columns.

    python examples/benchmarks/big_data.py [millions of rows ...]

By default 10 and 100 million rows of ten columns, which need 7 GB in the temporary
folder. Each size gets a new local cluster: two worker processes of 2 GB each.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import sktests as st

PERIODS, COLUMNS, FILE_ROWS = 8, 7, 500_000
# By default a worker gives freed arrays back to Linux at once, which doubles the time.
KEEP_FREED_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


def write(folder, number):
    """Whole groups, which have effects and no other fault."""
    rng, count = np.random.default_rng(number), FILE_ROWS // PERIODS
    group, period = np.indices((count, PERIODS)).reshape(2, -1)
    X = rng.standard_normal((FILE_ROWS, COLUMNS))
    y = X.sum(axis=1) + rng.standard_normal(count)[group] + rng.normal(size=FILE_ROWS)
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(COLUMNS)])
    frame = frame.assign(y=y, group=group + number * count, time=period)
    frame.to_parquet(Path(folder, f"{number:05}.parquet"), index=False)


def cluster():
    dask.config.set(KEEP_FREED_MEMORY)
    options = {"threads_per_worker": 1, "memory_limit": "2GB"}
    return LocalCluster(n_workers=2, dashboard_address=None, **options)


def peak_megabytes():
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def timed(job):
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def measure(millions):
    with tempfile.TemporaryDirectory() as folder:
        for number in range(round(millions * 1e6 / FILE_ROWS)):
            write(folder, number)
        with cluster() as workers, Client(workers) as client:
            frame = dd.read_parquet(folder)
            frame.max().compute()  # so that the workers are warm and the files cached
            _, one_pass = timed(frame.sum().compute)
            suite = st.SpecTestSuite()
            _, seconds = timed(lambda: suite.fit(frame, "y", "group", "time"))
            peak = max(client.run(peak_megabytes).values())
    print(suite.test().to_frame()[["statistic", "pvalue", "effect"]])
    print(
        f"{millions:g} million rows: {seconds:.0f} s, or "
        f"{seconds / one_pass:.0f} summing passes of {one_pass:.1f} s. A worker "
        f"peaked at {peak:.0f} MB.\n",
        flush=True,
    )
    return seconds, peak


if __name__ == "__main__":
    first, *others = map(measure, [float(size) for size in sys.argv[1:]] or [10, 100])
    for seconds, peak in others:
        print(f"Time grew {seconds / first[0]:.1f}-fold, memory {peak / first[1]:.2f}.")
