"""Finding the posterior's mode and curvature, from which the samplers start."""

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from pyro_excursions.errors import InputError
from pyro_excursions.fitting.target import IMPOSSIBLE, Frame, Target
from pyro_excursions.model.program import Program

# With more parameters than this, a Hessian by differences costs more than it saves.
MOST_CURVED = 80
_MOST_RESTARTED, _RESTARTS = 8, 2
# A costly likelihood is first searched on this many of its terms.
_SUBSET = 640


def search(program: Program, method: str, seed: int) -> tuple[Target, Frame, bool]:
    """The target tuned at the mode, a frame there, and whether the mode was reached."""

    def tuned(vector: Tensor, rough: bool) -> Target:
        process = program.at(vector, scoring=False).process
        return Target(
            program, process.likelihood(program.events, method=method, seed=seed, rough=rough)
        )

    origin = torch.zeros(program.size, dtype=torch.float64)
    program.at_medians().check_fittable(program.events)
    target = tuned(origin, True)
    # Outside the guard of `Target`, so that a faulty model raises its own error.
    with torch.no_grad():
        target.likelihood(
            program.at(origin).process,
            None if not target.likelihood.costly else np.arange(min(target.terms, 16)),
        )
    # The search has its own generator: where a fit starts does not depend on its seed.
    rng = np.random.default_rng(0)
    unit = Frame(origin, origin + 1)
    if not target.likelihood.smooth or (target.likelihood.costly and program.size > MOST_CURVED):
        mode = _ascend_noisily(target, unit, rng)
        return tuned(mode, False), Frame(mode, origin + 0.1), False
    rows = None
    if target.likelihood.costly and target.terms > 1.5 * _SUBSET:
        rows = np.sort(rng.choice(target.terms, _SUBSET, replace=False))
    starts = [origin]
    if 2 < program.size <= _MOST_RESTARTED and not target.likelihood.costly:
        starts += list(torch.from_numpy(0.8 * rng.standard_normal((_RESTARTS, program.size))))
    peaks = []
    for start in starts:
        for _ in range(4):
            target = target if start is origin else tuned(start, True)
            found, height, _ = _climb(target, replace(unit, centre=start), rows, 40, reach=1.5)
            moved, start = float((found - start).abs().max()), found
            if moved < 1:
                break
        peaks.append((height, start))
    height, mode = max(peaks, key=lambda peak: peak[0])
    if height <= IMPOSSIBLE:
        raise InputError("The model gives these events no density near its priors' medians.")
    target = tuned(mode, True)
    if program.size > MOST_CURVED:
        mode, _, reached = _climb(target, replace(unit, centre=mode), None, 200)
        return tuned(mode, False), Frame(mode, origin + 0.1), reached
    mode, _, _ = _climb(target, _curvature(target, mode, rows), None, 30, reach=30)
    target = tuned(mode, False)
    frame = _curvature(target, mode, rows)
    if target.likelihood.method == "importance":
        return target, frame, True
    mode, _, reached = _climb(target, frame, None, 40, reach=10)
    return target, replace(frame, centre=mode), reached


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
    options = {"maxiter": steps, "maxfun": 2 * steps, "gtol": 0.02, "ftol": 1e-7, "maxcor": 30}
    found = minimize(
        loss, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    reached = bool(found.success or abs(found.jac).max() < 0.3)
    return frame(torch.from_numpy(found.x / scale)), start - float(found.fun), reached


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
    target: Target, frame: Frame, rng: np.random.Generator, steps: int = 200
) -> Tensor:
    vector = frame.centre.clone().requires_grad_()
    optimiser = torch.optim.Adam([vector], lr=0.05, betas=(0.9, 0.95), maximize=True)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.05 * min(1, 2.2 - 2 * step / steps)
        vector.grad = target.value_and_gradient(vector, minibatch(target, rng, None))[1]
        optimiser.step()
    return vector.detach()


def minibatch(target: Target, rng: np.random.Generator, size: int | None) -> np.ndarray | None:
    """Rows for one noisy step, or None where all of them cost little more."""
    if size is None:
        size = 256 if target.likelihood.costly and target.terms > 400 else target.terms
    return None if size >= target.terms else np.sort(rng.choice(target.terms, size, replace=False))
