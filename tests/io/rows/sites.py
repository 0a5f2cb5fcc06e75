"""A web server with index pages and ranges, and a small study to put on it."""

import html
import http.server
import os
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager, suppress
from email.utils import formatdate
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

import bigglmm


def study(n=60, shift=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n).round(3)
    return pd.DataFrame({"x": x, "y": (shift + x + rng.normal(size=n)).round(3)})


def python(*arguments, **options):
    """Another process, with the same bigglmm unless it is given another."""
    env = os.environ | {"PYTHONPATH": str(Path(bigglmm.__file__).parent.parent)} | options.pop("env", {})
    return subprocess.run([sys.executable, *map(str, arguments)], env=env, capture_output=True, text=True, **options)


def as_csv(rows):
    """Its size depends on the number of rows alone."""
    return rows.to_csv(index=False, float_format="%+.3f").encode()


def pipeline(out, path):
    models = {"a": {"formula": "y ~ x", "family": "gaussian", "report": False}}
    return bigglmm.run({"out": str(out), "data": {"path": str(path)}, "models": models})


def files_in(folder):
    return {"/" + p.relative_to(folder.parent).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


class Site(http.server.BaseHTTPRequestHandler):
    """Files, with ranges, and an index page for each folder."""

    def log_message(self, *_):
        pass

    def link(self, name):
        return quote(name)

    def gives_range(self, first, last):
        return True

    def send(self, body):
        self.wfile.write(body)

    def do_GET(self):
        files, path, status = self.server.files, unquote(self.path.partition("?")[0]), 200
        self.server.tokens.add(self.headers.get("Authorization"))
        below = {"".join(name[len(path) :].partition("/")[:2]) for name in files if name.startswith(path)}
        if path in files:
            body, kind = files[path], "application/octet-stream"
        elif below and path.endswith("/"):
            links = (f'<a href="{html.escape(self.link(name), quote=False)}">a file</a>' for name in sorted(below))
            body, kind = "\n".join(links).encode(), "text/html"
        else:
            self.send_error(404)
            return
        whole, asked = len(body), self.headers.get("Range")
        if asked and self.gives_range(*(ends := [*map(int, asked.removeprefix("bytes=").split("-"))])):
            body, status = body[ends[0] : ends[1] + 1], 206
        self.send_response(status)
        if status == 206:
            self.send_header("Content-Range", f"bytes {ends[0]}-{ends[0] + len(body) - 1}/{whole}")
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Last-Modified", formatdate(self.server.modified, usegmt=True))
        self.end_headers()
        with suppress(OSError):
            self.send(body if self.command == "GET" else b"")

    do_HEAD = do_GET


@contextmanager
def website(files, handler=Site):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        site.files, site.tokens, site.modified, site.url = files, set(), 1e9, f"http://127.0.0.1:{site.server_port}"
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield site
        finally:
            site.shutdown()


def upload(s3, folder):
    """Returns its URL."""
    top = f"bucket/{uuid.uuid4().hex}"
    s3.system.pipe({top + name: data for name, data in files_in(folder).items()})
    return f"s3://{top}/{folder.name}"
