"""Where a path may go, and which of its crossings is the event."""

from typing import Self

from pyro_excursions.errors import check_choice


class Geometry(str):
    """The path starts at 0, and rises until it reaches delta. Engines, the simulator and the
    hidden path read the attributes. It is also its own name, which is how users ask for one.

    Attributes:
        returns: Whether the event is the path's return to 0, and not its arrival at delta.
        two_sided: Whether reaching -delta counts too. The side is then the event's sign.
        reflected: Whether the path is held above 0.
    """

    returns: bool
    two_sided: bool
    reflected: bool

    def __new__(
        cls, name: str, *, returns: bool = True, two_sided: bool = False, reflected: bool = False
    ) -> Self:
        self = super().__new__(cls, name)
        self.returns, self.two_sided, self.reflected = returns, two_sided, reflected
        return self

    @property
    def legs(self) -> tuple[bool, ...]:
        """For each leg of the path, in order, whether it is the rising one."""
        return (True, False) if self.returns else (True,)

    @property
    def bounded(self) -> bool:
        """Whether the rising leg has a boundary below it, as well as delta above."""
        return self.two_sided or self.reflected

    @property
    def chooses(self) -> bool:
        """Whether the event is the arrival at either of two bounds."""
        return self.two_sided and not self.returns


CYCLE = Geometry("cycle")
SIGNED = Geometry("signed", two_sided=True)
REFLECTED = Geometry("reflected", reflected=True)
PASSAGE = Geometry("passage", returns=False)
CHOICE = Geometry("choice", returns=False, two_sided=True)
# A saved fit's fingerprint holds a geometry's position here, so new ones go at the end.
GEOMETRIES = [CYCLE, SIGNED, REFLECTED, PASSAGE, CHOICE]


def geometry_named(name: str) -> Geometry:
    check_choice("geometry", name, GEOMETRIES)
    return GEOMETRIES[GEOMETRIES.index(name)]  # type: ignore[arg-type]
