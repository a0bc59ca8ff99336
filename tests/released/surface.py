"""The public names, signatures and flags of the installed package, as plain data."""

import inspect

import typer

import pyro_excursions as px
from pyro_excursions.cli.app import app

MODULES = ("", "drifts", "drifts.fields", "checks", "plots", "studies", "datasets")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def ours(thing):
    return getattr(thing, "__module__", "").startswith("pyro_excursions")


def find(path):
    thing = px
    for name in filter(None, path.split(".")):
        thing = getattr(thing, name)
    return thing


def arguments_of(thing):
    """[name, kind, whether it is required] for each argument; None if there is no signature."""
    if not callable(thing) or not ours(thing):
        return None
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return None
    optional = ("VAR_POSITIONAL", "VAR_KEYWORD")
    return [
        [one.name, one.kind.name, one.default is one.empty and one.kind.name not in optional]
        for one in parameters
    ]


def members_of(kind):
    """A class's public methods, properties and fields, without those of other packages."""
    bases = [base for base in kind.__mro__ if ours(base)]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def public():
    found = {}
    for path in MODULES:
        module = find(path)
        defined = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__ and name[0] != "_"
        ]
        for name in getattr(module, "__all__", defined):
            thing, key = getattr(module, name), f"{path}.{name}".lstrip(".")
            found[key] = thing
            for member in members_of(thing) if inspect.isclass(thing) else ():
                found[f"{key}.{member}"] = getattr(thing, member, None)
    return found


def names():
    return {key: arguments_of(thing) for key, thing in public().items()}


def defaults():
    """Those of each function and flag that are plain values."""
    found = {
        key: {one.name: one.default for one in inspect.signature(thing).parameters.values()}
        for key, thing in public().items()
        if arguments_of(thing)
    }
    for name, command in typer.main.get_command(app).commands.items():
        found[f"command {name}"] = {one.opts[0]: one.default for one in command.params}
    plain = (bool, int, float, str, tuple, type(None))
    return {
        f"{key}({name})": repr(value)
        for key, values in found.items()
        for name, value in values.items()
        if isinstance(value, plain)
    }


def commands():
    """For each command, its flags and its positional arguments in the form of `arguments_of`."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"": root, **root.commands}.items():
        found[name] = []
        for one in command.params:
            if one.param_type_name == "argument":
                found[name].append([one.name, "POSITIONAL_ONLY", one.required])
                continue
            kind = "SWITCH" if one.is_flag else "FLAG"
            found[name] += [[flag, kind, one.required] for flag in (*one.opts, *one.secondary_opts)]
    return found


def breaks(then, now):
    """The ways in which a call that suited the arguments `then` could fail on those of `now`."""
    problems = []
    kinds = {name: kind for name, kind, _ in now}
    places = [name for name, kind, _ in now if kind in POSITIONAL]
    for place, (name, kind, _) in enumerate(then):
        if kind == "POSITIONAL_ONLY":
            kept = place < len(places)
        elif kind == "POSITIONAL_OR_KEYWORD":
            kept = places[place : place + 1] == [name] and kinds[name] == kind
        elif kind == "KEYWORD_ONLY":
            kept = kinds.get(name) in (kind, "POSITIONAL_OR_KEYWORD")
        elif kind.startswith("VAR_"):
            kept = kind in kinds.values()
        else:
            kept = kinds.get(name) == kind
        if not kept:
            problems.append(f"{name} is lost or has moved")
    required = [name for name, _, needed in then if needed]
    unnamed = sum(kind == "POSITIONAL_ONLY" and needed for _, kind, needed in then)
    for place, (name, _, needed) in enumerate(now):
        if needed and name not in required and place >= unnamed:
            problems.append(f"{name} is newly required")
    return problems
