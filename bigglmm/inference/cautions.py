"""What a reader should know before trusting a solution."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.design.scan import Dataset
from bigglmm.errors import Note, examples
from bigglmm.families.base import Family
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import PassJob, walk
from bigglmm.system.problem import Problem
from bigglmm.system.records import Details
from bigglmm.system.solution import Solution

_EXPANDED = 5.0  # the information at a site that the expansions in its reciprocal need


def about(solution: Solution, dataset: Dataset) -> list[Note]:
    return [
        *_boundaries(solution),
        *_limits(solution),
        *_tempering(solution),
        *_bias(solution),
        *_dispersion(solution, dataset),
    ]


def _edges(chunk: Chunk, job: PassJob, x: CodedCoefficients, near: float) -> Floats:
    """The cells whose mean has all but reached the lower and the upper end of the family's range."""
    (low, high), found = job.family.means, np.zeros(2)
    for _, _, eta in walk(chunk, job.view, x):
        mu = job.family.link.inverse(eta)
        own = job.family.link.means
        found += (own[0] < low) * (mu < low + near).sum(), (own[1] > high) * (mu > high - near).sum()
    return found


def at_the_edge(problem: Problem, x: Floats) -> str:
    """What to say if the link has let some means reach the end of their range; else nothing."""
    family, sums = problem.model.family, problem.dataset.sums
    if family.is_unbounded or not family.discrete:  # a density vanishes there, and so keeps the means away
        return ""
    # A mean that the data hold away from the edge lies about one event's worth from it, at the least.
    cells = problem.passes.run(_edges, x, min(1e-3 * abs(sums.total) / sums.weight, 0.01 / sums.weight))
    if not cells.any():
        return ""
    return (
        f"Under the {family.link.name} link some fitted means reach {family.means[bool(cells[1])]:g}, the end of "
        f"their range. The maximum is on that boundary, where standard errors do not hold. Use the "
        f"{family.links[0]} link"
        + (', or for risk ratios family="poisson" with robust=.' if family.link.is_exponential else ".")
    )


def convergence(problem: Problem, solution: Solution) -> list[Note]:
    """Why a fit stopped short, or where its maximum is no ordinary one."""
    edge, most = at_the_edge(problem, solution.coef), problem.control.max_iter
    if solution.converged or "distance" not in solution.details:
        left = max(solution.details.get("distance", 0.0), np.sqrt(solution.factored.priors.blur))
        text = f"Rounding in an ill-conditioned system leaves the estimates about {left:.1g} standard errors off."
        rough = bool(left > max(1e-3, 300 * problem.control.tol, 10 * problem.tol))
        return [Note(edge, True)] * bool(edge) + [Note(text)] * rough
    lengths = [row["score_norm"] for row in solution.history if row["stage"] == solution.history[-1]["stage"]]
    half = len(lengths) // 2
    other = "" if "chosen" in solution.details else "Leave method out"
    if edge:
        cause = edge
    elif len(lengths) >= most and (most < 30 or min(lengths[half:]) < min(lengths[:half]) / 2):
        cause = f"Its steps were still shrinking. Raise max_iter from {most}."
    else:
        cause = (
            "Its steps had stopped shrinking: the data say too little of some variance for the iteration to settle. "
            f"{other + ', or simplify' if other and solution.model.structures else 'Simplify'} the model."
        )
    text = (
        f"The fit did not converge: the score still asks for a step of {solution.details['distance']:.2g} "
        f"standard errors, and these are its last values. {cause}"
    )
    return [Note(text, True)]


def _boundaries(solution: Solution) -> list[Note]:
    notes, space = [], solution.space
    idle, fixed = space.idle(solution.theta), solution.details["fixed"]
    for i, row in enumerate(solution.variance):
        name, value = f"{row['parameter']} of {row['term']}", row["estimate"]
        term = [k for k, at in enumerate(space.slices) if at.start <= i < at.stop]
        limit = (
            solution.model.structures[term[0]].describe_boundary(solution.theta[space.slices[term[0]]]) if term else ""
        )
        if fixed[i]:
            notes.append(Note(f"{name} was fixed at {value:.6g}."))
        elif row["boundary"] and idle[i] and not limit:
            notes.append(
                Note(f"{name} has no effect while the variance is at its boundary, so its value is arbitrary.")
            )
        elif row["boundary"]:
            alarm = ""
            if np.isinf(space.scales[i].ends).any() and 0 < value < np.inf:
                alarm = "The data do not bound it, and this is only where the search stops."
            elif space.parameters[i].fails_low and solution.theta[i] <= space.lower[i]:
                alarm = space.parameters[i].at_ends[0]
            elif (
                i == space.n_covariance
                and space.family.has_dispersion
                and not value
                and solution.details["df_resid"] > 0.5
            ):
                alarm = "The random terms fit the response exactly, so the likelihood has no maximum."
            limit = alarm or limit or space.parameters[i].at_ends[bool(solution.theta[i] > space.lower[i])]
            text = f"{name} is on the boundary, at {value:.6g}, and has no Wald interval. {limit}"
            notes.append(Note(text.strip(), bool(alarm)))
    return notes


