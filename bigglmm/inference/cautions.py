"""What a reader should know before trusting a solution."""

from __future__ import annotations

import numpy as np

from bigglmm.control import Control
from bigglmm.design.scan import Dataset
from bigglmm.errors import Note
from bigglmm.system.solution import Solution


def about(solution: Solution, control: Control, dataset: Dataset) -> list[Note]:
    notes = [*_boundaries(solution), *_bias(solution), *_dispersion(solution, dataset)]
    unbinding = {(structure.name, structure.unbinds_mean) for structure in solution.model.structures}
    if not solution.model.reml and any(
        (row["term"], row["parameter"]) in unbinding and not row["boundary"] for row in solution.variance
    ):
        text = (
            "By ML, a Leroux model's intervals for the intercept and the risks are too short. For those use reml=True."
        )
        notes.append(Note(text))
    if not solution.converged and "distance" in solution.details:
        text = (
            f"The fit did not converge: the score still asks for a step of {solution.details['distance']:.2g} "
            f"standard errors, and these are its last values. Raise max_iter from {control.max_iter}, or simplify "
            "the model."
        )
        notes.insert(0, Note(text, True))
    return notes


def _boundaries(solution: Solution) -> list[Note]:
    notes, space = [], solution.space
    idle, fixed = space.idle(solution.v), solution.details["fixed"]
    for i, row in enumerate(solution.variance):
        name, value = f"{row['parameter']} of {row['term']}", row["estimate"]
        if fixed[i]:
            notes.append(Note(f"{name} was fixed at {value:.6g}."))
        elif row["boundary"] and idle[i]:
            notes.append(
                Note(f"{name} has no effect while the variance is at its boundary, so its value is arbitrary.")
            )
        elif row["boundary"]:
            limit = " " + space.parameters[i].at_ends[bool(solution.v[i] > space.lower[i])]
            wild = np.isinf(space.scales[i].ends).any() and 0 < value < np.inf
            if wild:
                limit = " The data do not bound it, and this is only where the search stops."
            notes.append(
                Note(f"{name} is on the boundary, at {value:.6g}, and has no Wald interval.{limit}".strip(), bool(wild))
            )
    return notes


def site_variances(solution: Solution, k: int) -> np.ndarray:
    """The variance of each observed level's first effect, given the data, the coefficients and its neighbours."""
    structure, span = solution.model.structures[k], solution.model.spans[k]
    at = span.start + np.unique(structure.index)
    block = solution.factored.random
    return block.entries()[solution.gram.sparsity.starts[at]]


def _bias(solution: Solution) -> list[Note]:
    """The expansions behind PQL and Laplace are in the effects' conditional variance."""
    model, family, notes = solution.model, solution.model.family, []
    if not family.discrete or solution.method not in ("pql", "laplace", "la1", "la2a", "la2b", "transform"):
        return []
    for k, structure in enumerate(model.structures):
        variances = site_variances(solution, k)
        held = solution.gram.diagonal[model.spans[k].start + np.unique(structure.index)]
        # The share of a level's precision that its own rows give, times the variance that is left.
        strain = float(np.mean(variances * np.minimum(held * variances, 1)))
        exact = "sml" if structure.term.is_iid else "mcemg"
        call = f'fit.refine("{exact}")' if structure.width == 1 and family.has_likelihood else None
        little = f"The levels of {structure.name} hold little information each"
        if solution.method == "pql" and (strain > 0.1 or (np.median(held) < 1 and family.takes_trials)):
            better = " or, better, ".join(filter(None, ['method="laplace"' * family.has_likelihood, call]))
            text = f"{little}, so PQL is likely to be biased, with variances too small."
            notes.append(Note(f"{text} Use {better or 'a family with a likelihood'}.", True))
        elif solution.method != "pql" and (strain > 0.25 or (np.median(held) < 1 and family.takes_trials)):
            name = "the Laplace approximation" if solution.method == "laplace" else solution.method
            remedy = f"For the exact likelihood use {call}." if call else "Treat the variances as too small."
            notes.append(Note(f"{little}, too little for {name}, which is likely to be biased. {remedy}", True))
    return notes


def _dispersion(solution: Solution, dataset: Dataset) -> list[Note]:
    family, left = solution.model.family, solution.details["df_resid"]
    binary = family.takes_trials and dataset.sums.weight <= dataset.informative
    if family.wider is None or family.parameters or binary or not left > 10:
        return []
    # Rare counts make Pearson's statistic noisy: a row's term has variance 2 + 1 / mean.
    noise = np.sqrt((2 + dataset.informative / max(dataset.sums.total, 1)) / left)
    if not solution.dispersion > 1.3 + 6 * noise:
        return []
    text = (
        f"The Pearson dispersion is {solution.dispersion:.3g}: the response is overdispersed, and the standard errors "
        f'are too small. Use family="{family.wider}", robust=, or another random term.'
    )
    return [Note(text, True)]
