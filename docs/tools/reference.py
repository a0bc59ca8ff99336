"""A Sphinx extension that writes the API reference from each namespace's `__all__`."""

import inspect
import re

import pyro_excursions as px
from docs.tools.assembly import write
from docs.tools.names import namespaces

_OPENING = """\
The examples take for granted `import pyro_excursions as px`, and `np`, `torch`, `pyro` and
`dist` for `pyro.distributions`. In them `events` holds the first 122 spikes of
`px.datasets.grasshopper()`, and `fit` is `px.fit(events, "history", holdout=0.3)`.
"""
# Members are listed if they come from this package's classes, and not if from these.
_FOREIGN = "TorchDistribution, TorchDistributionMixin, Distribution, BaseException, tuple, object"
# What fitting asks of every process is listed once, under ExcursionProcess.
_SHARED = "Process, IntervalProcess, ExcursionProcess"
# Members that only the library has use for.
_PLUMBING = (
    "continue_each, diffusions, fingerprint, group_of, identified, interval_law, key, law, "
    "on_lattice, along, rate_of, redraw_each, signs_of, simulation_steps, typical_law"
)


def _entry(name, member):
    if not inspect.isclass(member):
        return f".. autofunction:: {name}\n"
    # The parts of a drift all have the methods of their base class, which lists them once.
    is_part = issubclass(member, px.drifts.Drift | px.drifts.fields.Field)
    skipped = _FOREIGN if member is px.ExcursionProcess else f"{_FOREIGN}, {_SHARED}"
    inherited = "" if is_part else f"   :inherited-members: {skipped}\n"
    return f".. autoclass:: {name}\n   :members:\n   :exclude-members: {_PLUMBING}\n{inherited}"


def _write_pages(app):
    for name, module, members in namespaces():
        parts = [f"{name}\n{'=' * len(name)}\n", f".. module:: {module.__name__}\n"]
        names = sorted(members, key=str.lower)
        parts += [inspect.getdoc(module).split("\n\n")[0] + "\n"]
        parts += [", ".join(f":obj:`{key}`" for key in names) + "\n", _OPENING]
        parts += [_entry(key, members[key]) for key in names]
        write(f"reference/{name}.rst", "\n".join(parts))


def _as_rst(app, what, name, member, options, lines):
    """Docstrings mark code as Markdown does, where a letter may follow it, as in `Trial`s."""
    text = re.sub(
        r"`([^`]+)`(\w?)", lambda m: f"`{m[1]}`" + (m[2] and f"\\ {m[2]}"), "\n".join(lines)
    )
    lines[:] = re.sub(r", \*\*(\w+:)", r", \\*\\*\1", text).split("\n")


def setup(app):
    app.connect("builder-inited", _write_pages)
    app.connect("autodoc-process-docstring", _as_rst, priority=400)
    return {"parallel_read_safe": True}
