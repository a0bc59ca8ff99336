"""The drift's values on a grid, as the kernels want them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.ages import Ages
from pyro_excursions.engines.grid.mesh import Space

# Beyond these, 1 / delta**2 times a rate could overflow.
_DELTA_RANGE = (1e-20, 1e20)
# Over which a rough drift is averaged; fewer if it must be read anew at each age.
_SAMPLES_IN_A_CELL = {True: 64, False: 8}


def safe_delta(law: Law) -> Tensor:
    return law.delta.clamp(*_DELTA_RANGE)


def _by_age(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values[:, None]))


def _three_dimensional(table: Tensor) -> Tensor:
    return table if table.dim() == 3 else table.reshape((1,) * (3 - table.dim()) + table.shape)


def state_table(law: Law, spaces: Sequence[Space], ages: Ages, rough: bool) -> Tensor:
    """The terms that depend on x: [ages or 1, the faces of each space in turn, laws or 1]."""
    age, step = (
        (torch.zeros((), dtype=torch.float64), None)
        if law.separable
        else map(_by_age, ages.readings())
    )
    delta = law.bound_at(age).clamp(*_DELTA_RANGE)
    places = np.concatenate([space.faces for space in spaces])[:, None]
    if rough:
        count = _SAMPLES_IN_A_CELL[law.separable]
        gaps = np.concatenate([space.gaps for space in spaces])[:, None]
        places = places + gaps * ((np.arange(count) + 0.5) / count - 0.5)

    def on(faces: np.ndarray, rising: bool) -> Tensor:
        x = torch.from_numpy(faces.reshape(1, -1, 1)) * delta
        table = _three_dimensional(law.state_part(x, age, rising, step))
        if table.shape[1] == 1:
            return table.expand(-1, len(faces), -1)
        return table.unflatten(1, faces.shape).mean(2) if rough else table

    if not any({"x", "leg"} <= term.uses for term in law.drift.terms):
        return on(places, True)
    counts = [n for one in spaces for n in (one.rising_faces, len(one.faces) - one.rising_faces)]
    layers = enumerate(np.split(places, np.cumsum(counts)))
    pieces = [on(faces, layer % 2 == 0) for layer, faces in layers if len(faces)]
    steps, laws = (max(piece.shape[dim] for piece in pieces) for dim in (0, 2))
    return torch.cat([piece.expand(steps, -1, laws) for piece in pieces], 1)


def signal_table(law: Law, ages: Sequence[Ages]) -> Tensor:
    """The other terms: [each grid's ages in turn or 1, legs or 1, laws or 1]."""
    if all("x" in term.uses for term in law.drift.terms):
        return torch.zeros((1, 1, 1), dtype=torch.float64)
    readings = zip(*(one.readings() for one in ages), strict=True)
    age, step = (_by_age(np.concatenate(parts)) for parts in readings)
    rising = _three_dimensional(law.input_part(age, True, step))
    if "leg" not in law.uses:
        return rising
    falling = _three_dimensional(law.input_part(age, False, step))
    return torch.cat(torch.broadcast_tensors(rising, falling), 1)


def bound_table(law: Law, ages: Sequence[Ages]) -> Tensor:
    """Delta, as [1, 1, laws or 1]; or a moving bound and its speed, by each grid's ages in turn.

    The speed is the difference that the time steps themselves take, so even a kink is followed.
    """
    if law.bound is None:
        return safe_delta(law).reshape(1, 1, -1)
    age = _by_age(ages[0].values)
    finest, tables = law.bound_at(age).clamp(*_DELTA_RANGE) + 0 * age, []
    for halvings, own in enumerate(ages):
        levels = finest[:: 1 << halvings]
        step, ratio = torch.from_numpy(own.steps_and_ratios()).split(1, 1)
        moves = levels.diff(dim=0)
        earlier = pad(moves[:-1], (0, 0, 0, 0, 1, 0))
        speeds = ((1 + 2 * ratio) * moves - ratio**2 * earlier) / (step * (1 + ratio))
        tables.append(torch.cat([levels, pad(speeds, (0, 0, 0, 0, 1, 0))], 1))
    return torch.cat(tables)


def first_masses(law: Law, spaces: Sequence[Space]) -> Tensor:
    """[the nodes of each space in turn, laws or 1], for a path that begins between two nodes.

    A cubic B-spline has the same mean and variance about its centre wherever that lies, so the
    error is smooth in the initial state, and extrapolation cancels it.
    """
    place, tables = (law.origin / law.delta).reshape(-1), []
    # Mirror images beyond the bounds take away what would have crossed them.
    centres = torch.stack([place, 2 - place, -2 - place])[:, None]
    for space in spaces:
        apart = (torch.from_numpy(space.nodes)[:, None] - centres).abs() / space.widths[0]
        near = 2 / 3 - apart**2 * (1 - apart / 2)
        weights = torch.where(apart < 1, near, (2 - apart).clamp(min=0) ** 3 / 6)
        masses = weights[0] - weights[1] - weights[2]
        tables.append(masses / masses.sum(0))
    return torch.cat(tables)
