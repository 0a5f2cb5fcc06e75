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

from benchmarks.common import NSW_COLUMNS, bench_dir, machine, measure, workload

KEYS = {"key": "dummy-key", "secret": "dummy-secret"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def seaweed(weed):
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
                for _ in range(600):
                    with suppress(OSError), socket.create_connection(("127.0.0.1", ports["s3.port"])):
                        break
                    time.sleep(0.1)
                yield ports["s3.port"]
            finally:
                server.kill()


class Proxy:
    def __init__(self, target):
        self.target, self.port, self.delay, self.requests, self.bytes = target, free_port(), 0.0, 0, 0
        threading.Thread(target=asyncio.run, args=(self._serve(),), daemon=True).start()

    async def _serve(self):
        await (await asyncio.start_server(self._connect, "127.0.0.1", self.port)).serve_forever()

    async def _connect(self, reader, writer):
        back, onward = await asyncio.open_connection("127.0.0.1", self.target)
        await asyncio.gather(self._copy(reader, onward, True), self._copy(back, writer, False))

    async def _copy(self, reader, writer, asking):
        with suppress(OSError):
            while data := await reader.read(2**20):
                if not asking:
                    self.bytes += len(data)
                elif data.startswith((b"GET ", b"HEAD ")):
                    self.requests += 1
                    await asyncio.sleep(self.delay)
                writer.write(data)
                await writer.drain()
        writer.close()


def column_bytes(files):
    groups = (footer.row_group(j) for footer in map(pq.read_metadata, files) for j in range(footer.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(group.num_columns))
    return sum(chunk.total_compressed_size for chunk in chunks if chunk.path_in_schema in NSW_COLUMNS)


def main(weed):
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    study = workload("nsw")
    files = sorted(study.rows.glob("*.parquet"))
    with seaweed(weed) as port:
        system, proxy = s3fs.S3FileSystem(**KEYS, endpoint_url=f"http://127.0.0.1:{port}"), Proxy(port)
        system.mkdir("bucket")
        for file in files:
            system.put_file(str(file), f"bucket/rows/{file.name}")
        options = json.dumps(KEYS | {"endpoint_url": f"http://127.0.0.1:{proxy.port}"})
        remote = ["s3://bucket/rows" if word == str(study.rows) else word for word in study.command()]
        measure(remote := [*remote, f"--storage-options={options}"])
        share = proxy.bytes / column_bytes(files)
        print(f"{len(files)} files, {proxy.requests} requests, {proxy.bytes:,} bytes: {share:.2f} times the columns")
        proxy.delay = 0.03
        runs = [(measure(study.command()), measure(remote)) for _ in range(6)]  # in turn, as the machine's speed drifts
        disk, store = (min(own, key=lambda run: run.wall) for own in zip(*runs, strict=True))
    print(f"disk: {disk}\nS3, 30 ms a request: {store}; {store.wall / disk.wall:.2f} times as long")
    return share > 1.3 or store.wall > 2 * disk.wall


if __name__ == "__main__":
    print(machine())
    sys.exit(main(sys.argv[1]))
