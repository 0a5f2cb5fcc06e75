"""Whether the columns of some terms lie in the span of those of others."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bigglmm.control import Control
from bigglmm.design import opening, scan
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.setup import set_up
from bigglmm.families import MEASURED
from bigglmm.fitting.reopening import Origin
from bigglmm.formula.nodes import Apply, Column, Node, columns_of
from bigglmm.formula.terms import Factor, Term
from bigglmm.results.fitted_model import FittedModel

INTERCEPT: Term = ()

_SPAN_THEIR_ARGUMENT = ("poly", "scale", "center", "cr", "margin")


def _spans_argument(transform: Apply, argument: Node) -> bool:
    """Return whether a transform is of this argument, and its columns, with a constant, span that."""
    is_spline = transform.function == "bs" and transform.option("degree") > 0
    return (transform.function in _SPAN_THEIR_ARGUMENT or is_spline) and transform.arguments[0] == argument


def _factor_spans(outer: Factor, inner: Factor) -> bool:
    """Return whether one main effect, with a constant, spans another: as C(x) does any function of x, or bs(x) x."""
    if outer.categorical and isinstance(outer.node, Column) and columns_of(inner.node) == [outer.node.name]:
        return True
    return not inner.categorical and isinstance(outer.node, Apply) and _spans_argument(outer.node, inner.node)


def _is_spanned_by_formula(term: Term, others: Sequence[Term]) -> bool:
    """Return whether the formula alone shows that a term lies in the span of others."""
    if frozenset(term) in map(frozenset, others):
        return True
    if len(term) != 1 or INTERCEPT not in others:
        return False
    return any(_factor_spans(other[0], term[0]) for other in others if len(other) == 1)


class SpanTest:
    """Tells whether some terms of a smaller model are spanned by some of a larger one, by the rows if need be.

    `lacked_rows` says afterwards whether the rows were needed, and neither fit had them.
    """

    def __init__(self, small: FittedModel, large: FittedModel) -> None:
        self._model = large.solution.model
        self._origins = [fit.origin for fit in (large, small) if fit.origin.source is not None]
        self.lacked_rows = False

    def is_within(self, inner: Sequence[Term], outer: Sequence[Term]) -> bool:
        """Return whether the columns of the inner terms lie in the span of the outer terms'."""
        in_doubt = [term for term in inner if not _is_spanned_by_formula(term, outer)]
        if not in_doubt:
            return True
        if not outer:  # the models are then surely not nested, whatever was in doubt before
            self.lacked_rows = False
            return False
        # Terms lie in the span of others if adding them changes neither the rank nor the informative rows.
        for origin in self._origins:
            with suppress(BigGLMMError):  # this source may lack the other's columns
                return self._rank_and_rows(origin, [*outer, *in_doubt]) == self._rank_and_rows(origin, outer)
        self.lacked_rows = True
        return False

    def _rank_and_rows(self, origin: Origin, terms: Sequence[Term]) -> tuple[int, float]:
        """Read the rows for a GLM of these terms, and return its rank and the number of its informative rows."""
        model = self._model
        family = MEASURED if model.family.further_predictors else model.family
        distinct_terms = sorted({frozenset(term): term for term in terms}.values(), key=len)
        formula = replace(model.design.roles.formula, fixed=tuple(distinct_terms), random=(), smooths=())
        roles = replace(model.design.roles, cluster=None, further=(), formula=formula)

        source = origin.rows(None, "compare")
        selection, where = opening.open_columns(source, roles.columns, roles.uses)
        request = scan.request_for(roles, selection, family, where, "drop", None)
        with origin.executor() as executor:
            dataset = scan.scan(selection, request, executor, source)
            problem = set_up(dataset, family, None, executor, Control(), exact=False, reml=False)
        return int((~problem.model.dropped).sum()), dataset.informative
