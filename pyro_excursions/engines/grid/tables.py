"""The drift's values on a grid, as the kernels want them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.mesh import Space

# Beyond these, 1 / delta**2 times a rate could overflow.
_DELTA_RANGE = (1e-20, 1e20)


def safe_delta(law: Law) -> Tensor:
    return law.delta.clamp(*_DELTA_RANGE)


def _column(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values)).reshape(-1, 1, 1)


def _three_dimensional(table: Tensor) -> Tensor:
    return table if table.dim() == 3 else table.reshape((1,) * (3 - table.dim()) + table.shape)


def state_table(law: Law, spaces: Sequence[Space], ages: np.ndarray) -> Tensor:
    """The terms that depend on x: [ages or 1, the faces of each space in turn, laws or 1]."""
    age, delta = _column(ages), safe_delta(law)
    step = None if law.separable else _column(_widths(ages))

    def on(faces: np.ndarray, rising: bool) -> Tensor:
        x = torch.from_numpy(faces).reshape(1, -1, 1) * delta
        table = _three_dimensional(law.state_part(x, age, rising, step))
        return table if table.shape[1] > 1 else table.expand(-1, len(faces), -1)

    if not any({"x", "leg"} <= term.uses for term in law.drift.terms):
        return on(np.concatenate([space.faces for space in spaces]), True)
    pieces = [
        on(faces, rising)
        for space in spaces
        for faces, rising in zip(
            np.split(space.faces, [space.rising_faces]), (True, False), strict=True
        )
        if len(faces)
    ]
    steps, laws = (max(piece.shape[dim] for piece in pieces) for dim in (0, 2))
    return torch.cat([piece.expand(steps, -1, laws) for piece in pieces], 1)


def signal_table(law: Law, ages: Sequence[np.ndarray]) -> Tensor:
    """The other terms: [each grid's ages in turn or 1, legs or 1, laws or 1]."""
    age = _column(np.concatenate(ages))
    step = _column(np.concatenate([_widths(one) for one in ages]))
    rising = _three_dimensional(law.input_part(age, True, step))
    if "leg" not in law.uses:
        return rising
    falling = _three_dimensional(law.input_part(age, False, step))
    return torch.cat(torch.broadcast_tensors(rising, falling), 1)


def _widths(ages: np.ndarray) -> np.ndarray:
    # Looking backwards only, so that a value does not depend on where the table ends.
    return np.diff(ages, prepend=-ages[1])
