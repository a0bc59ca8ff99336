"""The terms of a drawn process by name, and the process without some of them."""

import copy
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from pyro_excursions import drifts
from pyro_excursions.drifts.base import Composite, Drift, Sum, leaves
from pyro_excursions.laws.intervals import Intervals, Parametric
from pyro_excursions.laws.outliers import Outliers

_LOG_2 = math.log(2)


def label_of(term: Drift) -> str:
    """Its name, or else its kind. Terms with one label count as one."""
    first = leaves(term)[0]
    summed = isinstance(first, drifts.History) and first.last is None
    return (first.name or type(first).__name__ + " of all events" * summed).partition(",")[0]


def _adds_up(drift: Drift) -> bool:
    return isinstance(drift, Sum | drifts.Exp | drifts.Forward | drifts.ByLeg)


def _terms(drift: Any) -> Iterator[Drift]:
    if _adds_up(drift):
        for part in drift.parts:
            yield from _terms(part)
    else:
        yield drift


def switchable(process: Any) -> list[str]:
    """The terms that follow the age, the past or an input, and that have others beside them."""
    sums = [terms for drift in process.drifts if len(terms := list(_terms(drift))) > 1]
    found = (label_of(one) for terms in sums for one in terms if one.uses - {"x", "leg"})
    return list(dict.fromkeys(found))


def without(process: Any, label: str | None = None) -> Any:
    """With no outliers, which are errors of detection, and none of the terms with this `label`."""

    def changed(value: Any) -> Any:
        if isinstance(value, Outliers):
            return None
        if isinstance(value, list):
            return [changed(one) for one in value]
        if isinstance(value, Composite) and _adds_up(value):
            return value._over(changed(value.parts))
        if isinstance(value, Drift):
            off = label_of(value) == label and value.uses - {"x", "leg"}
            return drifts.Constant(0.0) if off else value
        if isinstance(value, Parametric):
            value = copy.copy(value)
            vars(value).update({name: changed(getattr(value, name)) for name in value._parameters})
        return value

    return changed(process)


def time_scales(process: Any, intervals: Intervals) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each fading part's label, and its time constant and half-life in each of the intervals."""

    def of(value: Tensor) -> Tensor:
        return intervals.values(value, one.groups).expand(len(intervals))

    for one in process.diffusions:
        # Where there is a rate, the drift runs in operational time.
        for part in leaves(one.drifts[-1]):
            if isinstance(part, drifts.OrnsteinUhlenbeck):
                yield part.name or "leak", 1 / of(part["theta"]), _LOG_2 / of(part["theta"])
            elif isinstance(part, drifts.History | drifts.Pulses | drifts.Coupling):
                yield label_of(part), of(part["eta"]), _LOG_2 * of(part["eta"])
            elif isinstance(part, drifts.PowerLaw):
                c, p = of(part["c"]), of(part["p"])
                yield label_of(part), c * (1 / p).expm1(), c * (_LOG_2 / p).expm1()
