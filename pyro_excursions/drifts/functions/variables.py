"""The Python variables that a function reads, with the values that they have now."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import Tensor

# Their functions read no variable of a user's.
_LIBRARIES = frozenset({"torch", "pyro", "numpy", "scipy", "pyro_excursions"})
_UNSET = object()


class Variable(NamedTuple):
    """A closure's cell, or a key of a dictionary: the globals, an object's or the user's own."""

    holder: CellType | dict[str, Any]
    key: str
    value: Any

    def read(self) -> Any:
        if isinstance(self.holder, dict):
            return self.holder.get(self.key, _UNSET)
        try:
            return self.holder.cell_contents
        except ValueError:
            return _UNSET

    def write(self, value: Any) -> None:
        if isinstance(self.holder, dict):
            if value is _UNSET:
                self.holder.pop(self.key, None)
            else:
                self.holder[self.key] = value
        elif value is _UNSET:
            del self.holder.cell_contents
        else:
            self.holder.cell_contents = value

    @property
    def changed(self) -> bool:
        return self.read() is not self.value


@cache
def _names(code: CodeType) -> frozenset[str]:
    """The globals, attributes and string keys that this code, and any inside it, mentions."""
    inner = (_names(one) for one in code.co_consts if isinstance(one, CodeType))
    return frozenset(code.co_names).union((k for k in code.co_consts if isinstance(k, str)), *inner)


def variables_of(function: Any, *, attributes: bool) -> list[Variable]:
    """The closures' and global variables that `function` reaches, through other functions too.

    With `attributes`, also the attributes and dictionary entries that their code names.
    """
    found: list[Variable] = []
    seen: dict[tuple[int, frozenset[str]], Any] = {}

    def follow(holder: Any, key: str, names: frozenset[str], kept: bool) -> None:
        value = Variable(holder, key, None).read()
        if value is not _UNSET:
            found.extend([Variable(holder, key, value)] * kept)
            visit(value, names)

    def visit(thing: Any, names: frozenset[str]) -> None:
        if isinstance(thing, Tensor | ModuleType | type) or (id(thing), names) in seen:
            return
        seen[id(thing), names] = thing
        if isinstance(thing, FunctionType):
            if str(thing.__module__).partition(".")[0] not in _LIBRARIES:
                names = _names(thing.__code__)
                for cell in thing.__closure__ or ():
                    follow(cell, "", names, True)
                for name in names:
                    follow(thing.__globals__, name, names, True)
        elif isinstance(thing, MethodType) and isinstance(thing.__func__, FunctionType):
            visit(thing.__func__, frozenset())
            visit(thing.__self__, _names(thing.__func__.__code__))
        elif isinstance(thing, partial):
            for part in (thing.func, *thing.args, *thing.keywords.values()):
                visit(part, names)
        else:
            entries = thing if isinstance(thing, dict) else getattr(thing, "__dict__", None)
            for name in names if isinstance(entries, dict) else ():
                follow(entries, name, names, attributes)
            for name in names | {"forward", "__call__"}:
                if isinstance(method := getattr(type(thing), name, None), FunctionType):
                    visit(MethodType(method, thing), frozenset())

    visit(function, frozenset())
    return found


@contextmanager
def restored(variables: list[Variable]) -> Iterator[None]:
    """Give each variable its recorded value, and afterwards its present one again."""
    moved = [(variable, variable.read()) for variable in variables if variable.changed]
    for variable, _ in moved:
        variable.write(variable.value)
    try:
        yield
    finally:
        for variable, value in moved:
            variable.write(value)
