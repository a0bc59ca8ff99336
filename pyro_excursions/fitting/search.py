"""Finding the posterior's mode and curvature, from which the samplers start."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.errors import InputError
from pyro_excursions.fitting.control_variate import with_control_variate
from pyro_excursions.fitting.pilot import centring_at
from pyro_excursions.fitting.plan import (
    SAMPLED_MODE,
    Options,
    Search,
    batch_size,
    check_sampler,
    ends_with_search,
    plan_search,
)
from pyro_excursions.fitting.target import Target
from pyro_excursions.infer.density import IMPOSSIBLE, Whitening
from pyro_excursions.infer.mode import (
    NOISY_STEPS,
    Mode,
    ascend_noisily,
    climb,
    dip_between,
    fisher,
    laplace,
)
from pyro_excursions.infer.multistart import explore
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.offers import OneDiffusion
from pyro_excursions.processes.process import likelihood_of
from pyro_excursions.program.batched import scores_at
from pyro_excursions.program.program import Program

# Vectors are in units of the priors' spreads. No direction is much wider than that, and without a
# Hessian each is guessed to be a tenth of it.
_LEAST_PRECISION, _GUESSED_SD = 0.5, 0.1
# How far from where they were tuned the numerics are trusted.
_NEAR = 1.5
# The Fisher information is taken afresh along a bent ridge, until a Newton step promises no more
# nats a term than the numerics may err by.
_FISHER_ROUNDS, _SMALL_GAIN = 5, 0.005
# In the mode's sds. A Gaussian about the mode has no draws so far out.
_APART = 5.0
# Climbs that end within so many nats of each other are taken to have found one mode.
_SAME_HEIGHT = 0.05
# The least dip between two modes, in nats.
_VALLEY = 3.0
# How far beyond its prior's median a parameter starts, when it alone changes sides.
_MIRRORED = 1.2
# Enough terms for the Fisher information.
_TERMS_A_PARAMETER = 25


@dataclass(frozen=True)
class Start:
    """Where sampling begins.

    Attributes:
        target: The posterior, with its numerics tuned at the mode.
        surrogate: The same, on an engine without noise.
        reached: Whether the centre of `whitening` is the mode.
        rivals: Separate modes that were seen, with their log-densities above this one's.
    """

    target: Target
    surrogate: Target
    whitening: Whitening
    reached: bool
    rivals: tuple[Mode, ...] = ()

    @cached_property
    def batched(self) -> bool:
        """Whether the surrogate's values come much quicker in one pass than one by one."""
        vectors = self.whitening.centre.expand(4, -1)
        return scores_at(self.target.program, self.surrogate.likelihood, vectors) is not None

    @property
    def _contenders(self) -> list[Tensor]:
        return [found.vector for found in self.rivals if found.log_density > -SAMPLED_MODE]

    def around_rivals(self) -> list[Whitening]:
        """A Laplace approximation at each other mode that could hold some of the posterior."""
        return [laplace(self.surrogate, vector, _LEAST_PRECISION) for vector in self._contenders]

    def on_one_ridge(self) -> bool:
        """Whether those modes may only seem apart, since a straight line leaves a bent ridge."""
        return all(
            dip_between(self.surrogate, self.whitening, v) < _VALLEY for v in self._contenders
        )


