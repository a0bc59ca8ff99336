"""`python -m pyro_excursions`."""

from pyro_excursions.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
