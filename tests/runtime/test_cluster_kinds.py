"""Clusters and dask frames of the less usual kinds."""

import asyncio
import logging
import os
import threading
import time
from contextlib import suppress

import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster

import bigglmm
from bigglmm.findings.inference import Overdispersion
from tests.helpers import may_warn, refused
from tests.runtime.jobs import fit, pipeline, study
from tests.servers import local_cluster, wait_for


def test_an_adaptive_cluster_starts_from_no_workers():
    done = [fit(study())]

    def work():
        with suppress(Exception):
            done.append(fit(study(), client=client))

    with local_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=25)
        (thread := threading.Thread(target=work, daemon=True)).start()
        thread.join(15)
        assert len(done) == 2


@pytest.mark.slow
def test_a_persisted_dask_frame_takes_a_checkpoint(tmp_path):
    with local_cluster() as client:
        assert fit(client.persist(dd.from_pandas(study(), 3)), checkpoint=tmp_path / "state").nobs == 600


@may_warn(Overdispersion)
def test_a_shuffled_dask_frame_is_not_made_again_for_each_partition(tmp_path):
    def part(j):
        (tmp_path / os.urandom(8).hex()).touch()
        return study(j)

    fit(dd.from_map(part, range(12), meta=study()).shuffle("g", shuffle_method="tasks"))
    assert len(list(tmp_path.iterdir())) <= 4 * 12


@pytest.mark.slow
def test_a_second_cluster_in_one_process_can_spill():
    for _ in range(2):
        with local_cluster():
            assert fit(study(), memory_limit="123MB").nobs == 600


def test_a_current_client_that_is_asynchronous_is_passed_over():
    async def cell():
        settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
        settings |= {"worker_dashboard_address": "127.0.0.1:0", "n_workers": 1, "asynchronous": True}
        async with LocalCluster(**settings) as cluster, Client(cluster, asynchronous=True):
            assert fit(study()).nobs == 600

    asyncio.run(cell())


@pytest.mark.slow
def test_predictions_that_stay_on_the_workers_are_refused():
    model = fit(study())
    with local_cluster(processes=True), refused("memory://unshared"):
        model.predict(study(), out="memory://unshared")  # each process has its own


@pytest.mark.slow
def test_a_failed_job_keeps_secrets_out_of_the_workers_log(tmp_path):
    study().assign(y=-1).to_parquet(tmp_path / "rows.parquet")
    job = pipeline(tmp_path / "out", {"path": str(tmp_path / "rows.parquet"), "storage_options": {"key": "dummy-hush"}})
    job["models"]["a"]["formula"] = "y ~ 1"
    with local_cluster(silence_logs=logging.INFO) as client:
        bigglmm.submit(job)
        wait_for(lambda: "failed" in (tmp_path / "out" / "status.json").read_text())
        time.sleep(1)
        assert "dummy-hush" not in str(client.get_worker_logs())
