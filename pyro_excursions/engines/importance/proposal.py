"""The nodes, steps and paths that tuning freezes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.importance.guided import ROOM, estimate_within
from pyro_excursions.engines.importance.nodes import (
    Curves,
    node_queries,
    place_nodes,
    shortest_likely,
)
from pyro_excursions.engines.importance.queries import Queries, sides_of
from pyro_excursions.engines.importance.resolution import MOST_STEPS, steps_wanted
from pyro_excursions.engines.importance.sampler import DEFAULT_PATHS, HASTIEST, Sampler, Schedule
from pyro_excursions.engines.importance.thinning import filling_batches

# Margins for the stiffer or wider laws of a posterior around the tuned one. Where the steps run
# short the estimate falls off a cliff, and NUTS diverges.
_SPARE_STEPS = 2.2
_SPARE_ROOM = 0.5
_FEWEST_STEPS = 12
FEWEST_PATHS = 16
# Finer steps cut noise more cheaply than more paths do, so the busiest node has a wider margin.
_BUSIEST_STEPS = 2.5
# However few the lengths, the total probability needs the paths that this many would get.
_FEWEST_LENGTHS = 1000


@dataclass(frozen=True, eq=False)
class Proposal:
    """Every discrete choice of the engine. The guide itself still follows the drift, smoothly.

    Attributes:
        nodes: The log lengths at which a shared law is estimated; None for a law per length.
        schedule: The steps and paths for each length.
        remote_tail: Whether less than one of the lengths was expected beyond the last node.
    """

    nodes: np.ndarray | None
    schedule: Schedule
    remote_tail: bool = False


def _steps(
    sampler: Sampler, queries: Queries, spare: float | np.ndarray = _SPARE_STEPS
) -> np.ndarray:
    if sampler.num_steps is not None or sampler.estimator != "weighted":
        return sampler.sizes(queries)[0]
    wanted = spare * steps_wanted(queries).nan_to_num(1e9).numpy()
    return 2 * np.ceil(wanted.clip(_FEWEST_STEPS, MOST_STEPS) / 2).astype(np.int64)


def _room(queries: Queries, steps: np.ndarray, seed: int) -> np.ndarray:
    """The narrowest mesh that holds the paths, and some room for a posterior's other laws."""
    room, paths = np.full(len(queries), ROOM), np.full(len(queries), 64)
    left = np.flatnonzero(queries.haste < np.minimum(HASTIEST, 4 * steps))
    for trial in (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.5, 6.0):
        if not len(left):
            break
        found = estimate_within(queries[left], steps[left], paths[left], np.array(trial), seed)
        room[left] = trial + _SPARE_ROOM
        left = left[found.step_error > 0]
    return room


def _shares(curves: Curves, lengths: Tensor) -> np.ndarray:
    """How much each node's error matters: through its lengths, or its part of the total mass."""
    nodes = curves.nodes
    edges = np.concatenate([[-np.inf], 0.5 * (nodes[1:] + nodes[:-1]), [np.inf]])
    share = np.histogram(lengths.log().numpy(), edges)[0] / len(lengths)
    mass = (curves.values.numpy() + nodes).clip(max=5).max(0)
    return np.fmax(share, np.exp(mass) * np.gradient(nodes) * len(sides_of(curves.law)))


@torch.no_grad()
def tune_shared(sampler: Sampler, law: Law, lengths: Tensor) -> Proposal:
    """Freeze nodes for laws that many lengths share, with most paths where most lengths are."""
    nodes = place_nodes(lengths, shortest_likely(law) / 2)
    curves = Curves.estimate(sampler, law, nodes, True).refined(sampler, lengths)
    nodes, shares = curves.nodes, _shares(curves, lengths)
    queries = node_queries(law, nodes)
    spare = _SPARE_STEPS + (_BUSIEST_STEPS - _SPARE_STEPS) * np.sqrt(shares / shares.max())
    steps = _steps(sampler, queries, np.resize(spare, len(queries))).reshape(-1, len(nodes)).max(0)
    room = _room(queries, np.resize(steps, len(queries)), sampler.seed)
    room = room.reshape(-1, len(nodes)).max(0)
    last = Queries.survivals(law, queries.lengths[-1].expand(law.size), torch.arange(law.size))
    room[-1] = max(room[-1], _room(last, np.full(len(last), steps[-1]), sampler.seed).max())
    paths = np.full(len(nodes), sampler.num_paths or DEFAULT_PATHS)
    if sampler.num_paths is None:
        counts = 8 * np.sqrt(shares * max(len(lengths), _FEWEST_LENGTHS))
        paths = filling_batches(counts.clip(FEWEST_PATHS, 2 * DEFAULT_PATHS))
    assert curves.beyond is not None
    remote = sampler.num_steps is None and curves.beyond.value.max().exp() * len(lengths) < 1
    return Proposal(nodes, Schedule(np.exp(nodes), steps, paths, room), bool(remote))


@torch.no_grad()
def tune_separate(sampler: Sampler, law: Law, lengths: Tensor, which: Tensor) -> Proposal:
    """Freeze steps for lengths with laws of their own: the most wanted at any shorter length."""
    order = lengths.argsort()
    queries = Queries.densities(law, lengths[order], which[order], None)
    steps = np.maximum.accumulate(_steps(sampler, queries))
    last = np.append(np.flatnonzero(np.diff(steps)), len(steps) - 1)
    paths = np.full(len(last), sampler.num_paths or DEFAULT_PATHS // 2)
    room = np.full(len(last), ROOM)
    return Proposal(None, Schedule(queries.lengths.numpy()[last], steps[last], paths, room))
