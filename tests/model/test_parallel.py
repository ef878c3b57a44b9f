import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from tests import examples

# joblib waits for ever if a warning is raised as an error while it submits a job.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Sending large graph")]


def large_fit():
    X, y, z = examples.table(2100)
    embedding = lh.Embedding(z, X.index, covariance=lh.LocationCovariance.from_blocks(examples.random_blocks(2100)))
    return lh.fit(X, y, embedding, k=[20, 40]).intervals()


def cross_fit():
    X, y, graph, _ = examples.network(40)
    return lh.cross_fit(X, y, graph, LorentzEmbedder(seed=0), folds=3).intervals()


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def small_fit(seed):
    X, y, z = examples.table(24, seed=seed)
    covariance = lh.LocationCovariance.from_blocks(examples.random_blocks(24, seed=seed))
    metric = "tangent" if seed % 2 else "lorentz"
    return lh.fit(X, y, lh.Embedding(z, X.index, covariance=covariance), k=12, metric=metric).intervals()


def test_intervals_in_four_threads_equal_the_serial_ones():
    seeds = [i % 4 for i in range(32)]  # the fits that run side by side still differ in their data
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(small_fit, seeds))
    serial = {seed: small_fit(seed) for seed in set(seeds)}
    for seed, table in zip(seeds, threaded, strict=True):
        assert (table["se_representation"] > 0).all()
        assert_frame_equal(table, serial[seed], rtol=1e-8)


def test_derivatives_in_four_threads_equal_the_serial_ones():
    def derivatives(seed):
        x, y, z = examples.tensors(24, seed=seed)
        moved = lh.geometry.lift(1.01 * z[:, 1:])
        layer = lh.LHWR(k=12)
        score = lh.weighted_score(layer, x, y, z, moved)
        jacobian = lh.coefficient_jacobian(layer, x, y, z, moved)
        return score, jacobian, lh.theory.bias(torch.sin, z[0])

    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(derivatives, range(40)))
    torch.testing.assert_close(threaded, [derivatives(seed) for seed in range(40)], rtol=0, atol=1e-12)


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
