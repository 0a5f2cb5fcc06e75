"""The two files of a stored fit: an index in JSON, and the arrays that it names."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from bigglmm.control import Control
from bigglmm.errors import BigGLMMError
from bigglmm.families import FAMILIES
from bigglmm.io.files import outputs, store
from bigglmm.io.files.serialization import flatten, restore
from bigglmm.results.storage import conversion, migration
from bigglmm.results.storage.consistency import expect
from bigglmm.results.storage.schema import FORMAT_VERSION, StoredFit
from bigglmm.runtime.secrets import redact
from bigglmm.system.solution import Solution
from bigglmm.version import __version__

INDEX = "fit.json"
ARRAYS = "arrays.npz"
REPORT = "report.html"


class _CannotOpen(Exception):
    """A fit is sound, but this program cannot open it. The message goes on from "The fit in FOLDER"."""


def checksum(index: Mapping[str, object], arrays: bytes) -> str:
    """Return the digest of a fit's description and of the bytes of its arrays' file."""
    digest = hashlib.sha256(json.dumps(index["fit"], sort_keys=True).encode())
    digest.update(arrays)
    return digest.hexdigest()


def dump(solution: Solution, control: Control) -> dict[str, bytes]:
    """Return the contents of a fit's files by their names, in the newest format. The index is to be written last."""
    arrays: dict[str, Any] = {}
    fit = flatten(conversion.to_stored(solution, control), arrays)
    file = io.BytesIO()
    np.savez(file, **arrays)
    index = {"format_version": FORMAT_VERSION, "bigglmm": __version__, "fit": fit}
    index["sha256"] = checksum(index, file.getvalue())
    return {ARRAYS: file.getvalue(), INDEX: json.dumps(index, allow_nan=False).encode()}


def load(folder: store.Location, options: store.Options = None) -> tuple[Solution, Control]:
    """Return the solution that a folder holds, in any format so far, and the control under which it was fitted."""
    shown = redact(folder, options)
    index, arrays = outputs.read(folder, [INDEX, ARRAYS], options)
    if index is None:
        raise BigGLMMError(f"There is no fit in {shown}: it has no {INDEX}. Give the folder that a fit was saved in.")
    try:
        stored = _parse(index, arrays)
        control = Control(**stored.control)
        return migration.with_provenance(conversion.to_solution(stored), control), control
    except _CannotOpen as reason:
        raise BigGLMMError(f"The fit in {shown} {reason}") from None
    except Exception as error:  # whatever a damaged file makes of the reader
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise BigGLMMError(f"The fit in {shown} is damaged ({cause}). Restore it from a copy, or fit again.") from None


def _parse(index_file: bytes, arrays_file: bytes | None) -> StoredFit:
    """Return what the two files hold, in the newest format."""
    index = json.loads(index_file)
    version = index["format_version"]
    if version > FORMAT_VERSION:
        raise _CannotOpen(
            f"has format version {version}, which is newer than the {FORMAT_VERSION} that bigglmm {__version__} "
            "reads. Upgrade bigglmm."
        )
    expect(version in range(1, FORMAT_VERSION + 1), f"its format version is {version!r}")
    if arrays_file is None:
        raise ValueError(f"{ARRAYS} is missing")
    expect(checksum(index, arrays_file) == index["sha256"], f"{INDEX} and {ARRAYS} do not match their checksum")

    with np.load(io.BytesIO(arrays_file), allow_pickle=False) as arrays:
        # They are stored uncompressed, so a small file cannot fill the memory.
        n_bytes = sum(member.file_size for member in arrays.zip.infolist())
        expect(n_bytes <= len(arrays_file), "its arrays are inflated")
        saved = restore(index["fit"], arrays)
    if saved["family"] not in FAMILIES:
        raise _CannotOpen(f"has the family {saved['family']!r}, which is not registered. Import its file first.")
    migration.migrate(saved, version)
    # A count may have been written as 200.0, and a flag as 1.
    return msgspec.convert(saved, StoredFit, strict=False)
