"""Plans: which coefficients are updated together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.control import Blocks
from bigglmm.design.design import Design
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import same_term

_NAMED_PLANS = ("auto", "support")
_MAX_QUOTED = 20


@dataclass(frozen=True)
class SweepStage:
    """Blocks of positions in coef that no row shares, so that one pass serves them all.

    If the blocks are the codes of one key, `key` is that key and `codes` has each block's code.
    """

    blocks: list[Ints]
    key: int = -1
    codes: Sequence[int] = ()


def _is_block(block: object) -> bool:
    """Tell whether something is a term's name, or a list of such names."""
    return isinstance(block, str) or (isinstance(block, list | tuple) and all(isinstance(name, str) for name in block))


def _term_named(name: str, terms: list[str]) -> str:
    """Return the term that a user means, who may write 1 for the intercept, or an interaction the other way round."""
    spellings = {name, "Intercept" if name == "1" else name, ":".join(reversed(name.split(":")))}
    for term in terms:
        if any(same_term(term, spelling) for spelling in spellings):
            return term
    raise BigGLMMError(
        f"blocks names {name!r}, which is no term of the model.{suggest(name, terms)} "
        f"Its terms are {examples(terms, _MAX_QUOTED)}."
    )


def check_blocks(blocks: object, fixed: Sequence[str], random: Sequence[str]) -> str | list[list[str]]:
    """Return the plan's name, or the fixed terms of each block. The random terms are one block, and need no mention."""
    if isinstance(blocks, str) and blocks in _NAMED_PLANS:
        return blocks
    if not isinstance(blocks, list | tuple) or not all(map(_is_block, blocks)):
        raise BigGLMMError(
            f'blocks must be "auto", "support", or lists of terms, as [["Intercept", "x"], ["g"]], not {blocks!r}.'
        )
    seen: set[str] = set()
    plan = []
    for block in blocks:
        fixed_terms = []
        for name in [block] if isinstance(block, str) else block:
            term = _term_named(name, [*fixed, *random])
            if term in seen:
                raise BigGLMMError(f"blocks names {term!r} more than once. Put each term in one block.")
            seen.add(term)
            if term in fixed:
                fixed_terms.append(term)
        if fixed_terms:
            plan.append(fixed_terms)
    omitted = [term for term in fixed if term not in seen and term != "Intercept"]
    if omitted:
        raise BigGLMMError(f"blocks omits {examples(omitted, _MAX_QUOTED)}. Put each fixed term in one block.")
    if "Intercept" in fixed and "Intercept" not in seen:
        plan.insert(0, ["Intercept"])
    return plan


def stages_of(model: Model, blocks: Blocks) -> list[SweepStage]:
    """Return the stages of a sweep. `auto` has none, since sparse rows make the joint step as cheap as a sweep."""
    if blocks == "auto":
        return []
    if blocks == "support":
        return _by_support(model.design, model.positions)
    columns = model.design.parts.terms
    stages = []
    for block in blocks:
        positions = np.concatenate([model.positions[columns[name].start : columns[name].stop] for name in block])
        if (positions >= 0).any():
            stages.append(SweepStage([positions[positions >= 0]]))
    return stages


def _by_support(design: Design, positions: Ints) -> list[SweepStage]:
    """Return the plan of Guha and Ryan's section 2.4, in which columns with the same non-zero rows are a block.

    A number counts as non-zero in every row.
    """
    positions = np.append(positions, -1)  # for the codes that have no column
    slots_by_key: dict[int, list[Ints]] = {}
    for slot in design.parts.slots:
        slots_by_key.setdefault(slot.key, []).append(positions[slot.columns])
    stages = []
    for key in sorted(slots_by_key, key=lambda key: key < 0):  # the columns without a factor come last
        # This has a row for each code of the key, with the position in coef of each slot's column for that code.
        by_code = np.array(slots_by_key[key]).T
        blocks = {code: block[block >= 0] for code, block in enumerate(by_code) if (block >= 0).any()}
        if blocks:
            stages.append(SweepStage(list(blocks.values()), key, list(blocks)))
    return stages
