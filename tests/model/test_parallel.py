import os
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from tests import examples

# joblib waits for ever if a warning is raised as an error while it submits a job.
pytestmark = pytest.mark.filterwarnings("ignore:Sending large graph")


def large_fit():
    X, y, z = examples.table(2500)
    embedding = lh.Embedding(z, X.index, covariance=lh.LocationCovariance.from_blocks(examples.random_blocks(2500)))
    return lh.fit(X, y, embedding, k=range(20, 200)).intervals()


def cross_fit():
    X, y, graph, _ = examples.network(60)
    return lh.cross_fit(X, y, graph, LorentzEmbedder(seed=0), folds=4).intervals()


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def kill_a_busy_worker(client, pids, killed, finished):
    while not killed and not finished.is_set():
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        if busy:
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])
        time.sleep(0.01)


@pytest.mark.parametrize("job", [large_fit, cross_fit])
def test_a_dask_cluster_gives_the_serial_result_even_when_a_worker_is_killed(client, job):
    serial, killed, finished = job(), [], threading.Event()
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        killer = threading.Thread(target=kill_a_busy_worker, args=(client, client.run(os.getpid), killed, finished))
        killer.start()
        try:
            assert_frame_equal(job(), serial, rtol=1e-8)
        finally:
            finished.set()
            killer.join()
    assert killed
    assert np.isfinite(serial["se"]).all()
