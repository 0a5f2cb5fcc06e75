"""The arguments of `Fit.totals`, checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from bigglmm.design.variables import Roles
from bigglmm.design.weights import may_be_expression, parse_weights
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.fitting.specification import check_seed
from bigglmm.formula.nodes import Column, Node, columns_of
from bigglmm.io.rows.source import Source
from bigglmm.results.arguments import check_alpha

STATISTICS = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True)
class TotalsRequest:
    """What is to be summed. The fields are the arguments of `Fit.totals`, where `by` and `versus` may be empty."""

    by: tuple[str, ...]
    weights: str | None
    versus: dict[str, object]
    average: bool
    ratio: bool
    draws: int | None
    seed: int
    alpha: float

    @property
    def n_scenarios(self) -> int:
        return 2 if self.versus else 1

    def weight_nodes(self, roles: Roles, source: Source) -> tuple[Node, ...]:
        """Return the expressions whose product is a row's weight.

        A row counts as often as the fit's `freq_weights` say, if the source has those and `weights` does not use them.
        """
        copies = columns_of(roles.freq_node)
        if self.weights is None and not copies:
            return ()
        present = source.open().names([*copies, *filter(None, [self.weights])])
        nodes: list[Node] = []
        if self.weights is not None:
            is_expression = self.weights not in present and may_be_expression(self.weights)
            nodes.append(parse_weights(self.weights) if is_expression else Column(self.weights))
        if roles.freq_node is not None and set(copies) <= set(present) and set(copies).isdisjoint(columns_of(*nodes)):
            nodes.append(roles.freq_node)
        return tuple(nodes)


def columns_of_mean(roles: Roles) -> list[str]:
    """Return the columns on which a row's mean depends."""
    nodes = [*(factor.node for factor in roles.factors), *roles.formula.offsets]
    return list(dict.fromkeys([*columns_of(*nodes), *roles.groups]))


def _check_by(by: object) -> tuple[str, ...]:
    if by is None:
        return ()
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise BigGLMMError("by must be the name of a column, or a list of different names.")
    return tuple(map(str, names))


def _check_versus(versus: object, roles: Roles) -> dict[str, object]:
    if versus is None:
        return {}
    if not isinstance(versus, Mapping) or not versus:
        raise BigGLMMError(f'versus must give columns their other values, as {{"pm10": 10}}, not {versus!r}.')
    known = columns_of_mean(roles)
    for name, value in versus.items():
        if name not in known:
            raise BigGLMMError(
                f"versus names {name!r}, on which the mean does not depend.{suggest(str(name), known)} The model's "
                f"columns are [{examples(known, 10)}]."
            )
        if value is None and name not in roles.groups:
            raise BigGLMMError(f"None in versus sets random effects to 0, and {name!r} has none. Give it a value.")
        if not isinstance(value, str | None) and (isinstance(value, Iterable) or value != value):
            raise BigGLMMError(f"versus must give {name!r} one value that is not missing, for all rows.")
    return dict(versus)


def check_totals(
    roles: Roles,
    by: object = None,
    weights: object = None,
    versus: object = None,
    average: object = False,
    ratio: object = False,
    draws: object = None,
    seed: object = 0,
    alpha: object = 0.05,
) -> TotalsRequest:
    """Return the arguments of `Fit.totals` for a model, or refuse them."""
    for name, switch in (("average", average), ("ratio", ratio)):
        if not isinstance(switch, bool | np.bool_):
            raise BigGLMMError(f"{name} must be True or False, not {switch!r}.")
    if weights is not None and not isinstance(weights, str):
        raise BigGLMMError("weights must be the name of a column, or an expression of columns. Add them to the rows.")
    if ratio and versus is None:
        raise BigGLMMError('ratio=True divides by the total under versus. Give that too, as versus={"hospital": None}.')
    n_draws = None
    if draws is not None:
        if isinstance(draws, bool) or not isinstance(draws, Integral) or draws < 1:
            raise BigGLMMError(f"draws must be a whole number of at least 1, not {draws!r}.")
        n_draws = int(draws)
    return TotalsRequest(
        by=_check_by(by),
        weights=weights,
        versus=_check_versus(versus, roles),
        average=bool(average),
        ratio=bool(ratio),
        draws=n_draws,
        seed=check_seed(seed),
        alpha=check_alpha(alpha),
    )
