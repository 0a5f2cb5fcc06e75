"""What a family knows about the search for its parameters."""

from __future__ import annotations

from bigglmm.arrays import Floats
from bigglmm.families.traits import FamilyTraits

PathToLimit = list[tuple[Floats, float]]
"""Coordinates of psi on the way to a limit, which comes last, each with the shift of eta that goes with it."""


class SearchHints:
    """Starts, other maxima and limits of a family's parameters. By default there are none."""

    def __init__(self, family: FamilyTraits) -> None:
        self.family = family

    @property
    def refuses_separation(self) -> bool:
        """Whether a coefficient on its way to infinity is an error. With further predictors it may go there."""
        return self.family.has_zeros and not self.family.further_predictors

    def start(self, mean: float, pearson: float) -> Floats | None:
        """Return the coordinates of psi to start from, or None for the parameters' default starts.

        `mean` is the mean response, and `pearson` is Pearson's dispersion about it at those defaults.
        """
        return None

    def other_maxima(self, psi: Floats) -> list[Floats]:
        """Return the coordinates of psi at which the likelihood may have other maxima than the one at psi."""
        return []

    def path_to_limit(self, psi: Floats) -> PathToLimit:
        """Return the points that lead on from psi to a limit, if psi and eta may be going there together.

        Each has the coordinates of psi and the shift of eta that goes with them, and the limit comes last.
        """
        return []

    def truncated_path_to_limit(self, psi: Floats) -> PathToLimit:
        """Return `path_to_limit` for the family's positive responses alone, as under a hurdle."""
        return []
