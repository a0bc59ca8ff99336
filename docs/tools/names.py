"""What is public. The tests use this too, so it needs none of the site's packages."""

import inspect

import pyro_excursions as px


def namespaces(module=px, name="px"):
    """Each public namespace, by the name that users type, with its functions and classes."""
    members = {key: getattr(module, key) for key in module.__all__}
    yield name, module, {key: one for key, one in members.items() if callable(one)}
    for key, one in members.items():
        if inspect.ismodule(one):
            yield from namespaces(one, f"{name}.{key}")
