"""The diffusion that the built-in models with a varying rate share."""

import math
from typing import Any

from pyro_excursions import drifts
from pyro_excursions.builtin.priors import positive, standard
from pyro_excursions.processes.modulated import ModulatedProcess


def escaping(rate: drifts.Drift, **options: Any) -> ModulatedProcess:
    """A leaky path that escapes over a barrier about once in a unit of operational time.

    With a large `theta` the events are close to a Poisson process of this `rate`. A smaller one
    gives them a refractory period, and a reset close to the threshold gives bursts.
    """
    speed, reset = standard("_escape", 2)
    theta = positive("escape_theta", 5 + (math.log(100) + 1.2 * speed).exp())
    # Kramers's rate of escape, theta * sqrt(barrier / pi) * exp(-barrier), is then about 1.
    barrier = theta.log() + (theta.log() / math.pi).log() / 2
    height = (barrier / theta).sqrt()
    delta = positive("escape_delta", height * (0.6 * reset - 0.5).exp())
    leak = drifts.OrnsteinUhlenbeck(theta, delta - height)
    return ModulatedProcess(leak, delta, rate, geometry="passage", **options)
