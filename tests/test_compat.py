"""The private names of dependencies: where they may be used, and that each is still there."""

import ast
import importlib
import pkgutil
from importlib.metadata import version
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pyro_excursions"
NAMES = {
    "torch": [
        "torch:_C._get_tracing_state",
        "torch:_C._set_tracing_state",
        "torch:_C._functorch.is_batchedtensor",
        "torch:_C.DisableTorchFunctionSubclass",
        "torch:_is_all_true",
        "torch.distributions:Distribution._validate_args",
        "torch.utils._pytree:tree_leaves",
        "torch.utils._pytree:tree_map_only",
    ],
    "pyro-ppl": [
        "pyro.infer:NUTS._build_basetree",
        "pyro.infer:NUTS._cache",
        "pyro.infer:NUTS._find_reasonable_step_size",
        "pyro.infer:NUTS._kinetic_energy",
        "pyro.infer:NUTS._sample_r",
        "pyro.nn.module:_Context",
        "pyro.poutine.messenger:_bound_partial",
        "pyro.poutine.messenger:_context_wrap",
        "pyro.poutine.runtime:_PYRO_STACK",
    ],
    "numba": ["numba.core.caching:FunctionCache", "numba.core.cpu:CPUTargetOptions._nrt"],
    "xarray": [
        "xarray.core.indexing:LazilyIndexedArray",
        "xarray.core.indexing:IndexingSupport.BASIC",
        "xarray.core.indexing:explicit_indexing_adapter",
    ],
}


@pytest.mark.parametrize(("project", "name"), [(p, name) for p in NAMES for name in NAMES[p]])
def test_a_private_name_is_still_there(project, name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        pytest.fail(f"{project} {version(project)} has moved {name}: mend pyro_excursions/compat.")


def test_pyro_still_marks_what_compat_reads():
    import pyro
    import torch
    from pyro.nn import PyroModule, PyroSample

    compat = importlib.import_module("pyro_excursions.compat.pyro")
    normal = pyro.distributions.Normal(0.0, 1.0)

    class Module(PyroModule):
        def __init__(self):
            super().__init__()
            self.w = PyroSample(normal)

        def forward(self):
            return pyro.deterministic("twice", 2 * self.w) / 2, compat.module_caches()

    module = Module()
    trace = pyro.poutine.trace(module).get_trace()
    marked = [compat.is_deterministic(trace.nodes[name]) for name in ("w", "twice")]
    assert marked == [False, True], "pyro.deterministic marks its sites in another way"
    drawn, caches = trace.nodes["_RETURN"]["value"]
    with compat.with_module_caches(caches):
        assert module.w == drawn, "a PyroModule keeps its draws in another place"
    assert compat.mask_of(normal.mask(torch.tensor(False))).item() is False
    inner, handlers = compat.undecorated(pyro.condition(module, data={}))
    assert (inner, len(handlers)) == (module, 1), "handlers wrap a function in another way"


def _dotted_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def _is_private(name):
    first, *rest = name.split(".")
    hidden = any(part == "core" or part.startswith("_") and part[1] != "_" for part in rest)
    return first in ("torch", "pyro", "numba", "xarray", "xr") and "(" not in name and hidden


def test_private_names_are_used_in_compat_alone():
    used = {
        (path.parent.name, path.name, name)
        for path in PACKAGE.rglob("*.py")
        for name in _dotted_names(ast.parse(path.read_text(encoding="utf-8")))
        if _is_private(name)
    }
    assert {folder for folder, *_ in used} == {"compat"}, [u for u in used if u[0] != "compat"]
