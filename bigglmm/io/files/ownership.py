"""Telling our outputs from the user's files, which are never replaced or removed."""

from __future__ import annotations

import os
import re
import stat

from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.files.store import Location, Options
from bigglmm.runtime.secrets import redact

PAGE = (
    rb"<!doctype html>.{0,200}content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"
)
"""The pattern of how a report or a comparison begins."""

BEGINNINGS = {
    "report.html": PAGE,
    "fit.json": rb'\{"format_version": ',
    "coefficients.csv": rb"name,estimate,se,[^\n]*pvalue[^\n]*\r\n",
    "variance.csv": rb"term,parameter,estimate,se,[^\n]*\r\n",
    "random_effects.csv": rb"term,level,effect,estimate,se[^\n]*\r\n",
    "smooths.csv": rb"smooth,edf,df,[^\n]*\r\n",
    "step.json": rb'\{"inputs": "[0-9a-f]',
    "comparison.html": PAGE,
    "comparison.csv": rb"model,formula,family,method,[^\n]*\r\n",
    "_comparison.json": rb'\{"[0-9a-f]{64}": ',
    "_predictions.json": rb'\{"inputs": "[0-9a-f]',
    "_tables.json": rb'\{"inputs": "[0-9a-f]',
    "_predictions.parts": rb"\{('part-|'file': |\})",
    "run.json": rb'\{\n "started": "[^"]*",\n "seconds": ',
    "status.json": rb'\{\n "state": "\w*",\n "step": ',
}
"""The pattern of how each of our files begins, by its name. What earlier releases wrote must match too."""

_HEAD_BYTES = 2**16  # enough for any header


def through_links(path: Location) -> str:
    """Return the place that a write to this path changes."""
    return os.fspath(path) if store.is_url(path) else os.path.realpath(store.absolute(path))


def is_folder(path: Location, options: Options) -> bool:
    """Tell whether a path is a folder. In an object store, that is a name that other names begin with."""
    return bool(store.list_folder(path, options)) if store.is_url(path) else os.path.isdir(store.absolute(path))


def head_of(path: Location, options: Options) -> bytes | None:
    """Return the first bytes at a path, which are none if it is free; or None if what is there is no plain file."""
    target = through_links(path)
    if not store.exists(target, options):
        return b""
    if is_folder(target, options) or not (store.is_url(target) or os.path.isfile(target)):
        return None
    with store.refusing("read", path, options):
        backend, native_path = store.locate(target, options)
        with backend.opened(native_path, "rb") as file:
            return file.read(_HEAD_BYTES)


def is_replaceable(path: Location, beginning: bytes, options: Options) -> bool:
    """Tell whether a path is free, or has an empty file, or one that begins with this pattern."""
    head = head_of(path, options)
    if head is None:
        return False
    return not head or re.match(beginning, head, re.DOTALL) is not None


def refusal(path: Location, options: Options) -> BigGLMMError:
    """Return the refusal of a path that holds something of the user's."""
    return BigGLMMError(
        f"{redact(path, options)} is not an output of bigglmm, and would be lost. Give another place, or "
        "remove it first."
    )


def check_file(path: Location, beginning: bytes, options: Options) -> None:
    """Refuse a path at which a write would destroy something that we did not write."""
    if not is_replaceable(path, beginning, options):
        raise refusal(path, options)
    check_link(path)


def check_link(path: Location) -> None:
    """Refuse a link to a read-only file, which is how DVC and git-annex keep the only copy of an old version."""
    name = store.absolute(path)
    if os.path.islink(name) and os.path.exists(name) and not os.stat(name).st_mode & stat.S_IWUSR:
        raise BigGLMMError(f"{name} is a link to a read-only file. Give another place, or remove the link.")


def check_names(folder: Location, names: list[str], options: Options) -> None:
    """Refuse a folder in which any of these names of ours is taken by something else."""
    for name in sorted(set(names) & set(store.list_folder(folder, options))):
        path = store.join(folder, name)
        if name in BEGINNINGS:
            check_file(path, BEGINNINGS[name], options)
        else:
            check_link(path)
