"""The derivative of an expression in one column. A step, such as a comparison or `floor`, has none."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.formula.evaluate import Operand, States, evaluate_number
from bigglmm.formula.nodes import STATEFUL, Apply, Column, Node, columns_of, walk

Derivative = Callable[..., Floats | float]

# For each function, these are its partial derivatives in each of its arguments.
_PARTIALS: dict[str, tuple[Derivative, ...]] = {
    "+": (lambda a, b: 1, lambda a, b: 1),
    "-": (lambda a, b: 1, lambda a, b: -1),
    "*": (lambda a, b: b, lambda a, b: a),
    "/": (lambda a, b: 1 / b, lambda a, b: -a / b**2),
    "%": (lambda a, b: 1, lambda a, b: -(a // b)),
    "**": (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
    # At the corner, these are the derivatives from above.
    "minimum": (lambda a, b: 1.0 * (a < b), lambda a, b: 1.0 * (b < a)),
    "maximum": (lambda a, b: 1.0 * (a >= b), lambda a, b: 1.0 * (b >= a)),
    "negative": (lambda a: -1,),
    "log": (lambda a: 1 / a,),
    "log2": (lambda a: 1 / (a * np.log(2)),),
    "log10": (lambda a: 1 / (a * np.log(10)),),
    "log1p": (lambda a: 1 / (1 + a),),
    "exp": (np.exp,),
    "expm1": (np.exp,),
    "sqrt": (lambda a: 0.5 / np.sqrt(a),),
    "abs": (np.sign,),
    "sin": (np.cos,),
    "cos": (lambda a: -np.sin(a),),
}


def has_steps(node: Node, name: str) -> bool:
    """Tell whether the column `name` enters an expression through a function that has no derivative."""
    differentiable = (*_PARTIALS, *STATEFUL)
    steps = (part for part in walk(node) if isinstance(part, Apply) and part.function not in differentiable)
    return name in columns_of(*steps)


def slope(node: Node, name: str, known: Mapping[Node, Operand], states: States, slopes: States) -> Floats | float:
    """Return the derivative of an expression in the column `name`, by the chain rule. A step counts as flat.

    `known` holds the values of its columns, `states` the learned transforms, and `slopes` their derivatives.
    """
    if not isinstance(node, Apply):
        return float(node == Column(name))
    partials = _PARTIALS.get(node.function, ())
    if node.function in STATEFUL:
        partials = tuple(partial(slopes[node], argument=j) for j in range(len(node.arguments)))
    pairs = zip(partials, node.arguments, strict=False)
    varying = [(derivative, argument) for derivative, argument in pairs if name in columns_of(argument)]
    if not varying:
        return 0.0
    values = [evaluate_number(argument, known, states) for argument in node.arguments]
    total: Floats | float = 0.0
    with np.errstate(all="ignore"):
        for derivative, argument in varying:
            total = total + derivative(*values) * slope(argument, name, known, states, slopes)
    return total
