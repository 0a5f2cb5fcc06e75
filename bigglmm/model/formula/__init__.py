"""The formula language: a parser and an evaluator over an allow-list."""

from bigglmm.model.formula.parser import parse
from bigglmm.model.formula.terms import Formula, RandomTerm

__all__ = ["Formula", "RandomTerm", "parse"]
