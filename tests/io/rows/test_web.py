"""Web servers that cut replies short, list folders, and choose rows by a query."""

import gzip
import io
import zipfile
import zlib
from contextlib import contextmanager
from urllib.parse import quote

import pytest

import bigglmm
from bigglmm import Source
from bigglmm.io.files import retries
from tests.helpers import refused
from tests.runtime.jobs import fit, pipeline, study
from tests.servers import as_csv, scripted, website

WHOLE = as_csv(study())
HALF = WHOLE[: WHOLE.rfind(b"\n", 0, len(WHOLE) // 2) + 1]
UNENDED = (packer := zlib.compressobj(wbits=31)).compress(HALF) + packer.flush(zlib.Z_SYNC_FLUSH)
SIZED, PACKED = {"Content-Length": len(WHOLE)}, {"Content-Encoding": "gzip"}
PARTS = {f"/rows/k%3D{j // 2}/{j}.csv": as_csv(study(j)) for j in range(4)}


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0, 0, 0))


@pytest.mark.parametrize(
    "head, headers, cut, whole",
    [(SIZED, {}, HALF, WHOLE), (SIZED, SIZED, HALF, WHOLE), (PACKED, PACKED, UNENDED, gzip.compress(WHOLE))],
    ids=["a length in HEAD alone", "a length", "gzip"],
)
def test_a_reply_that_is_cut_off_is_fetched_again_and_refused_if_it_stays_so(head, headers, cut, whole):
    def answer(request):
        if request.command == "HEAD":
            return 200, head, b""
        probing = "Range" in request.headers or request.headers["Accept-Encoding"] == "identity"
        return 200, headers, whole if probing or not failures else failures.pop()

    with scripted(answer) as site:
        failures = [cut] * 2
        assert fit(f"{site.url}/a.csv").nobs == 600 and not failures
        failures = [cut] * 100
        with refused("Cannot read", "try again"):
            fit(f"{site.url}/a.csv")


@contextmanager
def folders(broken=None, status=404):
    def answer(request):
        path = quote(request.path.replace("%3D", "="))
        if path == broken:
            return status, {}, b""
        if path in PARTS:
            return 200, {"Content-Type": "text/csv"}, PARTS[path]
        top = path.rstrip("/") + "/"
        names = {"".join(part.removeprefix(top).partition("/")[:2]) for part in PARTS if part.startswith(top)}
        page = "".join(f'<a href="{name}">' for name in ["?C=N;O=D", "./", "../", "/", "_gone/", *names])
        return 200 if names else 404, {"Content-Type": "text/html"}, page.encode()

    with scripted(answer) as site:
        yield site.url


@pytest.mark.parametrize(
    "pattern, files", [("", 4), ("*/*.csv", 4), ("**/[01].csv", 2), ("k=1/*.csv", 2), ("k=[0]", 2), ("*/3.csv", 1)]
)
def test_folders_and_patterns_on_a_web_server(pattern, files):
    with folders() as url:
        assert fit(Source(f"{url}/rows/{pattern}", where="k >= 0")).nobs == 600 * files


@pytest.mark.parametrize("broken", ["/rows/k%3D1/", "/rows/k%3D1/2.csv"])
@pytest.mark.parametrize("status, said", [(404, "does not exist"), (403, "403.*credentials"), (503, "503.*busy")])
def test_no_part_of_a_folder_is_passed_over(broken, status, said):
    with folders(broken, status) as url:
        with pytest.raises(bigglmm.BigGLMMError, match=said):
            fit(f"{url}/rows/")
        assert fit(f"{url}/rows/k=[0]/*.csv").nobs == 1200


def test_a_pipeline_runs_again_for_another_query_but_not_for_another_signature(tmp_path):
    with scripted(lambda _: (200, SIZED | {"ETag": "same"}, WHOLE)) as site:
        queries = ["year=1&X-Amz-Signature=a", "year=1&X-Amz-Signature=b", "year=2&X-Amz-Signature=b"]
        jobs = [pipeline(tmp_path, {"path": f"{site.url}/a.csv?{query}"}, report=False) for query in queries]
        assert [bigglmm.run(job).steps[0]["state"] for job in jobs] == ["run", "skipped", "run"]


def zipped():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", WHOLE)
    return file.getvalue()


def test_an_archive_needs_ranges():
    with website({"/a.zip": zipped()}, sized=False) as site, refused("no ranges", "Download"):
        fit(f"zip://*.csv::{site.url}/a.zip")


@pytest.mark.filterwarnings("ignore:BasicAuth")
@pytest.mark.parametrize("form", ["{}/a.csv", "zip://*.csv::{}/a.zip", "simplecache::{}/a.csv"])
@pytest.mark.parametrize("kind", ["headers", "nested", "auth", "cookies"])
def test_credentials_of_any_form_reach_their_server_and_no_other(form, kind):
    from aiohttp import BasicAuth

    options = {
        "headers": {"headers": {"X-Key": "hush"}},
        "nested": {"http": {"headers": {"X-Key": "hush"}}},
        "auth": {"client_kwargs": {"auth": BasicAuth("me", "hush")}},
        "cookies": {"client_kwargs": {"cookies": {"key": "hush"}}},
    }[kind]

    def known(request):
        return bool({"X-Key", "Authorization", "Cookie"} & set(request.headers))

    with (
        website({"/a.csv": WHOLE, "/a.zip": zipped()}, refusal=lambda request: 400 * known(request)) as other,
        scripted(
            lambda request: (302 if known(request) else 401, {"Location": other.url + request.path}, b"")
        ) as private,
    ):
        assert fit(Source(form.format(private.url), storage_options=options)).nobs == 600
