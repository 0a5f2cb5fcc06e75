"""HTML from the templates beside this file. They escape every value that is not marked as our own markup."""

from __future__ import annotations

import base64
import hashlib
import json
import re
from functools import cache
from importlib import resources

import jinja2
import numpy as np
from markupsafe import Markup

from bigglmm.arrays import Array
from bigglmm.version import __version__

_SCRIPTS = ("helpers.js", "level_table.js", "table_control.js", "viewport.js", "map.js", "start.js")
_BREAK_BESIDE_A_TAG = re.compile(r"(?:(?<=>)|(?<=%})|(?<=#}))\n\s*|\n\s*(?=<|{%|{#|\Z)")
_LONGEST_TITLE = 80  # characters


def _read(folder: str, name: str) -> str:
    return resources.files(__package__).joinpath(folder).joinpath(name).read_text("utf-8")


def _template_source(name: str) -> str:
    """Return a template without its layout. A line break beside a tag is dropped, and any other is one space."""
    source = _BREAK_BESIDE_A_TAG.sub("", _read("templates", name))
    return re.sub(r"\n\s*", " ", source)


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(_template_source)
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, extensions=["jinja2.ext.do"]
    )


def render(template: str, **values: object) -> str:
    """Return the HTML of a template with these values."""
    return _environment().get_template(template).render(values)


def document(title: str, body: str, data: object = None, signature: str = "") -> bytes:
    """Return a whole page around the HTML `body`, in one file that asks for no other.

    Only a page with `data` has scripts, which read that data. Its policy lets no other script run, whatever a user's
    text may hold. `signature` is a tag for the page's head.
    """
    scripts = None
    if data is not None:
        code = "\n".join(['"use strict";', "(() => {", *(_read("static", name) for name in _SCRIPTS), "})();"])
        digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
        text = json.dumps(data, separators=(",", ":"), allow_nan=False, default=_packed)
        # Without a "<", no text in the data can end its element.
        scripts = {"code": Markup(code), "digest": digest, "data": Markup(text.replace("<", r"\u003c"))}
    page = render(
        "document.html",
        title=title[:_LONGEST_TITLE],
        signature=Markup(signature),
        style=Markup(_read("static", "report.css")),
        body=Markup(body),
        scripts=scripts,
        version=__version__,
    )
    return page.encode(errors="xmlcharrefreplace")


def _packed(values: Array) -> list[str]:
    """Return an array's type and its little-endian bytes in base 64, which the scripts' `unpack` reads."""
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return [little_endian.dtype.str[1:], base64.b64encode(little_endian.tobytes()).decode()]
