"""What every page has around its content."""

from __future__ import annotations

import base64
import hashlib
import json
from html import escape
from importlib import resources

import numpy as np

from bigglmm.arrays import Array
from bigglmm.version import __version__

_SCRIPTS = ("sheet.js", "atlas.js", "start.js")


def packed(values: Array) -> list[str]:
    """As the scripts unpack it."""
    own = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return [own.dtype.str[1:], base64.b64encode(own.tobytes()).decode()]


def _file(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def section(name: str, title: str, content: str) -> str:
    return f'<section id="{name}"><h2>{escape(title)}</h2>{content}</section>' * bool(content)


def document(title: str, body: str, data: object = None, head: str = "") -> bytes:
    """data: for the scripts. The policy lets only those run, whatever a user's text might hold."""
    policy, scripts = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'", ""
    if data is not None:
        code = "\n".join(['"use strict";', "(() => {", *map(_file, _SCRIPTS), "})();"])
        policy += f"; script-src 'sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}'"
        text = json.dumps(data, separators=(",", ":"), allow_nan=False, default=packed).replace("<", r"\u003c")
        scripts = f'<script type="application/json" id="data">{text}</script><script>{code}</script>'
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"{head}<title>{escape(title[:80])}</title><style>{_file('report.css')}</style></head>"
        f"<body><main>{body}<footer>bigglmm {__version__}</footer></main>{scripts}</body></html>"
    )
    return page.encode(errors="xmlcharrefreplace")
