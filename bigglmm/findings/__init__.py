"""Everything that a call has to tell the user beside its result, and the only place where that is put into words.

Each kind of finding is a small frozen class in the file of its topic. The rest of the source makes findings from
numbers and names, and recognises them by `is_a`. It never looks into their sentences.
"""

from bigglmm.findings.base import Caution, Finding, StoredFinding, first_few, warnings_first

__all__ = ["Caution", "Finding", "StoredFinding", "first_few", "warnings_first"]
