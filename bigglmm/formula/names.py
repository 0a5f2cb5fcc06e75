"""How a column's name is written in a formula."""

from __future__ import annotations

import re


def in_formula(name: str) -> str:
    """Return the name as a formula must spell it: in backquotes, unless it is a plain word."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
