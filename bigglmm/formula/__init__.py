"""The formula language: a parser, and an evaluator over an allow-list of functions.

Text becomes tokens (`tokens`). Arithmetic and conditions become a tree of nodes (`expressions`, `nodes`), which
`evaluate` computes over whole columns. The algebra of terms (`parser`) turns the rest into a `Formula` (`terms`).
Nothing that a user writes is ever executed.
"""

from bigglmm.formula.parser import parse
from bigglmm.formula.terms import Formula, RandomTerm

__all__ = ["Formula", "RandomTerm", "parse"]
