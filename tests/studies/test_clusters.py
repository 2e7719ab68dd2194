"""Real Dask workers, on loopback."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxalt as alt
from jaxalt.studies.clusters import dask_executor
from tests.studies.test_study import CELL, numbers

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
REPLICATES = 200_000


@pytest.fixture
def cluster(tmp_path):
    with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **LOCAL) as started:
        yield started


def test_a_study_survives_a_killed_worker_and_a_smaller_cluster(cluster, tmp_path):
    def after_chunks(count):
        while len(list(tmp_path.glob("out/chunks/*.npz"))) < count and not running.done():
            time.sleep(0.01)
        assert len(list(tmp_path.glob("out/chunks/*.npz"))) < 100

    with ThreadPoolExecutor(1) as pool:
        settings = {"replicates": REPLICATES, "chunk_size": 2000, "out": tmp_path / "out"}
        running = pool.submit(alt.study, CELL, executor=cluster.scheduler_address, **settings)
        after_chunks(1)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        after_chunks(10)
        cluster.scale(1)
        found = numbers(running.result())
    np.testing.assert_allclose(found, numbers(alt.study(CELL, replicates=REPLICATES)), rtol=1e-9)


def test_a_client_or_a_cluster_serves_and_is_left_running(cluster):
    wanted = numbers(alt.study(CELL, replicates=200))
    with Client(cluster, set_as_default=False) as client:
        for executor in (client, cluster):
            np.testing.assert_allclose(numbers(alt.study(CELL, replicates=200, executor=executor)), wanted, rtol=1e-9)
        assert client.submit(abs, -1).result() == 1
    with pytest.raises(alt.InputError, match="client is closed"):
        alt.study(CELL, replicates=200, executor=client)
    with pytest.raises(alt.InputError, match="not int"):
        alt.study(CELL, replicates=200, executor=4)


def test_work_is_sent_again_after_dask_has_given_it_up(cluster, tmp_path):
    def ends_four_workers():
        deaths = list(tmp_path.glob("death*"))
        if len(deaths) < 4:
            (tmp_path / f"death{len(deaths)}").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return len(deaths)

    with dask_executor(cluster) as executor:
        assert executor.submit(ends_four_workers).result() == 4
        with pytest.raises(ZeroDivisionError):
            executor.submit(lambda: 1 / 0).result()