def _limits(solution: Solution) -> list[Note]:
    model, ends = solution.model, solution.model.unbounded()
    if not len(at := np.flatnonzero(ends)):
        return []
    names = examples(
        (f"{model.design.parts.names[j]} ({'any value' if np.isnan(ends[j]) else ends[j]})" for j in at), 8
    )
    own = ends[model.positions >= model.n_sparse + model.n_dense - model.n_further]
    if model.family.is_mixture and (own != 0).all() and np.isneginf(own[0]) and not np.isposinf(own).any():
        meaning = f"The data have no excess zeros, so {model.family.zeros}= can be left out."
    else:
        meaning = (
            "In some rows the zeros' part has a chance of 0 or 1, or the positive counts are at their family's limit."
        )
        meaning += " If a factor's reference level is the cause, choose another with C(f, ref=)." * (len(at) > 2)
    text = f"The likelihood has its maximum on the boundary, where these have no standard errors: {names}. {meaning}"
    return [Note(text, True)]


def site_variances(solution: Solution, k: int) -> np.ndarray:
    """The variance of each observed level's first effect, given the data, the coefficients and its neighbours."""
    structure, span = solution.model.structures[k], solution.model.spans[k]
    at = span.start + distinct(structure.index)
    block = solution.factored.random
    return block.entries()[solution.gram.sparsity.starts[at]]


def _tempering(solution: Solution) -> list[Note]:
    if "temper" not in solution.details:
        return []
    remedy = "A hurdle has no such doubt."
    if "chosen" not in solution.details:
        remedy = "Leave method out, and the fit goes on to an estimator that needs no mode."
    text = (
        "Some levels' zeros are explained as well by a low effect as by the inflation. There the Laplace approximation "
        f"has no maximum, so its determinant was tempered by {solution.details['temper']:g}. The estimates and llf are "
        f"rougher than usual. {remedy}"
    )
    return [Note(text, True)]


def _bias(solution: Solution) -> list[Note]:
    """Warn where the levels hold too little for an expansion over the sites, whose error is not measured."""
    model, family, notes = solution.model, solution.model.family, []
    if not (family.discrete or family.informs) or solution.method not in ("la1", "la2a", "la2b", "transform"):
        return []
    for k, structure in enumerate(model.terms):
        variances = site_variances(solution, k)
        information = solution.gram.diagonal[model.spans[k].start + distinct(structure.index)]
        # The share of a level's precision that its own rows give, times the variance that is left.
        strain = float(np.mean(variances * np.minimum(information * variances, 1)))
        if strain > 0.25 or np.median(information) < _EXPANDED:
            text = (
                f"The levels of {structure.name} hold little information each, too little for {solution.method}, "
                "which is likely to be biased. Leave method out, and the fit takes an estimator that is right here."
            )
            notes.append(Note(text, True))
    return notes


def may_understate(solution: Solution) -> bool:
    """Tell whether a fit's dispersion maximises a likelihood, and so rests on the family's shape."""
    family = solution.model.family
    by_pearson = family.has_dispersion and solution.method == "pql"
    return family.has_scale and family.has_likelihood and not family.is_linear and not by_pearson


def ratio_by_chance(solution: Solution, dataset: Dataset) -> float:
    """Return the largest ratio of Pearson's dispersion to the likelihood's that is slight, or could be chance."""
    left = solution.details["df_resid"]
    mean, weight = np.array([[dataset.sums.total / dataset.sums.weight], [dataset.sums.weight / dataset.nobs]])
    kurtosis = solution.model.family.positive(1).kurtosis(mean, weight, solution.psi)[0]
    return float(1.1 + 3 * np.sqrt(kurtosis / left)) if left > 10 else np.inf


def understatement(solution: Solution, dataset: Dataset) -> Details:
    """By how much a dispersion that was estimated by likelihood falls short of Pearson's, if that is beyond chance.

    The two agree only if the response has the family's shape. The coefficients' true errors follow Pearson's.
    """
    if not may_understate(solution) or solution.details["fixed"][solution.space.n_covariance]:
        return Details()
    rows = solution.model.family.pearson_rows(dataset.constants, dataset.informative)
    ratio = solution.dispersion / solution.psi[0] * solution.details["df_resid"] / rows
    return Details(understated=float(ratio)) if ratio > ratio_by_chance(solution, dataset) else Details()


def widenings(family: Family) -> str:
    return "family=" + " or ".join(f'"{name}"' for name in family.wider)


def _dispersion(solution: Solution, dataset: Dataset) -> list[Note]:
    family, left = solution.model.family, solution.details["df_resid"]
    if solution.model.design.roles.cluster is not None:  # the sandwich does not rely on the family's variance
        return []
    robust = ["robust="] * (not solution.model.smooths)
    if (ratio := solution.details.get("understated")) and "chosen" not in solution.details:
        text = (
            f"The Pearson dispersion is {ratio:.3g} times the likelihood's: the response has heavier tails than the "
            f"{family.name} family, and the standard errors are too small. Leave method out, and the fit takes "
            "Pearson's" + (", or use robust=." if robust else ".")
        )
        return [Note(text, True)]
    binary = family.takes_trials and dataset.sums.weight <= dataset.informative
    if not family.wider or family.parameters or binary or not left > 10:
        return []
    # Rare counts make Pearson's statistic noisy: a row's term has variance 2 + 1 / mean.
    rows = family.pearson_rows(dataset.constants, dataset.informative)
    noise = np.sqrt((2 + rows / max(dataset.sums.total - rows * bool(family.zeros), 1)) / left)
    if not solution.dispersion > 1.3 + 6 * noise:
        return []
    text = (
        f"The Pearson dispersion is {solution.dispersion:.3g}: the response is overdispersed, and the standard errors "
        f"are too small. Use {', '.join([widenings(family), *robust])}, or another random term."
    )
    return [Note(text, True)]
