"""A family: its declarations, and four small parts that each do one job."""

from __future__ import annotations

from collections.abc import Sequence

from bigglmm.arrays import Floats
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.hints import SearchHints
from bigglmm.families.likelihood import RowLikelihood
from bigglmm.families.links import Link
from bigglmm.families.response import ResponseRules
from bigglmm.families.traits import FamilyTraits


class Family(FamilyTraits):
    """A family under one link. A subclass sets its traits, and names the classes of its parts.

    response: checks the rows as they are read, and says which of them merge.
    likelihood: gives the cells' log-likelihood and its derivatives, which is all that the estimators need.
    distribution(): gives the distribution of new responses, for prediction and checks.
    hints: tells the search where to start, and where else to look.
    """

    response_type: type[ResponseRules] = ResponseRules
    likelihood_type: type[RowLikelihood]
    distribution_type: type[ResponseDistribution]
    hints_type: type[SearchHints] = SearchHints

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.response = self.response_type(self)
        self.likelihood = self.likelihood_type(self, self.distribution())
        self.hints = self.hints_type(self)

    def distribution(self, further: Sequence[Floats] | Floats = ()) -> ResponseDistribution:
        """Return the distribution of the responses of some rows, given the values of their further predictors."""
        return self.distribution_type(self, further)

    @property
    def plain(self) -> Family:
        """The family without any part for its zeros."""
        return self
