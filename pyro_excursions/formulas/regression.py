"""The coefficients of one formula, and the values that they give its parameter."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform

from pyro_excursions.builtin.priors import keep
from pyro_excursions.drifts.base import draw_parameter
from pyro_excursions.errors import InputError
from pyro_excursions.formulas.design import INTERCEPT, Formula, Term, group_names, terms_of
from pyro_excursions.formulas.rows import Levels, Rows
from pyro_excursions.formulas.setting import shaped
from pyro_excursions.processes.groups import offsets


@dataclass(frozen=True)
class Scale:
    """A parameter's `link` from the real line, and its prior's median and spread there."""

    link: Transform
    middle: Tensor
    spread: Tensor

    @property
    def link_name(self) -> str:
        """Empty for the identity."""
        zero = torch.zeros_like(self.middle)
        if (value := self.link(zero)).shape != zero.shape:
            return "logit"
        return "" if not value.any() else "log" if (self.link(zero + 30) > 1e9).all() else "logit"


@dataclass(frozen=True)
class _Block:
    """A term, ready to run.

    Attributes:
        prior: Of its coefficients; for a group-specific term, of their standard deviation.
        matrix: Its columns in each row of the table, and last in the average fitted row.
        unseen: The groups of that table that were not fitted.
    """

    site: str
    term: Term
    prior: Any
    matrix: Tensor
    unseen: tuple[str, ...]

    def draw(self) -> Tensor:
        """[rows + 1, entries]: what it adds on the link's scale."""
        if not self.term.factor:
            values = draw_parameter(self.site, self.prior)
        else:
            sigma = draw_parameter(f"{self.site}_sigma", self.prior)
            shape = len(self.term.levels), *sigma.shape
            values = keep(self.site, offsets(f"_{self.site}", shape, 0.0, sigma))
            if self.unseen:
                new = [sigma * _unseen_offset(name, values) for name in self.unseen]
                values = torch.cat([values, torch.stack(new)])
        return self.matrix @ values.reshape(self.matrix.shape[1], -1)


def _unseen_offset(name: str, others: Tensor) -> Tensor:
    """A standard normal value that is new with each posterior draw, but the same at each replay."""
    seed = zlib.crc32(name.encode()), zlib.crc32(others.detach().numpy().tobytes())
    return torch.as_tensor(np.random.default_rng(seed).standard_normal(others.shape[1:]))


class Regression:
    """A formula, bound to a recording.

    The parameter's own prior holds for the average row, and the intercept follows from that. It is
    the other way round if the intercept has a prior, or the formula has none.

    Attributes:
        priors: Of each coefficient that has one, by its name.
        follows: Whether the average row's value follows from the coefficients.
    """

    def __init__(
        self, formula: Formula, rows: Rows, scale: Scale, given: Mapping[str, Any]
    ) -> None:
        self.parameter, self.scale, self._text = formula.parameter, scale, str(formula)
        self.intercept = f"{self.parameter}_{INTERCEPT}"
        terms = terms_of(formula, rows.fitted)
        _check_rank(formula, [term.matrix(rows.fitted) for term in terms if not term.factor])
        has_intercept = any(term.name == INTERCEPT for term in terms)
        self.follows = self.intercept in given or not has_intercept
        self.priors: dict[str, Any] = {}
        self.levels: Levels = {}
        self._blocks = [
            self._block(term, rows, given, not has_intercept)
            for term in terms
            if term.name != INTERCEPT or self.follows
        ]
        self._size = len(rows)

    def _block(self, term: Term, rows: Rows, given: Mapping[str, Any], means: bool) -> _Block:
        site, fitted = f"{self.parameter}_{term.name}", term.matrix(rows.fitted)
        matrix, unseen = term.matrix(rows.table), tuple[str, ...]()
        shape = torch.Size([len(term.labels)] * bool(term.labels)) + self.scale.middle.shape
        dims = [(f"{site}_dim", term.labels)] * bool(term.labels)
        # A change of category, or of two standard deviations, may move the parameter about as far
        # as its own prior is wide (Gelman 2008).
        binary = np.isin(fitted, (0, 1)).all(0)
        sizes = np.sqrt((fitted**2).mean(0)) if term.factor or means else 2 * fitted.std(0)
        sizes = np.where(binary | (sizes == 0), 1.0, sizes)
        spread = (self.scale.spread.flatten() / torch.from_numpy(sizes)[:, None]).reshape(shape)
        if term.factor:
            name, prior = f"{site}_sigma", dist.HalfNormal(spread)
            self.levels[name] = dims
            dims = [(f"{':'.join(term.factor)}__factor_dim", term.levels), *dims]
            names = group_names(rows.table, term.factor)
            unseen = tuple(name for name in dict.fromkeys(names) if name not in term.levels)
            groups = term.levels + unseen
            matrix = _by_group(matrix, names, groups)
            fitted = _by_group(fitted, group_names(rows.fitted, term.factor), groups)
        else:
            # Columns that add up to 1 each hold a value of the parameter, and not a change.
            level = float(binary.all() and (fitted.sum(1) == 1).all())
            name, prior = site, dist.Normal(level * self.scale.middle, spread)
        self.levels[site] = dims
        self.priors[name] = prior = shaped(name, given.get(name, prior), shape)
        matrix = np.vstack([matrix, fitted.mean(0)])
        return _Block(site, term, prior, torch.from_numpy(matrix), unseen)

    def meanings(self) -> dict[str, str]:
        own = f"{self.scale.link_name} {self.parameter}".strip()
        found = {self.parameter: f"Its value at the average of {self._text}."}
        for block in self._blocks:
            name, _, groups = block.term.name.partition("|")
            what = own if name == "1" else f"the effect of {name} on {own}"
            if groups:
                found[block.site] = f"What each {groups} adds to {what}."
                found[f"{block.site}_sigma"] = f"The sd of {what} from one {groups} to another."
            else:
                found[block.site] = f"What each level or unit of {name} adds to {own}."
        return found | {self.intercept: f"{own} where every other term is 0."}

    def draw(self) -> Tensor:
        """[rows + 1, ...]: the sum of the terms in each row, and last in the average row."""
        shape = self.scale.middle.shape
        sums = [block.draw() for block in self._blocks]
        total = sum(sums[1:], sums[0]) if sums else torch.zeros(self._size + 1, shape.numel())
        return total.reshape(-1, *shape)

    def values(self, sums: Tensor, average: Tensor) -> Tensor:
        """The parameter in each row, given its value in the average row."""
        if not self.follows:
            sums = sums + keep(self.intercept, self.scale.link.inv(average) - sums[-1])
        return self.scale.link(sums[:-1])


def _by_group(matrix: np.ndarray, names: list[str], groups: tuple[str, ...]) -> np.ndarray:
    """The columns again for each group, and zero outside it."""
    wide = np.zeros((len(matrix), len(groups), matrix.shape[1]))
    wide[np.arange(len(matrix)), pd.Index(groups).get_indexer(pd.Index(names))] = matrix
    return wide.reshape(len(matrix), -1)


def _check_rank(formula: Formula, matrices: list[np.ndarray]) -> None:
    if not matrices:
        return
    matrix = np.hstack(matrices)
    lengths = np.linalg.norm(matrix, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(matrix / lengths) < matrix.shape[1]:
        raise InputError(
            f"The recording cannot tell the terms of {str(formula)!r} apart: one is constant, or "
            "follows from the others, or a combination of levels never occurs. Drop a term."
        )
