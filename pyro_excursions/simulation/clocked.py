"""Euler paths on a clock, and the events that they make."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.compiling import kernel
from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError
from pyro_excursions.events import Trial

_WINDOW = 128
_TOLERANCE = 1e-10
_ESCAPED = "The simulated path escaped to infinity: the drift is too strong for this step, or NaN."


@torch.no_grad()
def field_path(
    field: Callable[[Tensor], Tensor],
    start: np.ndarray,
    step: float,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """[steps + 1, axes]: an Euler path from `start`.

    One call of the field updates a window of steps from their last guesses. The steps that have
    stopped changing are final, so the result is the usual path at a tenth of the calls.
    """
    noise = rng.normal(0, step**0.5, (steps, len(start)))
    path = np.tile(start, (steps + 1, 1))
    done = 0
    with np.errstate(over="ignore", invalid="ignore"):
        while done < steps:
            end = min(done + _WINDOW, steps)
            moves = field(torch.as_tensor(path[done:end])).numpy() * step + noise[done:end]
            new = path[done] + moves.cumsum(0)
            if not np.isfinite(new[0]).all():
                raise InputError(_ESCAPED)
            settled = (np.abs(new - path[done + 1 : end + 1]) < _TOLERANCE * step**0.5).all(1)
            path[done + 1 : end + 1] = new
            path[end + 1 : end + _WINDOW] = new[-1]
            done = min(done + 1 + int(np.argmin(np.append(settled, False))), end)
    return path


@torch.no_grad()
def history_paths(
    drift: Drift,
    trials: Sequence[Trial],
    which: int,
    begin: float,
    start: np.ndarray,
    step: float,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """[steps + 1, paths]: Euler paths of a batch of drifts that see their own sign changes.

    They continue trial `which` from the time `begin`, where they have the values `start`.
    """
    known, paths = trials[which].times, len(start)
    path = np.vstack([start, rng.normal(0, step**0.5, (steps, paths))])
    times = np.tile(np.append(known, np.zeros(16)), (paths, 1))
    count, latest = np.full(paths, known.size), np.zeros(paths)
    rows, trial = torch.arange(paths), torch.full((paths,), which)
    past = None
    with np.errstate(over="ignore", invalid="ignore"):
        for n in range(steps):
            if past is None:
                since = torch.as_tensor(begin + latest * step)
                past = Past(since, torch.as_tensor(times), rows, torch.tensor(count), trial, trials)
            now = Now(torch.as_tensor((n - latest) * step), True, past)
            path[n + 1] += path[n] + step * drift.forward(torch.as_tensor(path[n]), now).numpy()
            changed = np.flatnonzero(path[n] * path[n + 1] < 0)
            if changed.size:
                if count.max() == times.shape[1]:
                    times = np.pad(times, ((0, 0), (0, times.shape[1])))
                times[changed, count[changed]] = begin + (n + 1) * step
                count[changed] += 1
                latest[changed], past = n + 1, None
    if not np.isfinite(path).all():
        raise InputError(_ESCAPED)
    return path


def sign_changes(path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tick, the axis and the new sign of each change in a path of shape [ticks, axes]."""
    signs = np.sign(path)
    before, axis = np.nonzero(signs[:-1] * signs[1:] < 0)
    return before + 1, axis, signs[before + 1, axis]


def returns(
    path: np.ndarray, delta: np.ndarray, falling: np.ndarray, step: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The time in steps and the axis of each return to 0 from `delta`, in order of time."""
    ends = _cycle_ends(path, delta, falling.copy(), step, rng.exponential(size=path.shape))
    before, axis = np.nonzero(ends)
    when = before + 1 - rng.random(before.size)
    order = np.argsort(when)
    return when[order], axis[order]


@kernel
def _cycle_ends(
    path: np.ndarray, delta: np.ndarray, falling: np.ndarray, step: float, luck: np.ndarray
) -> np.ndarray:
    ends = np.zeros(path.shape, np.bool_)
    for n in range(len(path) - 1):
        for axis in range(path.shape[1]):
            level = 0.0 if falling[axis] else delta[axis]
            side = 1.0 if falling[axis] else -1.0
            before, after = side * (path[n, axis] - level), side * (path[n + 1, axis] - level)
            # A bridge between two values short of the level still touches it with this chance.
            if min(before, after) <= 0 or 2 * before * after / step < luck[n, axis]:
                ends[n, axis] = falling[axis]
                falling[axis] = not falling[axis]
    return ends
