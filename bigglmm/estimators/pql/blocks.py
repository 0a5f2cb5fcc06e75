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


@dataclass(frozen=True)
class Stage:
    """Blocks of positions in x that no row shares, so that one pass serves them all.

    key: if the blocks are codes of one key, that key, with each block's code.
    """

    blocks: list[Ints]
    key: int = -1
    codes: Sequence[int] = ()


def check_blocks(blocks: object, fixed: Sequence[str], random: Sequence[str]) -> str | list[list[str]]:
    """The plan's name, or the fixed terms of each block. The random terms are one block, and need no mention."""
    if isinstance(blocks, str) and blocks in ("auto", "support"):
        return blocks
    if not isinstance(blocks, list | tuple) or not all(
        isinstance(block, str) or (isinstance(block, list | tuple) and all(isinstance(n, str) for n in block))
        for block in blocks
    ):
        raise BigGLMMError(
            f'blocks must be "auto", "support", or lists of terms, as [["Intercept", "x"], ["g"]], not {blocks!r}.'
        )
    seen: list[str] = []
    lists = []
    for block in blocks:
        for name in [block] if isinstance(block, str) else block:
            spellings = {name, "Intercept" if name == "1" else name, ":".join(name.split(":")[::-1])}
            term = next((t for t in (*fixed, *random) if any(same_term(t, s) for s in spellings)), None)
            if term is None:
                raise BigGLMMError(
                    f"blocks names {name!r}, which is no term of the model.{suggest(name, [*fixed, *random])} "
                    f"Its terms are {examples([*fixed, *random], 20)}."
                )
            if term in seen:
                raise BigGLMMError(f"blocks names {term!r} more than once. Put each term in one block.")
            seen.append(term)
        lists.append(
            [term for term in seen[len(seen) - (1 if isinstance(block, str) else len(block)) :] if term in fixed]
        )
    if omitted := [term for term in fixed if term not in seen and term != "Intercept"]:
        raise BigGLMMError(f"blocks omits {examples(omitted, 20)}. Put each fixed term in one block.")
    return ([["Intercept"]] if "Intercept" in fixed and "Intercept" not in seen else []) + [b for b in lists if b]


def stages(model: Model, blocks: Blocks) -> list[Stage]:
    """None for `auto`: sparse rows make the joint step as cheap as a sweep, so every block is merged."""
    if blocks == "auto":
        return []
    if blocks == "support":
        return _by_support(model.design, model.positions)
    terms = model.design.parts.terms
    found = (np.concatenate([model.positions[terms[name].start : terms[name].stop] for name in b]) for b in blocks)
    return [Stage([at[at >= 0]]) for at in found if (at >= 0).any()]


def _by_support(design: Design, positions: Ints) -> list[Stage]:
    """Section 2.4: columns with the same non-zero rows are a block. A number counts as non-zero in every row."""
    at = np.append(positions, -1)
    by_key: dict[int, list[Ints]] = {}
    for slot in design.parts.slots:
        by_key.setdefault(slot.key, []).append(at[slot.columns])
    found = []
    for key, columns in sorted(by_key.items(), key=lambda item: item[0] < 0):
        blocks = {code: row[row >= 0] for code, row in enumerate(np.array(columns).T) if (row >= 0).any()}
        if blocks:
            found.append(Stage(list(blocks.values()), key, list(blocks)))
    return found
