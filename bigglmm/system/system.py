"""The penalised system, eliminated in stages: sparse terms, dense terms, smooths, and then the coefficients."""

from __future__ import annotations

import weakref
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.iterative import IterativePattern
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.system.blocks import BorderedBlock, DenseBlock, FixedBlock, KnownBlock, SmoothBlock, SystemBlock, solve
from bigglmm.system.latent import Latent, SolverOptions, SparseBlock
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.priors import Priors

_INTERPOLATING = 1e10  # b'Ab, whose rounding is then a millionth of a log-likelihood
_NOISY = 3e-4  # rounding error in a log-likelihood
_EXPENSIVE_WORK = 1e7  # steps of a plain loop
_BLAS_SPEEDUP = 10  # of dense algebra over such a loop


class NewtonStep(NamedTuple):
    """A step in `coef`, with the dual D^-1 b of the effects at its end, and the Gram matrix times the step."""

    step: Floats
    dual: Floats
    gram_step: Floats


class System:
    """What can be worked out once for a model and the pattern of its Gram matrix. The options are `SolverOptions`."""

    def __init__(self, model: Model, sparsity: Sparsity, exact: bool = False, seed: int = 0, threads: int = 1) -> None:
        self.model = model
        self.slices = ParameterSpace(model.structures, model.family).slices
        self._sparsity = sparsity
        self._options = SolverOptions(exact, seed, threads)
        self.latent = Latent(model, sparsity, self._options, with_wide=True)
        self._last: tuple[Floats, weakref.ref[Factored]] | None = None

    @cached_property
    def random_latent(self) -> Latent:
        """The sparse stage without the wide fixed columns."""
        return Latent(self.model, self._sparsity, self._options, with_wide=False)

    def with_reml(self, reml: bool) -> System:
        """Return the same analysis of the pattern, for the model under REML or ML."""
        other = copy(self)
        other.model = replace(self.model, reml=reml)
        return other

    @property
    def is_iterative(self) -> bool:
        """Whether the sparse stage is solved by conjugate gradients."""
        return isinstance(self.latent.pattern, IterativePattern)

    @property
    def _n_dense_effects(self) -> int:
        return self.model.n_sparse - self.latent.size

    @property
    def work(self) -> float:
        """About the multiplications of one factorization; infinite under conjugate gradients."""
        return getattr(self.latent.pattern, "work", np.inf) + self._n_dense_effects**3 / _BLAS_SPEEDUP

    @property
    def is_expensive(self) -> bool:
        """Whether the factors of an ill-conditioned term rule the time of a fit."""
        return self.model.ill_conditioned_term is not None and self.work > _EXPENSIVE_WORK

    @property
    def largest_dense_order(self) -> int:
        """The order of its largest dense matrix."""
        return max(getattr(self.latent.pattern, "height", 0), self._n_dense_effects + self.model.n_dense)

    def _reusable(self, theta: Floats, gram: Gram) -> Factored | None:
        """Return the last factors, if they still live and are those of this very system."""
        if self._last is None:
            return None
        last_theta, reference = self._last
        last = reference()
        if last is None or last.model is not self.model:
            return None
        return last if np.array_equal(last_theta, theta) and last.gram.equals(gram) else None

    def factor(self, theta: Floats, gram: Gram, priors: Priors | None = None) -> Factored:
        """Return the system at theta with this Gram matrix. `priors` are those at theta, if the caller has them."""
        if priors is None:
            # A linear model's Gram matrix is the same in every pass, so its last factors may serve again.
            last = self._reusable(theta, gram) if self.model.family.is_linear else None
            if last is not None:
                return last
            priors = Priors(self.model, self.slices, theta)
        factored = Factored(self, gram, priors)
        self._last = theta.copy(), weakref.ref(factored)
        return factored


