"""Covariance structures and neighbour graphs."""

from __future__ import annotations

from bigglmm.effects.areal import BYM2, Areal, Intrinsic, Leroux
from bigglmm.effects.base import Setting, Structure
from bigglmm.effects.geostatistical import Field
from bigglmm.effects.grouped import Independent, Slopes
from bigglmm.effects.temporal import Autoregression, RandomWalk

STRUCTURES: dict[str, type[Structure]] = {
    "iid": Independent,
    "slopes": Slopes,
    "leroux": Leroux,
    "icar": Intrinsic,
    "bym2": BYM2,
    "ar1": Autoregression,
    "rw1": RandomWalk,
    "rw2": RandomWalk,
    "exponential": Field,
    "matern": Field,
    "spherical": Field,
}


def needs_graph(kind: str) -> bool:
    return issubclass(STRUCTURES[kind], Areal)


def make_structure(setting: Setting) -> Structure:
    return STRUCTURES[setting.term.kind](setting)
