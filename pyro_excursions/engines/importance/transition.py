"""The density of one step of a leg, with its derivatives.

Here and in the other kernels a time step has length 1, and the state is the distance to the
level that ends the leg. Densities are divided by that distance at both ends, so that they stay
finite on the level, and lose a constant 2 / sqrt(2 pi) that target and proposal share.
"""

import math

from pyro_excursions.compiling import fast_inlined

# The series below hold up to this slope. A steeper drift is penalised, so that no sampler can
# gain from steps that do not resolve it.
_STEEPEST = 2.5


@fast_inlined
def escape(exponent: float) -> tuple[float, float]:
    """(1 - exp(-exponent)) / exponent, and the derivative of its log."""
    # A series at a 32nd of the exponent, doubled five times: unlike exp, this vectorises.
    capped = min(exponent, 24.0)
    x = capped / 32
    clear = 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x / 5040)))))
    for _ in range(5):
        clear *= 1 - 0.5 * x * clear
        x *= 2
    inverse = 1 / max(exponent, 1e-3)
    slope = ((1 - capped * clear) / clear - 1) * inverse
    return (
        clear * capped * inverse if exponent > capped else clear,
        slope if exponent > 1e-3 else exponent / 12 - 0.5,
    )


@fast_inlined
def transition(
    x: float, y: float, drift: float, slope: float, trend: float
) -> tuple[float, float, float, float, float, float, float]:
    """The density of going from x to y without touching 0, as exp(exponent) * factor.

    Girsanov's weight is averaged over the Brownian bridge between the two points, for a drift
    that is linear in the state (`slope`) and in time (`trend`) about the middle of the step.
    Returns the exponent, the factor, and the log's derivative in each argument.
    """
    a = min(max(slope, -_STEEPEST), _STEEPEST)
    square = a * a
    below = 1 / (1 + square / 10)
    damping = (1 + square / 60) * below  # tanh(a / 2) / (a / 2)
    narrowing = 1 / (1 + square * (1 / 6 + square / 120))  # a / sinh(a)
    push = drift - a * trend / 12
    miss = (y - x) / damping - push
    exponent = -0.5 * (miss * miss * damping + a) - (slope - a) ** 2

    # A force on the level bows the bridge, and so changes its chance of touching the level.
    total = x + y
    at_level = drift - 0.5 * a * total
    force = a * at_level * damping + trend
    denominator = 1 / (1 + total * (1.13 + 0.42 * total))
    mills = (1.2533 + 0.42 * total) * denominator
    bow = -0.5 * force * mills
    root = math.sqrt(1 + bow * bow)
    boost = root + bow if bow > 0 else 1 / (root - bow)
    rate = 2 * narrowing * boost
    clear, d_clear = escape(rate * x * y)
    factor = clear * boost * narrowing * math.sqrt(narrowing)

    d_log_rate = 1 + d_clear * rate * x * y
    d_bow = d_log_rate / root
    d_force = -0.5 * mills * d_bow
    d_mills = (0.42 - mills * (1.13 + 0.84 * total)) * denominator
    d_total = -0.5 * (force * d_mills * d_bow + d_force * square * damping)
    d_push = miss * damping
    d_damping = miss * (0.5 * miss + push) + d_force * a * at_level
    d_slope = (
        d_force * damping * (drift - a * total)
        - 0.5
        - d_push * trend / 12
        - d_damping * a * below * below / 6
        - (d_log_rate + 0.5) * narrowing * a * (1 / 3 + square / 30)
    )
    return (
        exponent,
        factor,
        miss + d_total + d_clear * rate * y,
        -miss + d_total + d_clear * rate * x,
        d_push + d_force * a * damping,
        d_slope if a == slope else 2 * (a - slope),
        d_force - d_push * a / 12,
    )
