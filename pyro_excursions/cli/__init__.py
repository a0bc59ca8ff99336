"""The command line. Nothing here imports torch before a command needs it."""

from pyro_excursions.cli.app import main

__all__ = ["main"]