class Factored:
    """The system at one theta and one Gram matrix. Each of its blocks is factored when it is first asked for."""

    def __init__(self, system: System, gram: Gram, priors: Priors) -> None:
        self.system = system
        self.model = system.model
        self.gram = gram
        self.priors = priors

    def _stages(self, latent: Latent) -> SystemBlock:
        """Return the block of the sparse stage, with any dense terms and any smooths added."""
        sparse = SparseBlock(latent, self.gram, self.priors)
        first_smooth = self.model.smooth_span.start
        block: SystemBlock = sparse
        if sparse.size < first_smooth:
            block = DenseBlock(sparse, self.gram, self.priors, first_smooth)
        if first_smooth < self.gram.n_sparse:
            block = SmoothBlock(block, self.gram, self.priors)
        return block

    @cached_property
    def inner(self) -> SystemBlock:
        """The block of all of `coef` but the dense coefficients."""
        return self._stages(self.system.latent)

    @cached_property
    def random(self) -> SystemBlock:
        """The block of the random effects and the smooths alone."""
        return self._stages(self.system.random_latent) if self.model.wide.any() else self.inner

    @cached_property
    def joint(self) -> FixedBlock:
        """The block of all of `coef`."""
        return FixedBlock(self.inner, self.gram, self.priors, self.model.n_dense)

    @cached_property
    def restricted(self) -> SystemBlock:
        """The block that REML integrates over: all of `coef` but the coefficients of the further predictors."""
        if not self.model.n_further:
            return self.joint
        return FixedBlock(self.inner, self.gram, self.priors, self.model.n_dense - self.model.n_further)

    @property
    def integrated(self) -> SystemBlock:
        """The block that the likelihood integrates over."""
        return self.restricted if self.model.reml else self.random

    def given_coefficients(self) -> Factored:
        """Return the system in which the coefficients and the smooths are known, and only the random terms are not."""
        effects = self.random
        if self.model.smooths:
            assert isinstance(effects, BorderedBlock)
            effects = KnownBlock(effects.base, effects.size - effects.base.size)
        other = Factored(self.system, self.gram, self.priors)
        other.inner = other.random = effects
        other.joint = other.restricted = KnownBlock(effects, self.model.n_dense)
        return other

    def release_factor(self) -> None:
        """Let any huge factor go until it is next asked for, as before another is made."""
        for name in ("inner", "random"):
            if name in vars(self):  # only if it has been made
                getattr(self, name).release_factor()

    @property
    def is_noisy(self) -> bool:
        """Whether short differences of a gradient would be lost in its error."""
        return self.system.is_iterative or self.priors.rounding_error > _NOISY

    def covariance(self) -> Gram:
        """Return the covariance of what is integrated over, on the Gram matrix's pattern, with 0 for the rest."""
        gram, block = self.gram, self.integrated
        if not isinstance(block, FixedBlock):
            return Gram(gram.sparsity, block.entries(), np.zeros_like(gram.ZtWX), np.zeros_like(gram.XtWX))
        between = -block.FC
        of_beta = block.covariance
        if self.model.n_further:
            between = np.pad(between, [(0, 0), (0, self.model.n_further)])
            of_beta = np.pad(of_beta, (0, self.model.n_further))
        return Gram(gram.sparsity, block.entries(), between, of_beta)

    def newton(self, block: SystemBlock, coef: Floats, score: Floats, gram_times_b: Floats | None = None) -> NewtonStep:
        """Return the step from `coef` to the working model's mode in a block's positions.

        With A the Gram matrix, b the effects of `coef` and C the block's covariance, it is C (score + A b) - b, which
        needs no inverse of their prior covariance D. `gram_times_b` is A b, if the caller has that.
        """
        b = self.model.effects(coef)
        if gram_times_b is None:
            gram_times_b = self.gram.times(b)
        step = solve(block, score + gram_times_b)
        step -= b
        gram_step = self.gram.times(step)
        if b @ gram_times_b > _INTERPOLATING:
            refinement = self._refinement(block, b + step, score - gram_step)
            step = step + refinement
            gram_step = gram_step + self.gram.times(refinement)
        return NewtonStep(step, self.model.effects(score - gram_step), gram_step)

    def _refinement(self, block: SystemBlock, coef: Floats, score: Floats) -> Floats:
        """Return the correction for the rounding error of a Newton step, from the effects and the score at its end.

        At the mode the effects are D times their score, and the coefficients' score is 0. The correction solves for
        what is left of both. It matters where the effects all but interpolate the rows.
        """
        gap = np.zeros(len(coef))
        for prior, span, _ in self.priors:
            gap[span] = prior.times(score[span, None])[:, 0] - coef[span]
        return gap + solve(block, np.where(self.model.is_random, 0, score) - self.gram.times(gap))
