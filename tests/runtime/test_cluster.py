"""Real schedulers and workers on loopback."""

import os
import shutil
import subprocess

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import yaml
from distributed import Client

import bigglmm
from bigglmm import Control
from bigglmm.findings.inference import Overdispersion
from bigglmm.runtime.progress import Progress
from tests.conftest import ROOT
from tests.helpers import assert_same, command, fit_car, flags, may_warn, refused, study
from tests.runtime.conftest import BIN, Cluster, free_port, listening, process, wait_for


def identical(a, b):
    return a.params.equals(b.params) and a.bse.equals(b.bse) and a.variance.equals(b.variance)


@pytest.mark.slow
@may_warn(Overdispersion)
def test_any_number_of_workers_gives_the_same_bits(cluster, studies):
    options = studies["daily"] | {"method": "laplace"}
    local, rows = bigglmm.fit(**options), study()
    assert identical(local, bigglmm.fit(**options, control=Control(threads=1)))
    sampled = fit_car(rows, method="mcemg", seed=4)
    with Client(cluster.address, set_as_default=False) as client:
        for count in (1, 2, 4):
            for _ in range(count - len(client.nthreads())):
                cluster.add_worker()
            client.wait_for_workers(count)
            assert identical(bigglmm.fit(**options, client=client), local)
            if count == 1:  # and a fit inside a task does not wait for itself
                assert_same(client.submit(bigglmm.fit, **options).result(200), local, 1e-11)
        assert identical(fit_car(rows, method="mcemg", seed=4, client=cluster.address), sampled)
        frame = client.persist(dd.from_pandas(rows, 3))
        assert_same(remote := fit_car(frame, client=client), plain := fit_car(rows))
        np.testing.assert_allclose(remote.predict(frame), plain.predict(rows), rtol=1e-6)
        pd.testing.assert_frame_equal(plain.bootstrap(3, client=client), plain.bootstrap(3))
        with refused("negative"):
            fit_car(rows.assign(y=-1), client=client)


@pytest.mark.slow
def test_a_fit_survives_a_worker_that_dies_in_a_pass(cluster, studies):
    workers, local = [cluster.add_worker(), cluster.add_worker()], bigglmm.fit(**studies["daily"])

    class Killer(Progress):
        passes = 0

        def bar(self, label, total):
            self.passes += label == "Pass"
            if self.passes == 5:  # its tasks have just been sent
                workers[0].kill()
            return super().bar(label, total)

    with Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(2)
        assert identical(bigglmm.fit(**studies["daily"], client=client, progress=Killer(), memory_limit="300MB"), local)
        assert len(client.nthreads()) == 1


@pytest.mark.slow
def test_another_version_and_an_absent_scheduler_are_named(cluster, tmp_path):
    (tmp_path / "old" / "bigglmm").mkdir(parents=True)
    (tmp_path / "old" / "bigglmm" / "__init__.py").write_text("__version__ = '0.0.1'")
    cluster.add_worker(env=os.environ | {"PYTHONPATH": str(tmp_path / "old")}, cwd=tmp_path)
    with refused("tcp://127.0.0.1", "version 0.0.1"):
        fit_car(study(), client=cluster.address)
    with refused("Cannot reach", address := f"tcp://127.0.0.1:{free_port()}"):
        fit_car(study(), client=address)


@pytest.mark.slow
def test_a_cluster_with_tls_serves_a_fit(tmp_path, studies):
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    making = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=localhost",
        "-keyout",
        key,
        "-out",
        cert,
    ]
    subprocess.run(making, check=True, capture_output=True)
    with Cluster(tmp_path, *(files := ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key])) as cluster:
        cluster.add_worker()
        done = command("fit", *flags(studies["nsw"]), "--scheduler", cluster.address, *files)
    assert done.stdout.strip() == str(bigglmm.fit(**studies["nsw"]).summary()).strip(), done.stderr


@pytest.fixture
def job(tmp_path):
    shutil.copy(ROOT / "pipelines" / "cluster.toml", tmp_path)
    return tmp_path


def expected_of(job):
    formula = "y ~ group + dow + group:seifa + dens + offset(log(pop)) + leroux(area)"
    return bigglmm.fit(formula, job / "studies/nsw/rows", family="poisson", graph=job / "studies/nsw/graph.gal")


@pytest.mark.slow
def test_a_submitted_job_outlives_its_submitter(cluster, job, studies):
    shutil.copytree(os.path.dirname(studies["nsw"]["data"]), job / "studies" / "nsw")
    cluster.add_worker()
    done = command("submit", job / "cluster.toml", "--scheduler", cluster.address)
    assert done.returncode == 0 and "bigglmm status" in done.stdout, done.stderr
    wait_for(lambda: any(word in (job / "results/cluster/status.json").read_text() for word in ("finished", "failed")))
    assert "state: finished" in command("status", job / "results/cluster").stdout
    assert_same(bigglmm.load(job / "results/cluster/base"), expected_of(job), 1e-11)


@pytest.mark.slow
def test_the_compose_files_commands_as_plain_processes(job):
    services, port = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"], free_port()
    assert [p.split(":")[0] for service in services.values() for p in service.get("ports", ())] == ["127.0.0.1"]
    assert "\nUSER bigglmm\n" in (ROOT / "docker" / "Dockerfile").read_text()

    def here(text):
        for old, new in (
            ("scheduler:8786", f"127.0.0.1:{port}"),
            ("scheduler --port 8786", f"127.0.0.1 --port {port}"),
            ("1826", "30"),
        ):
            text = text.replace(old, new)
        return text

    options = {"cwd": job, "env": os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}}
    with process(*here(services["scheduler"]["command"]).split(), **options):
        wait_for(lambda: listening(port))
        with process(*here(services["worker"]["command"]).split(), "--host", "127.0.0.1", "--no-nanny", **options):
            subprocess.run(list(map(here, services["job"]["command"])), check=True, timeout=300, **options)
    assert_same(bigglmm.load(job / "results/cluster/base"), expected_of(job), 1e-11)
