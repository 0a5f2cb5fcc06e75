"""An object store, a web server and a dask cluster, each on loopback."""

import http.server
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from email.utils import formatdate

import pytest


def wait_for(condition, seconds=20):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "waited too long"
        time.sleep(0.02)


@contextmanager
def moto():
    import s3fs

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(listening)
            options = {"key": "dummy-key", "secret": "dummy-hush", "endpoint_url": f"http://127.0.0.1:{port}"}
            with pytest.MonkeyPatch.context() as patch:  # a client that lacks the options stays on this machine too
                patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
                patch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
                (system := s3fs.S3FileSystem(**options, use_listings_cache=False)).mkdir("bucket")
                yield system, options
        finally:
            server.kill()


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        site = self.server
        site.seen.append(self.headers.get("Authorization"))
        data = site.files.get(self.path.partition("?")[0])
        if (refusal := site.refusal(self)) or data is None:
            self.send_error(refusal or 404)
            return
        if ranged := site.sized and self.headers.get("Range"):
            first, last = map(int, ranged.removeprefix("bytes=").split("-"))
            data = data[first : last + 1]
        self.send_response(206 if ranged else 200)
        self.send_header("Last-Modified", formatdate(site.modified, usegmt=True))
        if site.sized:
            self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(data if self.command == "GET" else b"")

    do_HEAD = do_GET


def scripted(answer):
    """A web server whose every reply is answer(request): a status, headers and a body."""

    class Scripted(Handler):
        def do_GET(self):
            status, headers, body = answer(self)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            with suppress(OSError):
                self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

    return website({}, handler=Scripted)


@contextmanager
def website(files, sized=True, refusal=lambda request: None, handler=Handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        site.files, site.sized, site.refusal, site.seen, site.modified = files, sized, refusal, [], 1e9
        site.url = f"http://127.0.0.1:{site.server_port}"
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield site
        finally:
            site.shutdown()


def as_csv(rows):
    return rows.to_csv(index=False).encode()


@contextmanager
def local_cluster(workers=1, processes=False, **options):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    settings |= {"worker_dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "processes": processes}
    with LocalCluster(n_workers=workers, **settings, **options) as cluster, Client(cluster) as client:
        yield client
