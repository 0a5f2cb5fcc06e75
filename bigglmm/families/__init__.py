"""The registry of families."""

from __future__ import annotations

from bigglmm.errors import BigGLMMError, suggest
from bigglmm.families.base import Family
from bigglmm.families.beta import Beta
from bigglmm.families.beta_binomial import BetaBinomial
from bigglmm.families.binomial import Binomial, QuasiBinomial
from bigglmm.families.gamma import Gamma
from bigglmm.families.gaussian import Gaussian
from bigglmm.families.hurdle import Hurdle
from bigglmm.families.links import LINKS
from bigglmm.families.negative_binomial import NegativeBinomial
from bigglmm.families.negative_binomial_1 import NegativeBinomial1
from bigglmm.families.poisson import Poisson, QuasiPoisson
from bigglmm.families.tweedie import Tweedie
from bigglmm.families.two_part import TwoPartFamily
from bigglmm.families.zero_inflation import Inflated

FAMILIES: dict[str, type[Family]] = {}

ZERO_PARTS: dict[str, type[TwoPartFamily]] = {Inflated.zero_part: Inflated, Hurdle.zero_part: Hurdle}
"""The parts for zeros, by the argument of `fit` that adds each to a family."""

_STATSMODELS_NAMES = {
    "negativebinomial": "negative_binomial",
    "inversepower": "inverse",
    "inverse_power": "inverse",
}


def register(*families: type[Family]) -> None:
    """Make families known by their names."""
    FAMILIES.update({family.name: family for family in families})


register(Poisson, Binomial, NegativeBinomial, Gaussian, Gamma, QuasiPoisson, QuasiBinomial)
register(NegativeBinomial1, Tweedie, Beta, BetaBinomial)


def _statsmodels_name(family_or_link: object) -> str:
    """Return our name for one of statsmodels' families or links."""
    name = type(family_or_link).__name__.lower()
    return _STATSMODELS_NAMES.get(name, name)


def _names_of(family: object, link: str | None) -> tuple[object, str | None]:
    """Return the names of a statsmodels family and its link. Anything else is returned as it is."""
    if isinstance(family, type) and family.__module__.startswith("statsmodels."):
        family = family()
    if not (type(family).__module__.startswith("statsmodels.") and hasattr(family, "link")):
        return family, link
    its_link = _statsmodels_name(family.link)
    if link not in (None, its_link):
        raise BigGLMMError(f"link={link!r} contradicts the family object's {its_link} link. Give only one.")
    return _statsmodels_name(family), its_link


def parameters_fixed_by(family: object) -> dict[str, float]:
    """Return the parameters that a statsmodels family object fixes."""
    return {"power": family.var_power} if hasattr(family, "var_power") else {}


def _with_zero_part(plain: Family, argument: str) -> Family:
    """Return a family with the part for its zeros that this argument of `fit` adds."""
    if argument in plain.takes_zeros:
        return ZERO_PARTS[argument](plain)
    takers = ", ".join(name for name, other in FAMILIES.items() if argument in other.takes_zeros)
    remedy = f"Use {plain.takes_zeros[0]}= in its place" if plain.takes_zeros else "Leave it out, or use one of those"
    raise BigGLMMError(f"{argument}= is for the families {takers}, and not for {plain.name}. {remedy}.")


def make_family(family: object, link: str | None = None, zeros: str | None = None) -> Family:
    """Return a family from its name and link, or from a statsmodels family. `zeros` is a key of `ZERO_PARTS`."""
    name, link = _names_of(family, link)
    if not isinstance(name, str) or name not in FAMILIES:
        raise BigGLMMError(
            f"Unknown family {name!r}.{suggest(str(name), FAMILIES)} Choose one of {', '.join(FAMILIES)}."
        )
    kind = FAMILIES[name]
    if link is not None and link not in kind.links:
        raise BigGLMMError(f"The {name} family does not take link={link!r}. Choose one of {', '.join(kind.links)}.")
    plain = kind(LINKS[link or kind.links[0]])
    return plain if zeros is None else _with_zero_part(plain, zeros)


MEASURED = make_family("gaussian")
"""The family that takes any response, for reading rows whose response does not matter."""
