"""The system's Chromium, driven by Playwright, and kept off the network."""

import os
import shutil
from contextlib import contextmanager

_NO_NETWORK = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@contextmanager
def chromium():
    """Yield a running browser."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        flags = [*_NO_NETWORK, "--no-first-run", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]
        # Chromium's sandbox refuses to start as root.
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=flags, chromium_sandbox=os.geteuid() != 0
        )
        yield browser
        browser.close()
