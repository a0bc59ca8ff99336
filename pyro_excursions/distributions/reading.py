"""The tensors that a law reads, wherever its drift hides them, and a way to swap them."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_excursions.compat.torch import tree_leaves, tree_map_only, untraced


class _Reads(TorchFunctionMode):
    """Collects the tensors that code reads and did not make."""

    def __init__(self) -> None:
        super().__init__()
        self.read: dict[int, Tensor] = {}
        self.made: dict[int, object] = {}

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        for one in tree_leaves((args, kwargs)):
            if isinstance(one, Tensor) and id(one) not in self.made:
                self.read[id(one)] = one
        result = function(*args, **kwargs or {})
        self.made.update((id(one), one) for one in tree_leaves(result))
        return result


class Swapped(TorchFunctionMode):
    """Makes code read `new` tensors in place of `old` ones."""

    def __init__(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        super().__init__()
        self.swaps = dict(zip(map(id, old), new, strict=True))

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda t: self.swaps.get(id(t), t), (args, kwargs))
        return function(*args, **kwargs or {})


def tensors_read(work: Callable[[], object], *others: object) -> list[Tensor]:
    """Those that `work` reads, and any among `others`, each once."""
    with untraced(), _Reads() as reads:
        work()
    given = {id(one): one for one in others if isinstance(one, Tensor)}
    return list((reads.read | given).values())
