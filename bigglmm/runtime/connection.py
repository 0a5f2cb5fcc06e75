"""Reaching a dask scheduler."""

from __future__ import annotations

import distributed


def has_current_client() -> bool:
    try:
        distributed.get_client()
    except ValueError:
        return False
    return True
