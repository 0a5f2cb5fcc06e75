"""No reply of a server is taken for the wrong bytes, or crashes the process."""

import threading
import tomllib

import pytest

import bigglmm
from bigglmm.io.files import retries
from bigglmm.io.rows import remote
from tests.conftest import ROOT
from tests.helpers import assert_same, linear, refused
from tests.io.rows.sites import Site, as_csv, python, study, website
from tests.servers import scripted


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_whole_file_in_reply_to_a_range_is_not_taken_for_that_range(kind):
    class Fickle(Site):
        def gives_range(self, first, last):  # a server may ignore any one of them: RFC 9110, 14.2
            return last == 0

    rows = study(5000)
    with website({f"/rows.{kind}": as_csv(rows) if kind == "csv" else rows.to_parquet()}, Fickle) as site:
        done = python("-m", "bigglmm", "check", "y ~ x", f"{site.url}/rows.{kind}", "--family=gaussian")
    assert done.returncode == 0 and "5,000" in done.stdout, (done.returncode, done.stdout, done.stderr)


def test_a_slow_download_is_not_cut_off_while_it_flows(monkeypatch):
    import aiohttp

    class Slow(Site):
        def gives_range(self, first, last):
            return False

        def send(self, body):
            for start in range(0, len(body), 100):
                self.wfile.write(body[start : start + 100])
                threading.Event().wait(0.1)

    # aiohttp gives each request five minutes in all. Here half a second stands for them.
    monkeypatch.setattr("aiohttp.client.DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.5))
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    with website({"/rows.csv": as_csv(study())}, Slow) as site:
        unshared = {"block_size": 12345}  # fsspec keeps a client for each set of options
        assert linear("y ~ x", bigglmm.Source(f"{site.url}/rows.csv", storage_options=unshared)).nobs == 60


@pytest.mark.slow
def test_web_addresses_need_no_extra_and_a_missing_client_is_named():
    with website({"/rows.csv": as_csv(study())}) as site:
        check = f"bigglmm.check('y ~ x', '{site.url}/rows.csv', family='gaussian')"
        said = python("-c", f"import sys; sys.modules['aiohttp'] = None; import bigglmm; print({check})").stdout
    assert "pip install aiohttp" in said, said
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert any(need.startswith("fsspec[http]") for need in needs)


@pytest.mark.parametrize("fault", ["another range", "too long", "too short", "another length"])
def test_a_reply_with_other_bytes_than_the_range_is_not_used(fault):
    data = study(5000).to_parquet()

    def answer(request):
        if "Range" not in request.headers:
            return 200, {"Content-Length": len(data)}, data
        first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
        stated, body = f"bytes {first}-{last}/{len(data)}", data[first : last + 1]
        if last and fault == "another range":
            stated, body = f"bytes 0-{last - first}/{len(data)}", data[: last - first + 1]
        elif last and fault == "another length":
            stated, body = f"bytes {first}-{last}/{len(data) + 1}", bytes(len(body))
        elif last:
            body = body * 3 if fault == "too long" else body[:-1]
        return 206, {"Content-Length": len(body), "Content-Range": stated}, body

    with scripted(answer) as site:
        assert_same(linear("y ~ x", f"{site.url}/rows.parquet"), linear("y ~ x", study(5000)))


def test_a_store_cannot_hand_arrow_more_bytes_than_it_asked_for():
    data = bytes(range(100))
    assert remote.Ranged(lambda start, end: data, 100).read(10) == data[:10]
    with pytest.raises(OSError, match="50 bytes where 10"):
        remote.Ranged(lambda start, end: data[:50], 100).read(10)


def test_a_cut_shows_even_where_no_length_is_ever_stated(monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0, 0))
    whole, half = as_csv(study()), as_csv(study()[:30])
    replies = [whole, half, whole]  # from the last; the first request only asks for the length
    with scripted(lambda request: (200, {}, replies.pop() if replies and request.command == "GET" else whole)) as site:
        assert linear("y ~ x", f"{site.url}/rows.csv").nobs == 60 and not replies


def test_a_length_of_nothing_is_not_believed():
    whole = study().to_parquet()
    with scripted(lambda request: (200, {"Content-Length": len(whole) * (request.command == "GET")}, whole)) as site:
        assert linear("y ~ x", f"{site.url}/rows.parquet").nobs == 60


PAGE = {"Content-Type": "text/html"}
ODD_REPLIES = {
    "not ready": ("rows.csv", 202, {}, b"x,y\n1,2\n2,1\n3,5\n"),
    "a part": ("rows.csv", 206, {"Content-Range": "bytes 0-15/99"}, b"x,y\n1,2\n2,1\n3,5\n"),
    "a negative length": ("rows.csv", 200, {"Content-Length": -5}, b"x,y"),
    "a vast length": ("rows.parquet", 200, {"Content-Length": 2**62}, b"PAR1"),
    "no gzip": ("rows.csv", 200, {"Content-Encoding": "gzip"}, b"x,y"),
    "a circle": ("rows.csv", 302, {"Location": "/rows.csv"}, b""),
    "nowhere": ("rows.csv", 302, {}, b""),
    "a login page": ("rows.parquet", 200, PAGE, b"<html>Please log in</html>"),
    "endless folders": ("rows/", 200, PAGE, b'<a href="again/"><a href="more/">'),
    "several pages": ("rows/", 200, PAGE, b'<a href="a.csv"><a href="?page=2">'),
}


@pytest.mark.parametrize("kind", ODD_REPLIES)
def test_any_other_reply_is_refused(kind, monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", ())
    name, *reply = ODD_REPLIES[kind]
    with scripted(lambda request: reply) as site, refused("Cannot"):
        linear("y ~ x", f"{site.url}/{name}")
