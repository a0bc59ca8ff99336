"""Finding the posterior's mode and curvature, from which the samplers start."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from pyro_excursions.errors import InputError
from pyro_excursions.fitting.anchoring import anchored
from pyro_excursions.fitting.peaks import explore
from pyro_excursions.fitting.target import IMPOSSIBLE, Frame, Target
from pyro_excursions.model.excursions import ExcursionProcess
from pyro_excursions.model.program import Program

# With more parameters than this, a Hessian by differences costs more than it saves.
_MOST_CURVED, _MOST_CURVED_IF_QUICK = 80, 400
_MOST_RESTARTED, _RESTARTS = 8, 2
# A costly likelihood is first searched on this many of its terms.
_SUBSET = 640
# Beyond this many terms, a costly likelihood takes minibatches, and an anchor.
_LONG = 400
_NOISY_STEPS = 200


@dataclass(frozen=True)
class Start:
    """Where sampling begins.

    Attributes:
        target: The posterior, with its numerics tuned at the mode.
        pilot: The same, on an engine without noise, to prepare the sampler and to steer NUTS.
        reached: Whether the centre of `frame` is the mode.
        rival: How many nats below the mode a separate one was seen; inf if none was.
    """

    target: Target
    pilot: Target
    frame: Frame
    reached: bool
    rival: float = np.inf


def search(program: Program, method: str, seed: int, steps: int = 0) -> Start:
    """With `steps`, a large or noisy problem may take that many to settle on its mode."""

    def tuned(vector: Tensor, rough: bool, method: str = method) -> Target:
        process = program.at(vector, scoring=False).process
        return Target(
            program, process.likelihood(program.events, method=method, seed=seed, rough=rough)
        )

    origin = torch.zeros(program.size, dtype=torch.float64)
    central = program.at_medians()
    central.check_fittable(program.events)
    target = tuned(origin, True)
    costly = target.likelihood.costly
    quick = not (costly or target.likelihood.slow or steps)
    large = program.size > (_MOST_CURVED_IF_QUICK if quick else _MOST_CURVED)
    # Outside the guard of `Target`, so that a faulty model raises its own error.
    with torch.no_grad():
        target.likelihood(
            program.at(origin).process, np.arange(min(target.terms, 16)) if costly else None
        )
    # The search has its own generator: where a fit starts does not depend on its seed.
    rng = np.random.default_rng(0)
    if not target.likelihood.smooth or (costly and large):
        mode, reached = origin, False
        for _ in range(max(steps // _NOISY_STEPS, 1)):
            mode, reached = _ascend_noisily(target, mode, rng, lambda vector: tuned(vector, True))
            if reached:
                break
        target = tuned(mode, False)
        return Start(target, target, Frame(mode, origin + 0.1), reached)
    rows = None
    if costly and target.terms > 1.5 * _SUBSET:
        rows = np.sort(rng.choice(target.terms, _SUBSET, replace=False))

    def peak_from(start: Tensor) -> tuple[float, Tensor]:
        for _ in range(5):
            near = target if start is origin else tuned(start, True)
            found, height, _ = _climb(near, Frame(start, origin + 1), rows, 40, reach=1.5)
            moved, start = float((found - start).abs().max()), found
            if moved < 1:
                break
        return height, start

    def fine_height(vector: Tensor) -> float:
        fine = tuned(vector, False, "auto" if target.likelihood.method == "exact" else "grid")
        with torch.no_grad():
            return float(fine(vector))

    peaks = [peak_from(origin)]
    if program.size <= (_MOST_RESTARTED // 2 if costly else _MOST_RESTARTED):
        # A kernel of either sign can mimic the other, so the far side of the first peak is tried.
        others = torch.from_numpy(rng.standard_normal((0 if costly else _RESTARTS, program.size)))
        peaks += [peak_from(start) for start in (-peaks[0][1].clamp(-1.5, 1.5), *(0.8 * others))]
    height, mode = max(peaks, key=lambda peak: peak[0])
    if height <= IMPOSSIBLE:
        raise InputError("The model gives these events no density near its priors' medians.")
    if program.size <= _MOST_RESTARTED and not costly and isinstance(central, ExcursionProcess):
        (height, mode), more = explore((height, mode), peak_from, fine_height, rng)
        peaks += more
    target = tuned(mode, True)
    if large:
        mode, _, reached = _climb(target, Frame(mode, origin + 1), None, max(steps, 150))
        target = tuned(mode, False)
        return Start(target, target, Frame(mode, origin + 0.1), reached)
    frame = _curvature(target, mode, rows)
    for _ in range(4):
        before = mode
        (mode, _, reached) = _climb(target, replace(frame, centre=mode), None, 30, 30)
        if reached or costly or float((mode - before).abs().max()) < 0.05:
            break
        target = tuned(mode, True)
        frame = _curvature(target, mode, rows)
    pilot = target = tuned(mode, False)
    if target.likelihood.method == "importance":
        pilot = tuned(mode, False, "grid")
    frame = _curvature(pilot, mode, rows)
    mode, _, reached = _climb(target, frame, None, 20 if costly else 40, reach=10)
    if costly and target.terms > _LONG and target.likelihood.method == "grid" and not steps:
        target, mode = anchored(target, replace(frame, centre=mode), _nearby_mode)
        pilot = target
    with torch.no_grad():
        separate = [
            height - other_height
            for other_height, other in peaks
            if other_height < height - 0.05
            and torch.linalg.solve(frame.factor, other - mode).norm() > 10
            and Target(program, pilot.likelihood)((other + mode) / 2, rows) < other_height - 3
        ]
    return Start(target, pilot, replace(frame, centre=mode), reached, min(separate, default=np.inf))


def _climb(
    target: Target, frame: Frame, rows: np.ndarray | None, steps: int, reach: float | None = None
) -> tuple[Tensor, float, bool]:
    """L-BFGS within `reach` of the frame's centre, since the numerics were tuned there."""
    scale = 1.0 if frame.factor.dim() == 2 else float(np.sqrt(target.terms))

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target.value_and_gradient(frame(torch.from_numpy(white / scale)), rows)
        # A line search copes with a cliff of any height better than with an astronomical one.
        if value < start - 1e6:
            return 1e6, np.zeros_like(white)
        return start - value, -frame.pull_back(gradient).numpy() / scale

    with torch.no_grad():
        start = float(target(frame.centre, rows))
    size = len(frame.centre)
    bounds = None if reach is None else [(-reach * scale, reach * scale)] * size
    options = {
        "maxiter": steps,
        "maxfun": 2 * steps,
        "gtol": 0.02 if not target.likelihood.costly else 0.15,
        "ftol": 1e-7,
        "maxcor": 30,
    }
    found = minimize(
        loss, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    reached = bool(found.success or abs(found.jac).max() < 0.5)
    return frame(torch.from_numpy(found.x / scale)), start - float(found.fun), reached


def _nearby_mode(target: Target, frame: Frame) -> Tensor:
    return _climb(target, frame, None, 8, reach=10)[0]


def _curvature(target: Target, mode: Tensor, rows: np.ndarray | None) -> Frame:
    step = 1e-4
    _, here = target.value_and_gradient(mode, rows)
    nudged = mode + step * torch.eye(len(mode), dtype=torch.float64)
    hessian = (
        torch.stack([here - target.value_and_gradient(point, rows)[1] for point in nudged]) / step
    )
    precisions, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
    # No direction is much wider than the prior, whose spread is 1.
    return Frame(mode, axes * precisions.abs().clamp(min=0.5).rsqrt())


def _ascend_noisily(
    target: Target, start: Tensor, rng: np.random.Generator, retune: Callable[[Tensor], Target]
) -> tuple[Tensor, bool]:
    """Adam at a falling rate; and whether the steps had become a jitter rather than a march."""
    vector, marched, travelled = start.clone().requires_grad_(), 0 * start, 0 * start
    optimiser = torch.optim.Adam([vector], lr=0.05, betas=(0.9, 0.95), maximize=True)
    for step in range(_NOISY_STEPS):
        if target.likelihood.smooth and step % 50 == 25:
            target = retune(vector.detach())
        rate = optimiser.param_groups[0]["lr"] = 0.05 * min(1, 2.2 - 2 * step / _NOISY_STEPS)
        vector.grad = target.value_and_gradient(vector, minibatch(target, rng, None))[1]
        before = vector.detach().clone()
        optimiser.step()
        if step >= _NOISY_STEPS // 2:
            marched, travelled = marched + vector.detach() - before, travelled + rate
    return vector.detach(), bool((marched / travelled).square().mean().sqrt() < 0.15)


def minibatch(target: Target, rng: np.random.Generator, size: int | None) -> np.ndarray | None:
    """Rows for one noisy step, or None where all of them cost little more."""
    if size is None:
        size = 256 if target.likelihood.costly and target.terms > _LONG else target.terms
    return None if size >= target.terms else np.sort(rng.choice(target.terms, size, replace=False))
