"""What a user's function says, and which of its module's names it reads."""

import ast
import copy
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType


def source_of(code: CodeType) -> str | None:
    """The function's text without its name, comments and layout.

    None if there is no source, as at a bare prompt, or if the file was edited after it was loaded.
    """
    definitions, place = _definitions(code)
    return "\n".join([*map(ast.unparse, definitions), str(place)]) if definitions else None


def names_read(code: CodeType) -> set[str]:
    """The global names in the function. Without its source, the names of attributes count too."""
    names = {name for inner in _with_inner(code) for name in inner.co_names}
    if definitions := _definitions(code)[0]:
        nodes = (node for one in definitions for node in ast.walk(one))
        names &= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load)}
    return names


def _definitions(code: CodeType) -> tuple[list[ast.AST], int]:
    """The functions that begin on this one's line, as several lambdas may, and which it is."""
    linecache.checkcache(code.co_filename)
    try:
        tree, module = _parsed("".join(linecache.getlines(code.co_filename)))
        line = code.co_firstlineno
        place = [one for one in _with_inner(module) if one.co_firstlineno == line].index(code)
    except (SyntaxError, ValueError):
        return [], 0
    found: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda) and node.lineno == line:
            found.append(node)
        elif isinstance(node, ast.FunctionDef) and _first_line(node) == line:
            found.append(unnamed := copy.copy(node))
            unnamed.name = "_"
    return found, place


def _first_line(function: ast.FunctionDef) -> int:
    return min([function.lineno, *(one.lineno for one in function.decorator_list)])


@lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[ast.Module, CodeType]:
    tree = ast.parse(text)
    # No function begins on line 0, so the module's own code is never taken for one.
    return tree, compile(tree, "", "exec", dont_inherit=True).replace(co_firstlineno=0)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)
