"""A kernel that fades as a power of the lag."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Parameter
from pyro_excursions.drifts.parts.decay import EventKernel
from pyro_excursions.drifts.parts.scales import Scale
from pyro_excursions.drifts.past import Now

# The rates are this far apart in their logarithm. The relative error is then 1e-4 at p = 1, and
# 2e-3 at p = 3. They reach from where the integrand is negligible to lags of about 1e9 times c.
_SPACING, _FASTEST, _RATES = 0.8, 25.0, 30


class PowerLaw(EventKernel):
    """`w * (1 + lag / c) ** -p`, summed over past events: Omori's law of aftershocks.

    The power is an integral of exponentials over their rate, and a sum of about 30 stands for it.
    So the time taken is linear in the number of events, however long the memory.

    Args:
        w: The height just after an event. Like `c` and `p`, a number, a tensor or a Pyro prior.
        c: The lag at which the kernel begins to fall.
        p: The exponent. The sum is accurate to a few parts in a thousand up to about 3.
        last: How many of the last events count. By default all do.
        scale: A `ByValue` or `ByMark`, which gives each event a factor of its own.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If `c` or `p` may be negative.

    Example:
        >>> omori = px.drifts.PowerLaw(w=2.0, c=0.01, p=1.0)
        >>> omori.curve(torch.tensor([0.0, 0.01, 0.99]))
        tensor([2.0000, 1.0000, 0.0200], dtype=torch.float64)
    """

    positive = ("c", "p")
    _units = {"w": "{}", "c": "T"}

    def __init__(
        self,
        w: Parameter,
        c: Parameter,
        p: Parameter,
        *,
        last: int | None = None,
        scale: Scale | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(last, scale, name, w=w, c=c, p=p)
        self.uses = frozenset({"age", "past"})

    def curve(self, lag: Tensor) -> Tensor:
        """What one event with a factor of 1 adds, `lag` later."""
        return self["w"] * (1 + lag.double() / self["c"]) ** -self["p"]

    def _summed(self, now: Now, name: str, shape: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Over the exponentials, each of which has this `shape` of its rate and the age."""
        c, p = self["c"][..., None], self["p"][..., None]
        # The rates lie on a fixed lattice, so that their tables outlast a change of c.
        slow, fast = (
            2 * math.ceil(math.log(_FASTEST / max(float(one), 1e-100)) / _SPACING / 2)
            for one in (c.detach().max(), c.detach().min())
        )
        key = slow - _RATES, fast
        logs = _SPACING * torch.arange(key[0], key[1] + 1, dtype=torch.float64)
        scaled = logs + c.log()
        shares = _SPACING * torch.exp(p * scaled - scaled.exp() - p.lgamma())
        # The slowest stands for all those below it too.
        shares = torch.cat([shares[..., :1] / -torch.expm1(-_SPACING * p), shares[..., 1:]], -1)
        rates = logs.exp()
        table = now.remembered((name, key), lambda: shape(rates, now.age[..., None]))
        past, heights = now.past, self["w"][..., None] * shares
        if heights.dim() == 1 and table.shape[:-1] == past.count.shape and not table.requires_grad:
            recursion = None if past.lags(1).any() else self._recursion(past, rates, key)
            if recursion and not recursion.decays.requires_grad:
                return recursion.weighed(table, heights)
        return torch.einsum("...k,...k->...", self._sums(past, rates, key) * heights, table)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self._summed(now, "faded", lambda rates, age: torch.exp(-age * rates))

    def _integral(self, now: Now) -> Tensor:
        return self._summed(now, "areas", lambda rates, age: torch.expm1(-age * rates) / -rates)
