"""Ignoring some of a library's warnings without silencing other threads."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def ignoring(message: str = "", module: str = "") -> Iterator[None]:
    """Ignore the warnings whose text, and the module that they are attributed to, start with these patterns.

    `warnings.catch_warnings` would replace the filters of the whole process, and at its end undo what other threads
    had set meanwhile. This adds one filter, and takes that one away again.
    """
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(message), Warning, re.compile(module), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # another thread may have reset the filters
            filters.remove(entry)
