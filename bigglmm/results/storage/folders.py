"""What may be replaced when a fit or a report is written, and what an earlier fit must not leave behind."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection

import numpy as np

from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import outputs, ownership, store
from bigglmm.results.storage.files import ARRAYS, INDEX, REPORT
from bigglmm.runtime.secrets import redact
from bigglmm.system.solution import Solution

_ALWAYS_WRITTEN = (INDEX, ARRAYS, "coefficients.csv", "variance.csv", "random_effects.csv")
_SOMETIMES_WRITTEN = {REPORT, "smooths.csv", "step.json"}
_INDEX_HEAD = 200  # bytes, within which an index names its format version


def signature(solution: Solution) -> str:
    """Return the HTML tag by which a report says which fit it shows."""
    digest = hashlib.sha256(ascii((solution.model.design.roles.formula.text, solution.method.name)).encode())
    for values in (solution.coef, solution.theta, solution.covariance):
        digest.update(np.ascontiguousarray(values).data)
    return f'<meta name="bigglmm-fit" content="{digest.hexdigest()[:16]}">'


def _holds_fit(folder: store.Location, options: store.Options) -> bool:
    [index] = outputs.read(folder, [INDEX], options)
    return index is not None and b'"format_version"' in index[:_INDEX_HEAD]


def outdated(folder: store.Location, solution: Solution, options: store.Options) -> list[str]:
    """Return the files that an earlier fit left, and that must not stand beside this one."""
    if not _holds_fit(folder, options):
        return []
    names = []
    for name in sorted(_SOMETIMES_WRITTEN & set(store.list_folder(folder, options))):
        head = ownership.head_of(store.join(folder, name), options) or b""
        is_ours = re.match(ownership.BEGINNINGS[name], head, re.DOTALL)
        if is_ours and signature(solution).encode() not in head:
            names.append(name)
    return names


def check_report(path: store.Location, options: store.Options) -> None:
    """Refuse a path that holds anything but an earlier report."""
    ownership.check_file(path, ownership.PAGE, options)


def check_target(
    folder: store.Location, options: store.Options = None, expected: Collection[str] = (), report: bool = False
) -> None:
    """Refuse a folder that holds something other than a fit, or in which a fit would replace a file of the user's.

    `expected` has the other names that this run puts there, and `report` says whether it writes a report too.
    """
    store.check_writable(ownership.through_links(folder), options)
    others = set(store.list_folder(folder, options)) - {*expected, "checkpoint.npz", REPORT}
    visible = sorted(name for name in others if not name.startswith((".", "_")))
    if visible and not _holds_fit(folder, options):
        raise BigGLMMError(
            f"{redact(folder, options)} is not a saved fit, and holds {examples(visible, 3)}. "
            "Give a new or empty folder."
        )
    written = list(_ALWAYS_WRITTEN)
    if report:
        written.append(REPORT)
    ownership.check_names(folder, written, options)
