"""The registry of families."""

from __future__ import annotations

from bigglmm.errors import BigGLMMError, suggest
from bigglmm.model.families.base import Family
from bigglmm.model.families.binomial import Binomial, QuasiBinomial
from bigglmm.model.families.gamma import Gamma
from bigglmm.model.families.gaussian import Gaussian
from bigglmm.model.families.negative_binomial import NegativeBinomial
from bigglmm.model.families.poisson import Poisson, QuasiPoisson
from bigglmm.model.links import LINKS

FAMILIES: dict[str, type[Family]] = {}


def register(*families: type[Family]) -> None:
    FAMILIES.update({family.name: family for family in families})


register(Poisson, Binomial, NegativeBinomial, Gaussian, Gamma, QuasiPoisson, QuasiBinomial)

_STATSMODELS = {
    "negativebinomial": "negative_binomial",
    "inversepower": "inverse",
    "inverse_power": "inverse",
}


def _statsmodels_name(thing: object) -> str:
    name = type(thing).__name__.lower()
    return _STATSMODELS.get(name, name)


def make_family(family: object, link: str | None = None) -> Family:
    """A family from its name and link, or from a statsmodels family object."""
    if isinstance(family, type) and family.__module__.startswith("statsmodels."):
        family = family()
    if type(family).__module__.startswith("statsmodels.") and hasattr(family, "link"):
        own = _statsmodels_name(family.link)
        if link not in (None, own):
            raise BigGLMMError(f"link={link!r} contradicts the family object's {own} link. Give only one.")
        family, link = _statsmodels_name(family), own
    if not isinstance(family, str) or family not in FAMILIES:
        raise BigGLMMError(
            f"Unknown family {family!r}.{suggest(str(family), FAMILIES)} Choose one of {', '.join(FAMILIES)}."
        )
    kind = FAMILIES[family]
    if link is not None and link not in kind.links:
        raise BigGLMMError(f"The {family} family does not take link={link!r}. Choose one of {', '.join(kind.links)}.")
    return kind(LINKS[link or kind.links[0]])


MEASURED = make_family("gaussian")
"""The family that takes any response, for reading rows whose response does not matter."""