class Searcher:
    """It has its own generator: where a fit starts does not depend on its seed.

    It may begin `near` a vector, and tries no other start if an earlier search `ended` there.
    """

    def __init__(
        self, program: Program, options: Options, near: Tensor | None = None, ended: bool = True
    ) -> None:
        self.program, self.options, self.rng = program, options, np.random.default_rng(0)
        self.given = near is not None and ended
        self.origin = torch.zeros(program.size, dtype=torch.float64) if near is None else near
        self.central = program.at(self.origin, scoring=False).process
        self.central.check_fittable(program.events)
        self.rough = self._tuned(self.origin, True)
        facts = self.rough.facts
        check_sampler(facts, options.sampler)
        self.plan: Search = plan_search(facts, options)
        # Outside the guard of `Target`, so that a faulty model raises its own error.
        with torch.no_grad():
            some = np.arange(min(facts.terms, 16)) if facts.own_laws else None
            self.rough.likelihood(program.at(self.origin).process, some)
        self.rows = None
        self.lower_pilots: list[Tensor] = []
        if self.plan.subset and not self.plan.noisy:
            self.rows = np.sort(self.rng.choice(facts.terms, self.plan.subset, replace=False))

    def _tuned(self, vector: Tensor, rough: bool, method: str | None = None) -> Target:
        process, options = self.program.at(vector, scoring=False).process, self.options
        numerics = Numerics(method or options.method, options.tolerance, options.seed, rough)
        return Target(self.program, likelihood_of(process, self.program.events, numerics))

    def _climb_from(self, target: Target, start: Tensor, steps: int, reach: float | None) -> Mode:
        """Without a Hessian, in coordinates that take each term to tell as much as the prior."""
        rows, sd = self.rows if reach else None, target.terms**-0.5
        if self.plan.fisher:
            # L-BFGS-B first tries a whole gradient, which with many weights is a wild, slow drift.
            steepest = float(target.value_and_gradient(start, rows)[1].abs().max())
            sd = min(sd, (_NEAR / 3 / max(steepest, 1)) ** 0.5)
        guess = Whitening(start, torch.full_like(start, sd))
        return climb(partial(target, rows=rows), guess, steps, self.plan.flat, reach)

    def _fisher(self, target: Target, vector: Tensor) -> Whitening:
        count = min(target.terms, _TERMS_A_PARAMETER * self.program.size)
        rows = np.linspace(0, target.terms - 1, count).astype(np.int64)

        def terms(at: Tensor) -> Tensor:
            return target.likelihood(self.program.at(at, scoring=False).process, rows)

        def log_prior(at: Tensor) -> Tensor:
            return self.program.at(at).log_prior

        return fisher(terms, target.terms / count, log_prior, vector, _LEAST_PRECISION)

    def _mode_from(self, start: Tensor) -> Mode:
        """In short climbs, since the numerics hold only near where they were tuned."""
        # Climbs that the Fisher information guides come next, and are quicker near the mode.
        rounds, steps = (2, 25) if self.plan.fisher else (5, 40)
        for _ in range(rounds):
            near = self.rough if start is self.origin else self._tuned(start, True)
            found = self._climb_from(near, start, steps, _NEAR)
            moved, start = float((found.vector - start).abs().max()), found.vector
            if moved < 1:
                break
        return found

    def _fine_log_density(self, vector: Tensor) -> float:
        method = "auto" if self.rough.likelihood.method in ("exact", "spectral") else "grid"
        with torch.no_grad():
            return float(self._tuned(vector, False, method)(vector))

    def _modes(self) -> tuple[Mode, list[Mode]]:
        """The highest, and all that were seen."""
        modes = list(map(self._mode_from, (self.origin, *self.lower_pilots)))
        axes = self.program.common_axes()
        # A pilot has made the restarts, so that the groups' coordinates suit the highest mode.
        restarts = None if self.given or self.program.centring else self.plan.restarts
        if restarts is not None:
            others = 0.8 * torch.from_numpy(self.rng.standard_normal((restarts, self.program.size)))
            # A kernel of either sign can mimic the other, so the first mode's far sides are tried.
            near = modes[0].vector.clamp(-1.5, 1.5)
            mirrored = near.where(torch.eye(len(near))[axes] == 0, -_MIRRORED * near.sign())
            modes += map(self._mode_from, (-near * axes, *mirrored, *others * axes))
        best = max(modes, key=lambda found: found.log_density)
        if best.log_density <= IMPOSSIBLE:
            raise InputError("The model gives these events no density near its priors' medians.")
        if restarts and isinstance(self.central, OneDiffusion):
            best, more = explore(best, self._mode_from, self._fine_log_density, self.rng, axes)
            modes += more
        return best, modes

    def _noisy_mode(self) -> tuple[Tensor, bool]:
        target, mode = self.rough, self.origin

        def gradient(step: int, vector: Tensor) -> Tensor:
            nonlocal target
            if target.likelihood.smooth and step % 50 == 25:
                target = self._tuned(vector, True)
            rows = target.minibatch(self.rng, batch_size(target.facts))
            return target.value_and_gradient(vector, rows)[1]

        for _ in range(max(self.plan.steps // NOISY_STEPS, 1)):
            mode, reached = ascend_noisily(gradient, mode)
            if reached:
                break
        return mode, reached

    def _laplace(self, target: Target, mode: Tensor) -> Whitening:
        if self.plan.fisher:
            return self._fisher(target, mode)
        return laplace(partial(target, rows=self.rows), mode, _LEAST_PRECISION)

    def _settled(self, mode: Tensor) -> Tensor:
        """Newton-like climbs on the rough numerics, retuned until the mode stays put."""
        for _ in range(0 if self.plan.fisher else 4):
            target, before = self._tuned(mode, True), mode
            _, mode, reached = climb(
                target, self._laplace(target, mode), 30, self.plan.flat, 2 * _NEAR
            )
            if reached or target.facts.own_laws or float((mode - before).abs().max()) < 0.05:
                break
        return mode

    def _targets(self, mode: Tensor) -> tuple[Target, Target]:
        target = self._tuned(mode, False)
        if not (self.plan.hessian and target.likelihood.method == "importance"):
            return target, target
        if not target.facts.own_laws:
            return target, self._tuned(mode, False, "grid")
        # Where the two differ, chains stick. The usual grid for so many laws errs by nats in all.
        process = self.program.at(mode, scoring=False).process
        return target, Target(self.program, target.likelihood.finer(process))

    def _finished(self, target: Target, surrogate: Target, whitening: Whitening) -> Start:
        if self.plan.hessian and self.plan.control_variate and target.likelihood.method == "grid":
            target, mode = with_control_variate(
                target, whitening, lambda one, at: climb(one, at, 8, self.plan.flat, _NEAR).vector
            )
            surrogate, whitening = target, replace(whitening, centre=mode)
        return Start(target, surrogate, whitening, True)

    def start_at(self, whitening: Whitening) -> Start:
        """With no search, where an earlier one ended."""
        return self._finished(*self._targets(whitening.centre), whitening)

    def _centre(self) -> None:
        """Give the program coordinates that suit its group offsets, and go on from there."""
        program = self.program
        if self.plan.noisy:
            pilots = [self._noisy_mode()[0]]
        else:
            best, modes = self._modes()
            pilots = [best.vector] + [
                found.vector
                for found in modes
                if _SAME_HEIGHT < best.log_density - found.log_density < SAMPLED_MODE
            ]
        with torch.no_grad():
            latents = [program.at(pilot, scoring=False).latent for pilot in pilots]
            program.centring = centring_at(self._tuned(pilots[0], True), pilots[0])
            self.origin, *self.lower_pilots = map(program.vector_of, latents)
        self.rough = self._tuned(self.origin, True)

    def start(self) -> Start:
        if self.rough.facts.centred and not self.program.centring:
            self._centre()
        if not self.plan.hessian:
            if self.plan.noisy:
                mode, reached = self._noisy_mode()
            else:
                mode, steps = self._modes()[0].vector, max(self.plan.steps, 150)
                _, mode, reached = self._climb_from(self._tuned(mode, True), mode, steps, None)
            guess = Whitening(mode, torch.full_like(mode, _GUESSED_SD))
            return replace(self.start_at(guess), reached=reached)
        best, modes = self._modes()
        mode, steps = self._settled(best.vector), 20 if self.rough.facts.own_laws else 40
        usual = _FISHER_ROUNDS if self.plan.fisher else 1
        # A user who was told to raise `steps` for a mode gets that many.
        asked = (self.options.steps or 0) // steps if self.options.sampler == "map" else 0
        for done in range(1, max(usual, asked) + 1):
            target, surrogate = self._targets(mode)
            whitening = self._laplace(surrogate, mode)
            _, mode, reached = climb(target, whitening, steps, self.plan.flat, _NEAR)
            if reached:
                break
            if self.plan.fisher and done >= asked:
                slope = whitening.pull_back(target.value_and_gradient(mode)[1])
                if float(slope @ slope) / 2 < _SMALL_GAIN * target.terms:
                    break
        whitening = replace(whitening, centre=mode)
        if ends_with_search(target.facts, self.options, reached):
            return Start(target, surrogate, whitening, reached)
        start = self._finished(target, surrogate, whitening)
        return replace(start, reached=reached, rivals=self._rivals(start, best, modes))

    @torch.no_grad()
    def _rivals(self, start: Start, best: Mode, modes: list[Mode]) -> tuple[Mode, ...]:
        """The modes that lie far from the mode, beyond a valley."""
        mode, factor = start.whitening.centre, start.whitening.factor
        separate = [
            found
            for found in modes
            if found.log_density < best.log_density - _SAME_HEIGHT
            and torch.linalg.solve(factor, found.vector - mode).norm() > _APART
            and start.surrogate((found.vector + mode) / 2, self.rows) < found.log_density - _VALLEY
        ]
        if not separate:
            return ()
        # The mode has been climbed further since `best` was found.
        top = max(best.log_density, float(self._tuned(mode, True)(mode, self.rows)))
        return tuple(found._replace(log_density=found.log_density - top) for found in separate)
