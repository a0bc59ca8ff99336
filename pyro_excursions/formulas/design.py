"""A formula's text, and the design matrices that it makes of a table.

`formulae` does both. It would call any function that a formula names, and a saved fit holds
formulas, so only the functions listed here get past the parser.
"""

from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError
from pyro_excursions.processes.population.cells import in_natural_order

_ELEMENTWISE = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
FUNCTIONS = ("C", "T", "S", "I", "center", "scale", "poly", "bs", *_ELEMENTWISE)
INTERCEPT = "Intercept"


@contextmanager
def _explained(text: str) -> Iterator[None]:
    """The library raises many kinds of exception, and prints some of them too."""
    try:
        with redirect_stdout(None), np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The formula {text!r} cannot be used: {error}") from error


def _called(node: Any) -> Iterator[str]:
    """The name of each function in a syntax tree."""
    if hasattr(node, "callee"):
        yield node.callee.name.lexeme
    for child in node if isinstance(node, list) else getattr(node, "__dict__", {}).values():
        yield from _called(child)


class Formula:
    """`parameter ~ terms`, where the terms read `columns`."""

    def __init__(self, text: str) -> None:
        # Importing it takes a third of a second.
        from formulae import model_description
        from formulae.parser import Parser
        from formulae.scanner import Scanner

        parameter, _, terms = (part.strip() for part in str(text).partition("~"))
        if not (parameter and terms) or "~" in terms:
            raise InputError(f"A formula looks like 'w ~ 1 + dose + (1|cell)', not {text!r}.")
        self.parameter, self.terms = parameter, terms
        with _explained(text):
            parser = Parser(Scanner(terms).scan())
            if unknown := set(_called(parser.parse())) - set(FUNCTIONS):
                raise InputError(
                    f"The formula {text!r} calls {min(unknown)}, but may call only "
                    f"{', '.join(FUNCTIONS)}. Make anything else a column."
                )
            if not parser.at_end():
                raise ValueError(f"an operator is missing before {parser.peek().lexeme!r}.")
            description = model_description(terms)
            if not description.terms:
                raise ValueError("it has no terms.")
            names = description.var_names - {""}
            factors = [one for term in description.group_terms for one in term.factor.components]
            if any(hasattr(one, "call") for one in factors):
                raise ValueError("only columns may follow a |.")
        self.columns: list[str] = sorted(map(str, names))

    def __str__(self) -> str:
        return f"{self.parameter} ~ {self.terms}"


def level_name(value: object) -> str:
    """A cell numbered 15 is "15", though its column holds floats."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


@dataclass(frozen=True)
class Term:
    """One term of a formula, as Bambi names it.

    Attributes:
        labels: Of its columns, unless it is one number.
        factor: For a group-specific term, the columns that name the group.
        levels: The groups that were fitted.
    """

    name: str
    labels: tuple[str, ...]
    formula: str
    _encoder: Any
    factor: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """[rows, columns]"""
        with _explained(self.formula):
            found = np.asarray(self._encoder.eval_new_data(table), float).reshape(len(table), -1)
            if not np.isfinite(found).all():
                raise ValueError(f"{self.name} is not always a finite number.")
        return found


def group_names(table: pd.DataFrame, factor: tuple[str, ...]) -> list[str]:
    rows = zip(*(table[column].tolist() for column in factor), strict=True)
    return [":".join(map(level_name, row)) for row in rows]


def terms_of(formula: Formula, table: pd.DataFrame) -> list[Term]:
    """With the levels, centres and knots that this table gives them."""
    from formulae import design_matrices
    from formulae.environment import Environment

    def labels(term: Any) -> tuple[str, ...]:
        if term.data.ndim == 1 or term.kind == "numeric" and term.data.shape[1] == 1:
            return ()
        if not term.data.shape[1]:
            raise ValueError(f"{term.name} has only one level.")
        return tuple(map(str, term.levels or range(term.data.shape[1])))

    text = str(formula)
    with _explained(text):
        model = design_matrices(formula.terms, table, "pass", Environment([_ELEMENTWISE])).model
        terms = [Term(one.name, labels(one), text, one) for one in model.common_terms]
        for one in model.group_terms:
            factor = tuple(part.name for part in one.factor.components)
            # Of nested groups, only the combinations that occur get a parameter.
            levels = in_natural_order(tuple(dict.fromkeys(group_names(table, factor))))
            if len(levels) < 2:
                raise ValueError(f"{':'.join(factor)} has only one level.")
            terms.append(Term(one.name, labels(one.expr), text, one.expr, factor, levels))
    return terms
