"""Parts of a drift. Add them with `+`; give each parameter a number or a Pyro prior."""

import lazy_loader

# It registers what `+` can add, whichever parts are loaded.
import pyro_excursions.drifts.functions.callables  # noqa: F401

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
