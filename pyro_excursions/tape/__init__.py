"""A torch function of one vector, recorded once and replayed in NumPy with its gradient.

A light log-posterior is some hundred operations on small tensors, and Python, Pyro and torch's
autograd cost several times its solver. A tape has the arithmetic alone (Griewank and Walther 2008).
"""

from pyro_excursions.tape.recording import record
from pyro_excursions.tape.replay import Tape

__all__ = ["Tape", "record"]
