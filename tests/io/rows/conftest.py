"""A mock of S3 whose listings can be made to fail."""

import logging
import threading
from urllib.parse import parse_qs

import pytest


@pytest.fixture(scope="module")
def s3():
    """A mock of S3. A listing of a prefix that is in `failing` gets that status and code."""
    import s3fs
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    mock = DomainDispatcherApplication(create_backend_app)

    def application(request, start):
        if failure := server.failing.get(parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]):
            start(failure[0], [("Content-Type", "application/xml")])
            return [f"<Error><Code>{failure[1]}</Code><Message>{failure[1]}</Message></Error>".encode()]
        return mock(request, start)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    server.failing, address = {}, f"http://127.0.0.1:{server.server_port}"
    server.options = {"key": "dummy-key", "secret": "dummy-hush", "endpoint_url": address}
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:  # a client that lacks the options stays on this machine too
        settings = {"EC2_METADATA_DISABLED": "true", "ENDPOINT_URL": address, "MAX_ATTEMPTS": "1"}
        for name, value in (settings | {"ACCESS_KEY_ID": "dummy-key", "SECRET_ACCESS_KEY": "dummy-hush"}).items():
            patch.setenv(f"AWS_{name}", value)
        server.system = s3fs.S3FileSystem(**server.options, use_listings_cache=False)
        server.system.makedirs("bucket", exist_ok=True)
        yield server
        server.system.rm("bucket", recursive=True)  # moto's buckets last as long as the process
    server.shutdown()
