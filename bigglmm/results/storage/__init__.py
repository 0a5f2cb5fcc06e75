"""Saving and loading fits. A stored fit is JSON and plain arrays, so that loading it runs no code.

`schema` lists what is stored, `conversion` turns a solution into that and back, and `migration` brings the earlier
formats up to the newest. `consistency` checks what was loaded, and `folders` protects the files beside a fit.
"""

from bigglmm.results.storage.files import ARRAYS, INDEX, REPORT, checksum, dump, load
from bigglmm.results.storage.folders import check_report, check_target, outdated, signature
from bigglmm.results.storage.schema import FORMAT_VERSION

__all__ = [
    "ARRAYS",
    "FORMAT_VERSION",
    "INDEX",
    "REPORT",
    "check_report",
    "check_target",
    "checksum",
    "dump",
    "load",
    "outdated",
    "signature",
]
