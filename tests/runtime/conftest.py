import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent
QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--host", "127.0.0.1"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "waited too long"
        time.sleep(0.02)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def process(*command, **options):
    started = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
    try:
        yield started
    finally:
        started.kill()
        started.wait()


class Cluster(ExitStack):
    """A scheduler and single-thread workers, each a process started by the dask command."""

    def __init__(self, folder, *flags):
        super().__init__()
        port, self._folder, self._flags = free_port(), folder, flags
        self.address = f"{'tls' if flags else 'tcp'}://127.0.0.1:{port}"
        self.enter_context(process(BIN / "dask", "scheduler", "--port", port, *QUIET, *flags))
        wait_for(lambda: listening(port))

    def add_worker(self, **options):
        worker_flags = ["--nthreads", 1, "--no-nanny", "--memory-limit", "3GB", "--local-directory", self._folder]
        return self.enter_context(
            process(BIN / "dask", "worker", self.address, *worker_flags, *QUIET, *self._flags, **options)
        )


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as started:
        yield started
