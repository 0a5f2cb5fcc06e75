"""Reading nsw from S3: python -m benchmarks.store WEED, with the `weed` of conda-forge's seaweedfs.

A proxy on loopback counts the bytes and adds 30 ms to each request. Exits with 1 if more than 1.3 times the columns'
bytes are fetched, or the fit takes more than twice as long as from disk.
"""

import asyncio
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow.parquet as pq
import s3fs

from benchmarks.common import NSW_COLUMNS, bench_dir, machine, measure, quickest, workload

KEYS = {"key": "dummy-key", "secret": "dummy-secret"}
_LATENCY = 0.03  # seconds
_MOST_BYTES_RATIO = 1.3
_MOST_TIME_RATIO = 2


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port):
    """Wait up to a minute for a server to listen."""
    for _ in range(600):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.1)


@contextmanager
def seaweed(weed):
    """Run a SeaweedFS server on loopback, and yield the port of its S3 interface."""
    with tempfile.TemporaryDirectory(dir=bench_dir()) as folder:
        credentials = [{"accessKey": KEYS["key"], "secretKey": KEYS["secret"]}]
        identity = {"name": "bench", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]}
        Path(folder, "s3.json").write_text(json.dumps({"identities": [identity]}))
        names = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
        ports = {name: free_port() for name in names}
        flags = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-s3.port.iceberg=0", "-s3"]
        flags += [f"-dir={folder}", f"-s3.config={folder}/s3.json", "-master.volumeSizeLimitMB=1000"]
        flags += [f"-{name}={port}" for name, port in ports.items()]
        with subprocess.Popen([weed, "server", *flags], cwd=folder, stderr=subprocess.DEVNULL) as server:
            try:
                wait_for_port(ports["s3.port"])
                yield ports["s3.port"]
            finally:
                server.kill()


class Proxy:
    """Passes connections on to a port, counts the requests and the bytes of the replies, and delays each request."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.port = free_port()
        self.delay = 0.0
        self.n_requests = 0
        self.n_bytes = 0
        threading.Thread(target=asyncio.run, args=(self._serve(),), daemon=True).start()

    async def _serve(self):
        server = await asyncio.start_server(self._connect, "127.0.0.1", self.port)
        await server.serve_forever()

    async def _connect(self, from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self.target_port)
        requests = self._copy(from_client, to_server, is_reply=False)
        replies = self._copy(from_server, to_client, is_reply=True)
        await asyncio.gather(requests, replies)

    async def _copy(self, reader, writer, *, is_reply):
        with suppress(OSError):
            while data := await reader.read(2**20):
                if is_reply:
                    self.n_bytes += len(data)
                elif data.startswith((b"GET ", b"HEAD ")):
                    self.n_requests += 1
                    await asyncio.sleep(self.delay)
                writer.write(data)
                await writer.drain()
        writer.close()


def column_bytes(files):
    """Return the compressed bytes of the model's columns."""
    groups = (footer.row_group(j) for footer in map(pq.read_metadata, files) for j in range(footer.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(group.num_columns))
    return sum(chunk.total_compressed_size for chunk in chunks if chunk.path_in_schema in NSW_COLUMNS)


def upload(files, port):
    system = s3fs.S3FileSystem(**KEYS, endpoint_url=f"http://127.0.0.1:{port}")
    system.mkdir("bucket")
    for file in files:
        system.put_file(str(file), f"bucket/rows/{file.name}")


def main(weed):
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    study = workload("nsw")
    files = sorted(study.rows.glob("*.parquet"))
    with seaweed(weed) as port:
        proxy = Proxy(port)
        upload(files, port)
        options = json.dumps(KEYS | {"endpoint_url": f"http://127.0.0.1:{proxy.port}"})
        from_disk = study.command()
        from_store = ["s3://bucket/rows" if word == str(study.rows) else word for word in from_disk]
        from_store.append(f"--storage-options={options}")
        measure(from_store)
        bytes_ratio = proxy.n_bytes / column_bytes(files)
        print(
            f"{len(files)} files, {proxy.n_requests} requests, {proxy.n_bytes:,} bytes: {bytes_ratio:.2f} times the "
            "columns"
        )
        proxy.delay = _LATENCY
        pairs = [(measure(from_disk), measure(from_store)) for _ in range(6)]  # in turn, as the machine's speed drifts
    disk, store = map(quickest, zip(*pairs, strict=True))
    time_ratio = store.wall / disk.wall
    print(f"disk: {disk}\nS3, {1000 * _LATENCY:.0f} ms a request: {store}; {time_ratio:.2f} times as long")
    return bytes_ratio > _MOST_BYTES_RATIO or time_ratio > _MOST_TIME_RATIO


if __name__ == "__main__":
    print(machine())
    sys.exit(main(sys.argv[1]))
