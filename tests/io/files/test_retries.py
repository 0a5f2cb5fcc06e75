"""What is tried again, and what is not."""

import socket
import ssl
import urllib.error

import pytest
from botocore.exceptions import ClientError, EndpointConnectionError, NoCredentialsError
from s3fs.errors import translate_boto_error

from bigglmm.io.files import retries, store
from tests.helpers import refused
from tests.servers import website


def from_s3(status, code):
    answer = {"Error": {"Code": code, "Message": ""}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(ClientError(answer, "GetObject"))


def caused(error, cause):
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (from_s3(503, "SlowDown"), True),
        (from_s3(400, "RequestTimeout"), True),
        (from_s3(403, "AccessDenied"), False),
        (from_s3(400, "InvalidBucketName"), False),
        (from_s3(501, "NotImplemented"), False),
        (NoCredentialsError(), False),
        (ConnectionResetError(), True),
        (TimeoutError(), True),
        (caused(EndpointConnectionError(endpoint_url=""), ConnectionRefusedError()), True),
        (caused(EndpointConnectionError(endpoint_url=""), socket.gaierror(socket.EAI_NONAME, "")), False),
        (caused(ConnectionError(), ssl.SSLCertVerificationError()), False),
        (OSError(28, "No space left on device"), False),
        (ValueError(), False),
    ],
)
def test_only_what_may_pass_is_transient(error, expected):
    assert retries.transient(error) is expected


@pytest.mark.parametrize(("status", "requests"), [(429, 3), (503, 3), (400, 1), (401, 1), (403, 1)])
def test_a_web_server_is_asked_again_only_if_it_is_busy(status, requests, monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0, 0))
    with website({"/a": b"a"}, refusal=lambda _: status) as site, refused(status):
        store.read_bytes(f"{site.url}/a")
    assert len(site.seen) == requests


def test_retry_after_is_heeded_within_reason(monkeypatch):
    asked, slept = ["3", "86400"], []

    def request():
        if asked:
            raise urllib.error.HTTPError("", 429, "", {"Retry-After": asked.pop(0)}, None)
        return "done"

    monkeypatch.setattr("time.sleep", slept.append)
    assert retries.retried(request) == "done" and 3 <= slept[0] < 4 and 30 <= slept[1] < 40
