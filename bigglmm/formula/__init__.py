"""The formula language: a parser and an evaluator over an allow-list."""

from bigglmm.formula.parser import parse
from bigglmm.formula.terms import Formula, RandomTerm

__all__ = ["Formula", "RandomTerm", "parse"]
