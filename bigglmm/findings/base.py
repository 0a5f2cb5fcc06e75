"""What all findings have in common."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice

from msgspec import Struct

from bigglmm.errors import BigGLMMWarning

MAX_QUOTED = 20  # no sentence quotes more examples than this


class Finding(Struct, frozen=True, eq=False):
    """A line of `Fit.notes`, or a remark on another call. A subclass adds its fields and its sentence.

    Two findings are equal if they tell the user the same, even if their numbers differ in digits that are not shown.
    """

    @property
    def code(self) -> str:
        """The name of its kind, which is stored with a fit."""
        return type(self).__name__

    @property
    def warning(self) -> bool:
        """Whether the public functions also issue it as a warning."""
        return False

    def sentence(self) -> str:
        """Return what the user reads."""
        raise NotImplementedError

    def is_a(self, *kinds: type[Finding]) -> bool:
        """Tell whether it is of one of these kinds. Unlike `isinstance`, this also knows a stored fit's findings."""
        return any(self.code == kind.__name__ for kind in kinds)

    def as_warning(self) -> BigGLMMWarning:
        """Return the warning to issue, which carries this finding."""
        warning = BigGLMMWarning(self.sentence())
        warning.finding = self
        return warning

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Finding) and (self.sentence(), self.warning) == (other.sentence(), other.warning)

    def __hash__(self) -> int:
        return hash(self.sentence())


class Caution(Finding, frozen=True):
    """A finding that is always a warning."""

    @property
    def warning(self) -> bool:
        return True


class StoredFinding(Finding, frozen=True):
    """A finding of a loaded fit, in the words of the release that made it. `kind` is its code, or empty if unknown."""

    kind: str
    text: str
    is_warning: bool

    @property
    def code(self) -> str:
        return self.kind

    @property
    def warning(self) -> bool:
        return self.is_warning

    def sentence(self) -> str:
        return self.text


def first_few(items: Iterable[object]) -> tuple[str, ...]:
    """Return as many of the items as a sentence may quote, and one more to show that the list goes on."""
    return tuple(str(item) for item in islice(items, MAX_QUOTED + 1))


def warnings_first(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings without repeats, the warnings first and otherwise in their order."""
    return sorted(dict.fromkeys(findings), key=lambda finding: not finding.warning)
