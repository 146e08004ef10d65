"""A Dask cluster on this machine, for the tests that need worker processes."""

from contextlib import contextmanager

import pytest


@contextmanager
def two_workers():
    dask, distributed = map(pytest.importorskip, ["dask", "distributed"])
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",  # None still takes port 8787
    }
    with (
        dask.config.set(scheduler=None),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
