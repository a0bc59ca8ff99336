"""A program written against a release keeps working."""

import inspect
import json

import pytest

import pyro_excursions as px
from tests.released import surface
from tests.released.freeze import RELEASES

FROZEN = {
    path.parent.name: json.loads(path.read_text()) for path in RELEASES.glob("*/surface.json")
}
each_release = pytest.mark.parametrize("frozen", FROZEN.values(), ids=list(FROZEN))
# What `**options` accepted in the first release.
LAW_OPTIONS = [
    "method",
    "num_paths",
    "num_steps",
    "seed",
    "estimator",
    "tolerance",
    "tuning",
    "validate_args",
]
SPELLED_OUT = {"ExcursionLength": [*LAW_OPTIONS, "geometry"], "SignedExcursion": LAW_OPTIONS}


def test_each_release_is_frozen():
    assert {"10f0607", "360509b"} <= set(FROZEN)


def test_no_default_has_changed():
    now = surface.defaults()
    then = {key: value for one in FROZEN.values() for key, value in one.get("defaults", {}).items()}
    assert then and {key: now.get(key) for key in then} == then


@each_release
def test_no_name_or_argument_is_lost(frozen):
    now, problems = surface.names(), []
    for name, arguments in frozen["names"].items():
        if name in SPELLED_OUT:
            arguments = [one for one in arguments if one[1] != "VAR_KEYWORD"]
            arguments += [[option, "KEYWORD_ONLY", False] for option in SPELLED_OUT[name]]
        if name not in now:
            problems.append(f"{name} is lost")
        elif arguments is not None:
            problems += [f"{name}: {one}" for one in surface.breaks(arguments, now[name] or [])]
    assert not problems


@each_release
def test_no_command_or_flag_is_lost(frozen):
    now = surface.commands()
    assert set(frozen["commands"]) <= set(now)
    for name, arguments in frozen["commands"].items():
        assert not surface.breaks(arguments, now[name]), name


@pytest.mark.parametrize(
    ("changed", "harmless"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, c=2, *, d=3: 0, True),
        (lambda a, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda first, b=1, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_the_comparison_sees_each_kind_of_break(changed, harmless):
    def original(a, b=1, *, c=2):
        pass

    original.__module__ = changed.__module__ = px.__name__
    problems = surface.breaks(*map(surface.arguments_of, (original, changed)))
    assert (not problems) == harmless, inspect.signature(changed)
