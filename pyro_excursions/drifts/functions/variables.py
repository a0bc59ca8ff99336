"""The Python variables that a function reads, and copies of it that read their earlier values."""

import copy
import inspect
from collections import defaultdict
from functools import cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")
# Their functions read no variable of a user's.
_LIBRARIES = frozenset({"torch", "pyro", "numpy", "scipy", "pyro_excursions"})
_UNSET = object()


def _read(holder: object, key: str) -> object:
    """A closure's cell, an entry of a dictionary such as the globals, or an attribute."""
    if not isinstance(holder, CellType):
        return (holder if isinstance(holder, dict) else vars(holder)).get(key, _UNSET)
    try:
        return holder.cell_contents
    except ValueError:
        return _UNSET


@cache
def _names(code: CodeType) -> frozenset[str]:
    """The globals, attributes and string keys that this code, and any inside it, mentions."""
    inner = (_names(one) for one in code.co_consts if isinstance(one, CodeType))
    return frozenset(code.co_names).union((k for k in code.co_consts if isinstance(k, str)), *inner)


class Snapshot:
    """The closures' and global variables that `function` reaches, through other functions too.

    With `attributes`, also the attributes and dictionary entries that their code names.
    """

    def __init__(self, function: object, *, attributes: bool) -> None:
        self._attributes = attributes
        # Everything goes by its id, and is held so that no other takes that.
        self._seen: dict[tuple[int, frozenset[str]], object] = {}
        self._holders: dict[int, object] = {}
        self._values: dict[int, dict[str, object]] = defaultdict(dict)
        self._methods: dict[int, dict[str, FunctionType]] = defaultdict(dict)
        self._readers: dict[int, set[int]] = defaultdict(set)
        self._visit(function, None, frozenset())

    def _follow(self, holder: object, key: str, names: frozenset[str], kept: bool) -> None:
        if (value := _read(holder, key)) is not _UNSET:
            if kept:
                self._holders[id(holder)], self._values[id(holder)][key] = holder, value
            self._visit(value, holder, names)

    def _visit(self, thing: object, reader: object, names: frozenset[str]) -> None:
        if isinstance(thing, Tensor | ModuleType | type):
            return
        self._readers[id(thing)].add(id(reader))
        if (id(thing), names) in self._seen:
            return
        self._seen[id(thing), names] = thing
        if isinstance(thing, FunctionType):
            if str(thing.__module__).partition(".")[0] not in _LIBRARIES:
                names = _names(thing.__code__)
                cells = [(cell, "") for cell in thing.__closure__ or ()]
                for holder, key in [*cells, *((thing.__globals__, name) for name in names)]:
                    self._readers[id(holder)].add(id(thing))
                    self._follow(holder, key, names, True)
        elif isinstance(thing, MethodType) and isinstance(thing.__func__, FunctionType):
            self._visit(thing.__func__, thing, frozenset())
            self._visit(thing.__self__, thing, _names(thing.__func__.__code__))
        elif isinstance(thing, partial):
            for part in (thing.func, *thing.args, *thing.keywords.values()):
                self._visit(part, thing, names)
        elif isinstance(thing, dict) or isinstance(getattr(thing, "__dict__", None), dict):
            for name in names:
                self._follow(thing, name, names, self._attributes)
            for name in names | {"forward", "__call__"}:
                if isinstance(method := getattr(type(thing), name, None), FunctionType):
                    self._methods[id(type(thing))][name] = method
                    self._visit(method, thing, frozenset())
                    self._visit(thing, thing, _names(method.__code__))

    def changed(self) -> list[tuple[int, str]]:
        """The holder's id and the key of each variable that has another value now."""
        return [
            (place, key)
            for place, holder in self._holders.items()
            for key, value in self._values[place].items()
            if _read(holder, key) is not value
        ]

    def forget_changed(self) -> None:
        for place, key in self.changed():
            del self._values[place][key]

    @property
    def ids(self) -> list[int]:
        return [id(value) for values in self._values.values() for value in values.values()]

    def restored(self, thing: T) -> T:
        """`thing`, or a copy that reads the recorded values and shares all that is unchanged."""
        stale = list({place for place, _ in self.changed()})
        for place in stale:
            stale += self._readers[place].difference(stale)
        return self._copy(thing, {id(thing), *stale}, {}) if stale else thing

    def _copy(self, thing: Any, stale: set[int], copies: dict[int, Any]) -> Any:
        if id(thing) in copies or id(thing) not in stale:
            return copies.get(id(thing), thing)
        again = partial(self._copy, stale=stale, copies=copies)
        recorded = self._values.get(id(thing), {})
        if isinstance(thing, FunctionType):
            cells = tuple(map(again, thing.__closure__ or ()))
            new = FunctionType(thing.__code__, again(thing.__globals__), None, None, cells)
            new.__defaults__, new.__kwdefaults__ = thing.__defaults__, thing.__kwdefaults__
            return new
        if isinstance(thing, MethodType):
            return MethodType(again(thing.__func__), again(thing.__self__))
        if isinstance(thing, partial):
            keywords = {key: again(value) for key, value in thing.keywords.items()}
            return partial(again(thing.func), *map(again, thing.args), **keywords)
        # A holder is listed before it is filled, since it may lead back to itself.
        if isinstance(thing, CellType):
            cell = copies[id(thing)] = CellType()
            cell.cell_contents = again(recorded.get("", _read(thing, "")))
            return cell
        if not (isinstance(thing, dict) or hasattr(thing, "__dict__")):
            return thing
        holder = copies[id(thing)] = copy.copy(thing)
        entries, kind = holder if isinstance(holder, dict) else vars(holder), type(thing)
        entries.update({key: again(value) for key, value in (entries | recorded).items()})
        methods = {
            name: staticmethod(again(method)) if _is_static(kind, name) else again(method)
            for name, method in self._methods[id(kind)].items()
            if id(method) in stale
        }
        if methods:
            subclass = type(kind.__name__, (kind,), methods | {"__slots__": ()})
            object.__setattr__(holder, "__class__", subclass)
        return holder


def _is_static(kind: type, name: str) -> bool:
    return isinstance(inspect.getattr_static(kind, name), staticmethod)
