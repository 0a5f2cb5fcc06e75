"""The registry of families."""

from __future__ import annotations

from bigglmm.errors import BigGLMMError, suggest
from bigglmm.families.base import Family
from bigglmm.families.beta import Beta
from bigglmm.families.beta_binomial import BetaBinomial
from bigglmm.families.binomial import Binomial, QuasiBinomial
from bigglmm.families.gamma import Gamma
from bigglmm.families.gaussian import Gaussian
from bigglmm.families.links import LINKS
from bigglmm.families.negative_binomial import NegativeBinomial
from bigglmm.families.negative_binomial_1 import NegativeBinomial1
from bigglmm.families.poisson import Poisson, QuasiPoisson
from bigglmm.families.tweedie import Tweedie
from bigglmm.families.zeros import PARTS

FAMILIES: dict[str, type[Family]] = {}


def register(*families: type[Family]) -> None:
    FAMILIES.update({family.name: family for family in families})


register(Poisson, Binomial, NegativeBinomial, Gaussian, Gamma, QuasiPoisson, QuasiBinomial)
register(NegativeBinomial1, Tweedie, Beta, BetaBinomial)

_STATSMODELS = {
    "negativebinomial": "negative_binomial",
    "inversepower": "inverse",
    "inverse_power": "inverse",
}


def _statsmodels_name(thing: object) -> str:
    name = type(thing).__name__.lower()
    return _STATSMODELS.get(name, name)


def held_by(family: object) -> dict[str, float]:
    """The parameters that a statsmodels family object fixes."""
    return {"power": family.var_power} if hasattr(family, "var_power") else {}


def make_family(family: object, link: str | None = None, zeros: str | None = None) -> Family:
    """A family from its name and link, or from a statsmodels family object. zeros: the argument that adds that part."""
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
    made = kind(LINKS[link or kind.links[0]])
    if zeros is not None and zeros not in kind.takes_zeros:
        takers = ", ".join(name for name, other in FAMILIES.items() if zeros in other.takes_zeros)
        other = f"Use {kind.takes_zeros[0]}= in its place" if kind.takes_zeros else "Leave it out, or use one of those"
        raise BigGLMMError(f"{zeros}= is for the families {takers}, and not for {family}. {other}.")
    return made if zeros is None else PARTS[zeros](made.link, made)


MEASURED = make_family("gaussian")
"""The family that takes any response, for reading rows whose response does not matter."""
