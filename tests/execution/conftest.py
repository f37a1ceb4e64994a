"""The two ways in which the tests run Dask, which is an optional dependency."""

import pytest


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    from benchmarks.cluster import local_cluster

    with local_cluster(tmp_path_factory.mktemp("dask"), memory_limit=None) as client:
        yield client


@pytest.fixture
def alone():
    """Dask without a cluster, in this thread."""
    import dask

    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield
