"""The nodes, steps and paths that tuning freezes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.importance.nodes import (
    Curves,
    node_queries,
    place_nodes,
    shortest_likely,
)
from pyro_excursions.engines.importance.paths import (
    LEAST_MARGIN,
    ROOM,
    estimate_within,
    path_estimate,
)
from pyro_excursions.engines.importance.queries import Queries, sides_of
from pyro_excursions.engines.importance.resolution import MOST_STEPS
from pyro_excursions.engines.importance.sampler import (
    DEFAULT_PATHS,
    HASTIEST,
    TOLERANCE,
    Sampler,
    Schedule,
    step_counts,
)
from pyro_excursions.engines.importance.thinning import filling_batches
from pyro_excursions.engines.interface import leeway

# Factors for the stiffer or wider laws of a posterior around the tuned one.
_SPARE_STEPS, _SPARE_ROOM, _SPARE_NOISE = 2.2, 1.5, 2.0
# A posterior's tail can have four times the mode's leak. A shared law takes the steps for that as
# long as they cost little beside a value's overhead.
_STIFFEST, _CHEAP_STEPS = 4.0, 64
_FEWEST_STEPS = 12
FEWEST_PATHS = 16
# However few the lengths, the total probability needs the paths that this many would get.
_FEWEST_LENGTHS = 1000


@dataclass(frozen=True, eq=False)
class Tuning:
    """Every discrete choice of the engine. The proposal itself still follows the drift, smoothly.

    Attributes:
        nodes: The log lengths at which a shared law is estimated; None for a law per length.
        schedule: The steps and paths for each length.
        remote_tail: Whether less than one of the lengths was expected beyond the last node.
    """

    nodes: np.ndarray | None
    schedule: Schedule
    remote_tail: bool = False


def _steps(sampler: Sampler, queries: Queries, known: Tensor | None = None) -> np.ndarray:
    """With the `known` values of a shared law's nodes, only what it takes to find those again."""
    if sampler.num_steps is not None or sampler.estimator != "weighted":
        return sampler.sizes(queries)[0]
    wanted = step_counts(queries)
    steps = _SPARE_STEPS * wanted
    if known is not None:
        enough = _enough_steps(queries, known, wanted, sampler.seed)
        steps = np.maximum(_SPARE_STEPS * enough, (_STIFFEST * enough).clip(max=_CHEAP_STEPS))
    return 2 * np.ceil(steps.clip(_FEWEST_STEPS, MOST_STEPS) / 2).astype(np.int64)


def _enough_steps(queries: Queries, known: Tensor, most: np.ndarray, seed: int) -> np.ndarray:
    """A kick that carries paths away from both levels needs far fewer steps than it seems to."""
    steps, allowed = step_counts(queries, passing=False), TOLERANCE * leeway(known, queries.lengths)
    most = most.clip(max=MOST_STEPS)
    left = np.flatnonzero(queries.haste <= HASTIEST)
    while len(left := left[steps[left] < most[left]]):
        whole, paths = steps[left].clip(2).astype(np.int64), np.full(len(left), DEFAULT_PATHS)
        found = path_estimate(queries[left], whole, paths, seed)
        left = left[
            ~((found.value - known[left]).abs() < allowed[left]).numpy() | (found.ess < paths / 2)
        ]
        steps[left] = np.minimum(1.5 * steps[left], most[left])
    return steps


def _room(queries: Queries, steps: np.ndarray, seed: int) -> np.ndarray:
    """The narrowest mesh that holds the paths, and some room for a posterior's other laws."""
    room, paths = np.full(len(queries), ROOM), np.full(len(queries), 64)
    left = np.flatnonzero(queries.haste < np.minimum(HASTIEST, 4 * steps))
    for trial in (0.0, 0.15, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.5):
        if not len(left):
            break
        found = estimate_within(queries[left], steps[left], paths[left], trial, seed)
        room[left] = _SPARE_ROOM * trial + (_SPARE_ROOM - 1) * LEAST_MARGIN / np.sqrt(steps[left])
        left = left[found.step_error > 0]
    return room


def _shares(curves: Curves, lengths: Tensor) -> np.ndarray:
    """How much each node's error matters: through its lengths, or its part of the total mass."""
    nodes = curves.nodes
    edges = np.concatenate([[-np.inf], 0.5 * (nodes[1:] + nodes[:-1]), [np.inf]])
    share = np.histogram(lengths.log().numpy(), edges)[0] / len(lengths)
    mass = (curves.values.numpy() + nodes).clip(max=5).max(0)
    return np.fmax(share, np.exp(mass) * np.gradient(nodes) * len(sides_of(curves.law)))


def _to_trust(curves: Curves, lengths: Tensor) -> np.ndarray:
    """The paths that uneven weights need, at each node that has a length beside it."""
    pilot, count = curves.at_nodes, len(curves.nodes)
    needed = np.nan_to_num(pilot.ess * (_SPARE_NOISE * pilot.noise / TOLERANCE) ** 2)
    after = np.searchsorted(curves.nodes, lengths.log().numpy())
    beside = np.isin(np.arange(count), [after - 1, after])
    return beside * needed.reshape(-1, count).max(0).clip(max=2 * DEFAULT_PATHS)


@torch.no_grad()
def tune_shared(sampler: Sampler, law: Law, lengths: Tensor) -> Tuning:
    """Freeze nodes for laws that many lengths share, with most paths where most lengths are."""
    nodes = place_nodes(lengths, shortest_likely(law) / 2)
    curves = Curves.estimate(sampler, law, nodes, True).refined(sampler, lengths)
    nodes, shares = curves.nodes, _shares(curves, lengths)
    queries = node_queries(law, nodes)
    steps = _steps(sampler, queries, curves.at_nodes.value)
    steps = steps.reshape(-1, len(nodes)).max(0)
    room = _room(queries, np.resize(steps, len(queries)), sampler.seed)
    room = room.reshape(-1, len(nodes)).max(0)
    last = Queries.survivals(law, queries.lengths[-1].expand(law.size), torch.arange(law.size))
    room[-1] = max(room[-1], _room(last, np.full(len(last), steps[-1]), sampler.seed).max())
    paths = np.full(len(nodes), sampler.num_paths or DEFAULT_PATHS)
    if sampler.num_paths is None:
        counts = 8 * np.sqrt(shares * max(len(lengths), _FEWEST_LENGTHS))
        counts = np.maximum(
            counts.clip(FEWEST_PATHS, 2 * DEFAULT_PATHS), _to_trust(curves, lengths)
        )
        paths = filling_batches(counts)
    assert curves.beyond is not None
    remote = sampler.num_steps is None and curves.beyond.value.max().exp() * len(lengths) < 1
    return Tuning(nodes, Schedule(np.exp(nodes), steps, paths, room), bool(remote))


@torch.no_grad()
def tune_separate(sampler: Sampler, law: Law, lengths: Tensor, which: Tensor) -> Tuning:
    """Freeze steps for lengths with laws of their own: the most wanted at any shorter length."""
    order = lengths.argsort()
    queries = Queries.densities(law, lengths[order], which[order], None)
    steps = np.maximum.accumulate(_steps(sampler, queries))
    last = np.append(np.flatnonzero(np.diff(steps)), len(steps) - 1)
    paths = np.full(len(last), sampler.num_paths or DEFAULT_PATHS // 2)
    room = np.full(len(last), ROOM)
    return Tuning(None, Schedule(queries.lengths.numpy()[last], steps[last], paths, room))
