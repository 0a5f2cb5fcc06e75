"""Covariance structures, and the registry from which the parser learns them."""

from __future__ import annotations

from bigglmm.covariance import areal, geostatistical, grouped, temporal
from bigglmm.covariance.base import Approximation, Setting, Structure
from bigglmm.covariance.geostatistical import Field
from bigglmm.covariance.product import Interaction
from bigglmm.covariance.smooth import Smooth
from bigglmm.covariance.space_time import space_time_field
from bigglmm.covariance.vecchia import Vecchia, field_of
from bigglmm.findings.terms import SlowExactField

__all__ = [
    "STRUCTURES",
    "Approximation",
    "Field",
    "Interaction",
    "Setting",
    "Smooth",
    "Structure",
    "Vecchia",
    "field_of",
    "make_structure",
    "register",
]

_SLOW = 1000  # sites of an exact field, beyond which a note suggests the approximation

STRUCTURES: dict[str, type[Structure]] = {}


def register(*structures: type[Structure]) -> None:
    """Let formulas name these structures by their keywords."""
    STRUCTURES.update({structure.keyword: structure for structure in structures})


register(grouped.Independent, grouped.Slopes, areal.Leroux, areal.Intrinsic, areal.BYM2)
register(temporal.Autoregression, temporal.RandomWalk, temporal.SecondOrderWalk)
register(geostatistical.Exponential, geostatistical.Matern, geostatistical.Spherical)


def make_structure(setting: Setting) -> Structure:
    """Build a term's structure. A field is approximated if the user asks for that, or if its sites are many."""
    if setting.sides and setting.term.has_field:
        space, time = setting.sides
        assert issubclass(space.term.kind, Field)
        return space_time_field(setting, space.term.kind(space), make_structure(time))
    if setting.sides:
        return Interaction(setting, *map(make_structure, setting.sides))
    if setting.splines:
        return Smooth(setting)
    assert issubclass(setting.term.kind, Structure)
    structure = setting.term.kind(setting)
    if not isinstance(structure, Field):
        return structure
    neighbours = structure.neighbours(setting.term, structure.size)
    if neighbours:
        return Vecchia(structure, neighbours)
    if structure.size > _SLOW:
        structure.notes.append(SlowExactField(structure.name, structure.size))
    return structure
